"""Splitting text as a tokenizer does, but many times as fast, by remembering each word's pieces."""
