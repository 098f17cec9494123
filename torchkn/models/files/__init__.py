"""A model as a file of any format, and as a pickle."""
