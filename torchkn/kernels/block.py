"""A block of tokens on its way through the orders, in compiled code."""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.intrinsics import as_float, float_bits, load_i64
from torchkn.runtime.jit import inline
from torchkn.tables.probe import Spec

MARKS = 64  # read at a time, so the last few lie past a block's end
STAGGER = MARKS + 104  # rows that start at the same place in a page would share cache sets
u = np.uint64


@inline
def _first_sentence_from(offsets: Array, position: int) -> int:
    low, high = 0, len(offsets)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if offsets[middle] < position else (low, middle)
    return low


class Block(NamedTuple):
    """How each token stands after the last order. Row 0 closes a sentence before the first."""

    word: Array
    closes: Array  # 1 if it ends a sentence
    wanted: Array  # 1 if its n-gram is to be probed
    slots: Array  # what the probe found
    values: Array
    carried: Array  # the bits of its context's backoff
    total: Array
    matched: Array


@inline
def open_block(
    spec: Spec, ids: Array, offsets: Array, low: int, size: int, bos: int, block: Block
) -> None:
    """Start a block at token `low`, and look up its unigrams."""
    word, closes, wanted, slots, values, carried, _, matched = block
    word[0] = carried[0] = 0
    for i in range(1, size):
        word[u(i)] = min(max(ids[u(low + i - 1)], 0), spec.slots - 1)
    for i in range(size):
        slots[u(i)], values[u(i)] = word[u(i)], load_i64(spec.address + 8 * word[u(i)])
    for i in range(size + MARKS):
        wanted[u(i)], closes[u(i)], matched[u(i)] = (i > 0) & (i < size), 0, 0
    closes[0], slots[0] = 1, max(bos, 0)
    for sentence in range(_first_sentence_from(offsets, low + 1), len(offsets)):
        if not low < offsets[sentence] < low + size - 1:
            break
        closes[offsets[sentence] - low], slots[offsets[sentence] - low] = 1, max(bos, 0)


@inline
def merge(size: int, opening: int, block: Block) -> None:
    """Take in an order's results, and mark the tokens that the next order may match.

    A hit replaces its token's score, and its backoff goes to the next token; a sentence's first
    token gets `opening` instead. Masks stand in for branches, so that both loops are vectorised.
    """
    _, closes, wanted, slots, values, carried, total, matched = block
    for k in range(size):
        i = u(k)
        hit, found, before = (wanted[i] != 0) & (slots[i] >= 0), values[i], float_bits(total[i])
        missed, closed = np.int32(hit - 1), np.int32(-np.int32(closes[i]))
        total[i] = as_float(before & missed | found & ~missed)
        carried[i + u(1)] = found >> 32 & ~missed & ~closed | opening & closed
        wanted[i] = hit
    for k in range(size):
        i = u(k)
        total[i] += as_float(carried[i])
        matched[i] += wanted[i]
        wanted[i] &= carried[i] != 0
