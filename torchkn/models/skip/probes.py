"""Looking up every pattern of a block of tokens, in compiled code."""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Bools, Int32Cubes, Int32s, Int64Rows, Int64s
from torchkn.runtime.compiler.intrinsics import address_of, load_u32, ones, row_as, trailing_zeros
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.tables.descriptors import Sorted
from torchkn.tables.probe import find_all

u = np.uint64  # an unsigned index spares numba's test for negative ones


class Tokens(NamedTuple):
    """Some tokens, and the scratch arrays for looking them up."""

    words: Int64Rows  # [order - 1, T] the words back, or -1
    ids: Int64s  # [T] the next words, or -1
    wide: Int64Rows  # [4, T]
    in_order: Int32s  # [T]: 0, 1, 2 and so on
    wanted: Bools  # [T + 64], as it is read 64 at a time


def with_scratch(words: Array, ids: Array) -> Tokens:
    count = words.shape[1]
    wide, in_order = np.empty((4, count), np.int64), np.arange(count, dtype=np.int32)
    return Tokens(words, ids, wide, in_order, np.zeros(count + 64, np.bool_))


class Patterns(NamedTuple):
    """What compiled code knows of a model's patterns."""

    descriptors: Int64Rows  # of each pattern's table; in version 1, of its two tables
    # `shorter[p]` lists the patterns that are p less one word, the parent first, and then -1. An
    # entry that one of those lacks, p lacks too, so it is not looked up.
    shorter: Int64Rows
    steps: Int64Rows  # a row for each pattern, whose columns depend on the version
    size: int  # of the vocabulary


@inline
def _row(values: int, last: int) -> int:
    """The row number that a table's values add up to."""
    return min((values + (values >> 32)) & 0x7FFFFFFF, last)


@jit
def words_back(ids: Int64s, first: Bools, opening: int, bos: bool, words: Int64Rows) -> None:
    """Fill [order - 1, T] `words` with the words before each token, or -1 past the opening.

    Sentences start where `first` is set, after the word `opening` if `bos` is.
    """
    for back in range(len(words)):
        own, before = words[back], words[back - 1] if back else ids
        start = opening if bos and not back else -1
        own[0] = start if first[0] else -1
        for t in range(len(ids) - 1):
            cut = first[u(t + 1)] | ((back > 0) & (ids[t] == opening))
            own[u(t + 1)] = start if cut else before[t]


@jit
def find_running(patterns: Patterns, given: Tokens, slots: Int64Rows, rows: Int32Cubes) -> None:
    """Look up consecutive tokens, whose contexts are the entries of the tokens before them.

    It fills [P, T] `slots` of the entries, or -1, and [2, P, T] `rows` of sums and of counts. A
    pattern's steps are its nearest and farthest places, the index of its source, the address of
    its links, and its last row of counts.
    """
    (descriptors, shorter, steps, size), (words, ids, wide, in_order, wanted) = patterns, given
    tokens, at, keys, values, context = len(ids), wide[0], wide[1], wide[2], wide[3]
    for p in range(len(steps)):
        near, far, source = steps[p, 0], words[max(steps[p, 1] - 1, 0)], steps[p, 2]
        links, last, sums, counts = steps[p, 3], steps[p, 4], rows[0, p], rows[1, p]
        if source:
            earlier, earlier_slots = rows[1, source], slots[source]
            for t in range(min(near, tokens)):
                context[t], sums[t] = -1, 0
            for t in range(tokens - near):
                context[u(t + near)] = earlier_slots[t] | far[u(t + near)] >> 63
            for t in range(tokens - near):
                row = load_u32(links + 4 * earlier[t])
                sums[u(t + near)] = row & ~(context[u(t + near)] >> 63)
        else:
            for t in range(tokens):
                context[t] = word = far[t] * (p > 0)
                sums[t] = load_u32(links + 4 * max(word, 0)) & ~(word >> 63)
        own = slots[p]
        for t in range(tokens):
            wanted[t], own[t], counts[t] = (sums[t] != 0) & (ids[t] >= 0), -1, 0
        for other in shorter[p]:
            lower = rows[1, max(other, 0)]
            for t in range(tokens if other >= 0 else 0):
                wanted[t] &= lower[t] != 0
        count = 0
        for first in range(0, tokens, 64):
            bits = ones(address_of(wanted) + first)
            while bits:
                token = u(first + trailing_zeros(bits))
                at[u(count)], keys[u(count)] = token, context[token] * size + ids[token]
                count, bits = count + 1, bits & bits - 1
        find_all(row_as(Sorted, descriptors, p), count, keys, in_order, keys, values)
        for k in range(count):
            own[u(at[k])], counts[u(at[k])] = keys[k], _row(values[k], last) & ~(keys[k] >> 63)


@jit
def find_rows(patterns: Patterns, given: Tokens, slots: Int64Rows, rows: Int32Cubes) -> None:
    """Look up tokens in a file of version 1, which has a table of contexts for each pattern.

    It fills [P, T] context `slots` and [2, P, T] `rows` of sums and counts, from -1 and 0. A
    pattern's steps are its last rows of sums and of counts, and its farthest place.
    """
    (descriptors, shorter, steps, size), (words, ids, wide, in_order, wanted) = patterns, given
    tokens, at, keys, values = words.shape[1], wide[0], wide[1], wide[2]
    for p in range(len(shorter)):
        for part in range(2 if len(ids) else 1):
            before = slots[p] if part else slots[max(shorter[p, 0], 0)]
            last = ids if part else words[max(steps[p, 2] - 1, 0)]
            for t in range(tokens):
                wanted[t] = (before[t] >= 0) & (last[t] >= 0) | (p + part == 0)
            for other in shorter[p]:
                for t in range(tokens if other >= 0 else 0):
                    wanted[t] &= rows[part, other, t] != 0
            count = 0
            for t in range(tokens):
                at[count], keys[count] = t, (before[t] * size + last[t]) * (p + part > 0)
                count += wanted[t]
            find_all(row_as(Sorted, descriptors, 2 * p + part), count, keys, in_order, keys, values)
            for k in range(count):
                rows[part, p, at[k]] = _row(values[k], steps[p, part]) & ~(keys[k] >> 63)
                if part == 0:
                    slots[p, at[k]] = keys[k]
