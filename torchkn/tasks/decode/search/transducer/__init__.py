"""Greedy and beam search over RNN-T and TDT models."""
