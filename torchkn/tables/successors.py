"""Each context's successors, side by side: what next-token distributions are filled from.

The hashed tables cannot list them, so this index is built the first time it is asked for.
"""

from typing import Generic, NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Float32s, Indices, Int32s, Int64s, index_type, offsets_of
from torchkn.runtime.columns.sort import sort_keys
from torchkn.runtime.compiler.intrinsics import prefetch
from torchkn.runtime.compiler.jit import jit
from torchkn.tables.entries import scan
from torchkn.tables.probe import AHEAD, read_slots
from torchkn.tables.table import Data, Table, Tables


class Successors(NamedTuple, Generic[Data]):
    """Slot s of order k is context `firsts[k - 1] + s`; it has rows `starts[c]:starts[c + 1]`."""

    unigrams: Data  # float32 [V]: the row for no context, with <s> at -inf
    starts: Data  # [contexts + 1]
    words: Data  # int32 [n-grams + 1]
    logprobs: Data  # float32 [n-grams + 1]
    firsts: tuple[int, ...]
    widest: tuple[int, ...]  # the most successors that a context of each order has


@jit
def _scatter(
    prefix: Int64s,
    word: Int64s,
    logprob: Float32s,
    ends: Indices,
    words: Int32s,
    logprobs: Float32s,
) -> None:
    """Fill each context's rows from its end, which leaves `ends` holding the starts."""
    last = len(prefix) - 1
    for row in range(len(prefix)):
        prefetch(ends.ctypes.data + ends.itemsize * prefix[min(row + 2 * AHEAD, last)])
        soon = 4 * (ends[prefix[min(row + AHEAD, last)]] - 1)
        prefetch(words.ctypes.data + soon)
        prefetch(logprobs.ctypes.data + soon)
        ends[prefix[row]] -= 1
        at = ends[prefix[row]]
        words[at], logprobs[at] = word[row], logprob[row]


def list_successors(table: Table[Array], contexts: int, words: int) -> tuple[Array, Array, Array]:
    """For one table keyed by context * words + word: ([contexts + 1] starts, words, values)."""
    keys, values = read_slots(table, np.arange(table.layout.slots))
    keys, order = sort_keys(np.where(keys < contexts * words, keys, -1))
    first = int(np.searchsorted(keys, 0))
    context, word = np.divmod(keys[first:], words)
    starts = offsets_of(np.bincount(context, minlength=contexts))
    return starts.astype(index_type(len(word))), word.astype(np.int32), values[order[first:]]


def index_successors(tables: Tables[Array], never: int) -> Successors[Array]:
    """`never` is the id of `<s>`, which is never predicted, or -1 if it also ends sentences."""
    orders = range(2, tables.order + 1)
    firsts = np.cumsum([0, *(tables.slots(n - 1) for n in orders)]).tolist()
    total = sum(table.layout.count for table in tables.higher)
    starts = np.zeros(firsts[-1] + 1, index_type(total))
    widest = []
    for n, first in zip(orders, firsts, strict=False):
        for block in scan(tables, n):
            np.add.at(starts[first:], block.prefix, starts.dtype.type(1))
        widest.append(int(starts[first:].max()))
    np.cumsum(starts, out=starts)
    words, logprobs = np.zeros(total + 1, np.int32), np.zeros(total + 1, np.float32)
    for n, first in zip(orders, firsts, strict=False):
        for block in scan(tables, n):
            logprob = np.where(block.word == never, -np.inf, block.logprob)
            _scatter(block.prefix, block.word, logprob, starts[first:], words, logprobs)
    unigrams = np.where(np.arange(tables.words) == never, -np.inf, tables.unigrams[::2])
    return Successors(unigrams, starts, words, logprobs, tuple(firsts[:-1]), tuple(widest))
