"""Decoding speech: a CTC beam search with a language model."""
