"""Small and learned models: which n-grams to keep, and how much to give each."""
