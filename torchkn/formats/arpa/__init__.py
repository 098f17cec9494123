"""ARPA, the text format that every toolkit reads and writes."""
