"""How an ARPA file spells a model's words: as they are, or as NeMo's codes for token ids."""

from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.text.encoder import Encoder
from torchkn.text.token_map import NEMO_OFFSET
from torchkn.text.vocabulary import MARKERS, Vocabulary, spellings, vocabulary_of

_NEMO_TOKENS = 0xD800 - NEMO_OFFSET  # the next characters are surrogates, which UTF-8 lacks


class Spelling(NamedTuple):
    words: Vocabulary  # the model's, and then the markers that it lacks
    opening: int  # the id of <s>, which is a new one if the model has one token for both ends
    unwritten: Array  # the ids of words that the form cannot have in an n-gram


def _with_markers(words: list[str], vocab: Vocabulary, unk: int | None) -> tuple[list[str], int]:
    opening = len(words) if vocab.bos_id == vocab.eos_id else vocab.bos_id
    for marker, word in zip(MARKERS, (unk, opening, vocab.eos_id), strict=True):
        if word is not None and word < len(vocab):
            words[word] = marker
    return words + ["<s>"] * (opening == len(vocab)) + ["<unk>"] * (unk is None), opening


def plain_spelling(encoder: Encoder) -> Spelling:
    """Every word as it is, but for the usual names of the markers."""
    spelled = vocab = encoder.vocab
    opening, repeated = vocab.bos_id, False
    if not encoder.over_words:  # a vocabulary of words can be too large to list in Python
        words, opening = _with_markers(list(vocab), vocab, vocab.unk_id)
        spelled, repeated = vocabulary_of(words), len(set(words)) < len(words)
    letters, offsets = spellings(spelled)
    spaced = np.isin(letters[letters <= 32], list(b" \t\r\n")).any()
    if repeated or spaced or not np.diff(offsets).all():
        raise TorchknError(
            "ARPA cannot hold this vocabulary: tokens are repeated or hold white space"
        )
    return Spelling(spelled, opening, np.empty(0, np.intp))


def nemo_spelling(encoder: Encoder) -> Spelling:
    """Token i is `chr(i + 100)`.

    NeMo allows `<unk>` only as a 1-gram, which stands for the tokens that the file lacks. So the
    tokenizer's own unknown token is spelled like any other.
    """
    vocab, unk = encoder.vocab, None
    if encoder.over_words:
        raise TorchknError("--nemo is for a model over tokens; give its --tokenizer")
    tokens = np.arange(len(vocab))
    if encoder.token_ids is not None:
        words, first = np.unique(encoder.token_ids, return_index=True)
        tokens, unk = np.full(len(vocab), -1), vocab.unk_id
        tokens[words] = first
        if unk is not None:
            tokens[unk] = -1
    tokens[[vocab.bos_id, vocab.eos_id]] = 0
    if tokens.max() >= _NEMO_TOKENS:
        raise TorchknError(
            f"NeMo's ARPA form has a limit of {_NEMO_TOKENS:,} tokens, and this tokenizer has "
            f"{tokens.max() + 1:,} or more"
        )
    codes, opening = _with_markers(list(map(chr, (tokens + NEMO_OFFSET).tolist())), vocab, unk)
    return Spelling(vocabulary_of(codes), opening, np.flatnonzero(tokens < 0))
