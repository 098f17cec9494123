"""References, metrics and tuning, for decoding and rescoring alike."""
