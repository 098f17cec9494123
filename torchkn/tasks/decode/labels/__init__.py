"""What each output of a network writes: tokenizers, label files, the blank and word boundaries."""
