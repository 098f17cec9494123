"""The generalized language model: a mixture over patterns of skipped context words."""
