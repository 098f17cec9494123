"""Reranking n-best lists: features, weights, tuning and error rates."""
