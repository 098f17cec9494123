"""A trigram model of the bytes in a vocabulary, which prices the spelling of an unknown word."""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Float32Cubes, UInt8s
from torchkn.runtime.compiler.jit import inline
from torchkn.tasks.decode.scorer.tree import Lines

_SYMBOLS = 96  # at most: the end of a word, the commonest bytes, and one for all the others
_STRENGTH = 5.0  # how many counts the shorter context is worth
END = 0  # the symbol before and after a word
u = np.uint64


class Letters(NamedTuple):
    symbol: UInt8s  # [256]
    logprob: Float32Cubes  # [K, K, K]


def fit_letters(lines: Lines) -> Letters:
    seen = np.bincount(lines.text, minlength=256)
    seen[10] = 0
    common = np.argsort(-seen, kind="stable")[: min(np.count_nonzero(seen), _SYMBOLS - 2)]
    size = len(common) + 2
    symbol = np.full(256, size - 1, np.uint8)
    symbol[common], symbol[10] = np.arange(1, size - 1), END
    text = np.pad(symbol[lines.text], (2, 0)).astype(np.int32)
    cells = (text[:-2] * (text[1:-1] != END) * size + text[1:-1]) * size + text[2:]
    counts = np.bincount(cells, minlength=size**3).reshape(size, size, size).astype(np.float32)
    p: Array = np.full(size, 1 / size, np.float32)
    for own in (counts.sum((0, 1)), counts.sum(0), counts):
        p = (own + _STRENGTH * p) / (own.sum(-1, keepdims=True) + _STRENGTH)
    return Letters(symbol, np.log(p).astype(np.float32))


def no_letters() -> Letters:
    """A model in which every spelling is free."""
    return Letters(np.zeros(256, np.uint8), np.zeros((1, 1, 1), np.float32))


@inline
def letter_cost(letters: Letters, recent: int, symbol: int) -> float:
    """`recent` has the last symbol in its low byte, and the one before above it."""
    return float(letters.logprob[u(recent >> 8), u(recent & 255), u(symbol)])
