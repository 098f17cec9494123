"""Judging text as it grows letter by letter, for the CTC search and for `generate`."""
