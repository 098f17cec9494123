"""Keeping the documents of a corpus by their perplexity."""
