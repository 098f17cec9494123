"""Finding the pairs whose exclusive or is a key of a probing table, in compiled code.

Nearly every pair fails, so each is first tried against a Bloom filter of the keys. The pairs of a
large group are tried in the order of their top bits, which keeps the filter's part in cache.
"""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Int64Rows, Int64s
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.tables.descriptors import Probing
from torchkn.tables.probing import find_slot, home_slot

u = np.uint64
# The columns of a task: a range of each side, and which of 2^BITS values of the top bits to try.
LEFT, LEFT_END, RIGHT, RIGHT_END, BITS, TOP, TOP_END = range(7)


class Target(NamedTuple):
    """The table whose keys are looked for."""

    table: Probing
    bloom: Int64s
    shift: int  # what a key is shifted right by to give its word of `bloom`


@inline
def _bloom_bits(key: int) -> int:
    return int(1 << ((key >> 20) & 63) | 1 << ((key >> 26) & 63))


@jit
def fill_filter(keys: Int64s, shift: int, bloom: Int64s) -> None:
    for key in keys:
        bloom[u(key) >> u(shift)] |= _bloom_bits(key)


@inline
def _split(values: Array, begin: int, end: int, bits: int, bounds: Array) -> None:
    """Where each value of the top bits starts, in values that are sorted as unsigned."""
    at = begin
    for top in range(1 << bits):
        bounds[top] = at
        while at < end and np.int64(u(values[at]) >> u(1) >> u(63 - bits)) == top:
            at += 1
    bounds[1 << bits] = end


@jit
def join(
    target: Target,
    left: Int64s,
    right: Int64s,
    tasks: Int64Rows,
    bounds: Int64Rows,
    found: Int64Rows,
) -> int:
    """Fill `found` with rows of (left index, right index, slot). The count may pass its length."""
    table, bloom, shift = target
    count, lefts, rights = 0, bounds[0], bounds[1]
    for task in range(len(tasks)):
        bits = tasks[task, BITS]
        _split(left, tasks[task, LEFT], tasks[task, LEFT_END], bits, lefts)
        _split(right, tasks[task, RIGHT], tasks[task, RIGHT_END], bits, rights)
        for top in range(tasks[task, TOP], tasks[task, TOP_END]):
            for own in range(1 << bits):
                begin, end = u(rights[own ^ top]), u(rights[(own ^ top) + 1])
                for i in range(lefts[own], lefts[own + 1]):
                    one = left[u(i)]
                    for j in range(begin, end):
                        key = one ^ right[j]
                        word = bloom[u(key) >> u(shift)]
                        if (word >> ((key >> 20) & 63)) & (word >> ((key >> 26) & 63)) & 1:
                            slot = find_slot(table, key, home_slot(table, key))
                            if slot >= 0:
                                row = min(count, len(found) - 1)
                                found[row, 0], found[row, 1], found[row, 2] = i, j, slot
                                count += 1
    return count
