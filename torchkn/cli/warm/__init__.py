"""Compiling everything ahead. The two KenLM binaries here are copies of those in the tests."""
