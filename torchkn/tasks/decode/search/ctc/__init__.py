"""Prefix beam search over CTC logits."""
