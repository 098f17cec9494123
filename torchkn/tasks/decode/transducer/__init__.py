"""Decoding transducers: RNN-T and TDT."""
