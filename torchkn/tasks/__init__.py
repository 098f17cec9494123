"""What is done with models: rescoring, decoding, fusion, filtering and comparing."""
