"""Decoding with a language model. Data passes through four folders, in one direction.

labels/      what each output of a network writes
scorer/      what a text is worth, label by label: the model, a lexicon and hotwords
search/      finding the best text: for CTC, for transducers, and inside `generate`
recognise/   audio in, transcripts and subtitles out
"""
