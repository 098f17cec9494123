"""A neural language model as a scorer of text, alone or with an n-gram model."""
