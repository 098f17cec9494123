"""`LanguageModel`, and the work behind its methods."""
