"""What a text is worth, label by label: the model, a lexicon and hotwords."""
