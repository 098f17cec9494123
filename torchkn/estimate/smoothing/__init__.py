"""Counts to probabilities: one file a method, and the estimator they share."""
