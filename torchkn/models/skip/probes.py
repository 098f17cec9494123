"""Looking up every pattern of a block of tokens, in compiled code."""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.intrinsics import load_u32, ones, trailing_zeros
from torchkn.runtime.jit import inline, jit
from torchkn.tables.probe import probe, spec_of

u = np.uint64  # an unsigned index spares numba's test for negative ones


@inline
def _row(values: int, last: int) -> int:
    """The row number that a table's values add up to."""
    return min((values + (values >> 32)) & 0x7FFFFFFF, last)


@jit
def words_back(ids: Array, first: Array, opening: int, bos: bool, words: Array) -> None:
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
def find_running(
    plan: int,
    steps: Array,
    shorter: Array,
    size: int,
    words: Array,
    ids: Array,
    slots: Array,
    rows: Array,
) -> None:
    """Look up consecutive tokens, whose contexts are the entries of the tokens before them.

    Args:
        plan: The address of the description of each pattern's table.
        steps: For each pattern: its nearest and farthest places, the index of its source, the
            address of its links, and its last row of counts.
        shorter: `shorter[p]` lists the patterns that are p less one word, then -1. An entry that
            one of those lacks, p lacks too, so it is not looked up.
        size: The size of the vocabulary.
        words: [order - 1, T] the words back, or -1.
        ids: [T] the next words, or -1.
        slots: [P, T], to be filled with the entries' slots, or -1.
        rows: [2, P, T], to be filled with the rows of sums and of counts.
    """
    tokens = len(ids)
    at, keys = np.empty(tokens, np.int32), np.empty(tokens, np.int64)
    values, context = np.empty(tokens, np.int64), np.empty(tokens, np.int64)
    wanted, in_order = np.zeros(tokens + 64, np.bool_), np.arange(tokens, dtype=np.int32)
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
            bits = ones(np.int64(wanted.ctypes.data) + first)
            while bits:
                token = u(first + trailing_zeros(bits))
                at[u(count)], keys[u(count)] = token, context[token] * size + ids[token]
                count, bits = count + 1, bits & bits - 1
        probe(spec_of(plan, p + 1), count, keys, in_order, keys, values)
        for k in range(count):
            own[u(at[k])], counts[u(at[k])] = keys[k], _row(values[k], last) & ~(keys[k] >> 63)


@jit
def find_rows(
    plan: int,
    shorter: Array,
    reach: Array,
    lasts: Array,
    size: int,
    words: Array,
    ids: Array,
    slots: Array,
    rows: Array,
) -> None:
    """Look up tokens in a file of version 1, which has a table of contexts for each pattern.

    It fills [P, T] context `slots` and [2, P, T] `rows` of sums and counts, from -1 and 0.
    `lasts` has the [2, P] last rows. `shorter` is as for `find_running`, with the parent first.
    """
    tokens = words.shape[1]
    at, keys, values = (
        np.empty(tokens, np.int64),
        np.empty(tokens, np.int64),
        np.empty(tokens, np.int64),
    )
    wanted, in_order = np.empty(tokens, np.bool_), np.arange(tokens, dtype=np.int32)
    for p in range(len(shorter)):
        for part in range(2 if len(ids) else 1):
            before = slots[p] if part else slots[max(shorter[p, 0], 0)]
            last = ids if part else words[max(reach[p] - 1, 0)]
            for t in range(tokens):
                wanted[t] = (before[t] >= 0) & (last[t] >= 0) | (p + part == 0)
            for other in shorter[p]:
                for t in range(tokens if other >= 0 else 0):
                    wanted[t] &= rows[part, other, t] != 0
            count = 0
            for t in range(tokens):
                at[count], keys[count] = t, (before[t] * size + last[t]) * (p + part > 0)
                count += wanted[t]
            probe(spec_of(plan, 2 * p + part + 1), count, keys, in_order, keys, values)
            for k in range(count):
                rows[part, p, at[k]] = _row(values[k], lasts[part, p]) & ~(keys[k] >> 63)
                if part == 0:
                    slots[p, at[k]] = keys[k]
