"""N-gram models together with Hugging Face models."""
