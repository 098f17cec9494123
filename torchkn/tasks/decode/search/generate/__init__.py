"""Logits processors for the `generate` of transformers."""
