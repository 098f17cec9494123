"""KenLM's binary files. docs/kenlm-binaries.md says what is read, and how."""
