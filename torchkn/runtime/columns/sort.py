"""Sorting one block's keys."""

from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from torchkn.runtime.arrays import Array, Int32s, Int64s, UInt32s
from torchkn.runtime.compiler.jit import jit

# Bits that spell normal floats sort alike as floats, for which AVX2 has minimum and maximum.
_PACKED_BITS, _LIFT = 62, 1 << 52
_PART_ROWS = 256  # the least in an average part, for splitting to pay
_Counts = TypeVar("_Counts", Int32s, Int64s)


@jit
def _attach(keys: Int64s, least: int, kept: int, shift: int, ends: Int64s, packed: Int64s) -> None:
    """Pack each key's low `kept` bits with its row, in the part that its other bits choose."""
    if len(ends) == 1:
        ends[0] = len(keys)
        for row in range(len(keys)):
            packed[row] = ((np.int64(keys[row]) - least) << shift | row) + _LIFT
        return
    for key in keys:
        ends[np.uint64((np.int64(key) - least) >> kept)] += 1
    start = 0
    for part in range(len(ends)):
        ends[part], start = start, start + ends[part]
    for row in range(len(keys)):
        above = np.int64(keys[row]) - least
        at = ends[np.uint64(above >> kept)]
        packed[np.uint64(at)] = ((above & ((1 << kept) - 1)) << shift | row) + _LIFT
        ends[np.uint64(above >> kept)] = at + 1


@jit
def _detach(packed: Int64s, least: int, shift: int, order: UInt32s) -> None:
    for row in range(len(packed)):
        order[row] = packed[row] & ((1 << shift) - 1)
        packed[row] = ((packed[row] - _LIFT) >> shift) + least


def sort_keys(keys: Array) -> tuple[Array, Array]:
    """Integers of at least -1 -> (the same sorted, as int64; the stable order that sorts them).

    NumPy's vectorised sort is several times faster than its argsort, so each row's number
    rides in the low bits of its key. Keys too wide for that are first split by their high bits,
    and the very widest are sorted a digit at a time.
    """
    packed, order = np.empty(len(keys), np.int64), np.empty(len(keys), np.uint32)
    if len(keys) == 0:
        return packed, order
    least, shift = int(keys.min()), (len(keys) - 1).bit_length()
    kept = _PACKED_BITS - shift
    parts = ((int(keys.max()) - least) >> kept) + 1
    if parts > 1 + len(keys) // _PART_ROWS:
        first = sort_keys(keys & (2**31 - 1))[1]
        order = first[sort_keys(keys[first] >> 31)[1]]
        return keys[order].astype(np.int64, copy=False), order
    ends = np.zeros(parts, np.int64)
    _attach(np.ascontiguousarray(keys, np.int64), least, kept, shift, ends, packed)
    for part, (start, end) in enumerate(pairwise([0, *ends.tolist()])):
        packed[start:end].view(np.float64).sort()
        _detach(packed[start:end], least + (part << kept), shift, order[start:end])
    return packed, order


class Groups(NamedTuple):
    keys: Array  # [G] the different keys, ascending; negative ones are left out
    weights: Array  # [G] the total weight of each
    rows: Array  # [G] a row that has each
    inverse: Array  # [M] each row's group, or -1


@jit
def _group(
    keys: Int64s, order: UInt32s, weights: _Counts, totals: _Counts, rows: UInt32s, inverse: Int32s
) -> int:
    group, last, total = -1, -1, 0
    for at in range(len(keys)):
        key, row = keys[at], order[at]
        fresh = key != last
        group += fresh
        last = key
        inverse[row] = group
        total = total * (not fresh) + (weights[row] if len(weights) else 1)
        place = np.uint64(max(group, 0))
        keys[place], totals[place], rows[place] = key, total, row
    return group + 1


def group_keys(keys: Array, weights: Array | None = None) -> Groups:
    """Gather equal keys. Each row weighs 1 unless `weights` says otherwise."""
    ordered, order = sort_keys(keys)
    weights = np.empty(0, np.int32) if weights is None else weights
    totals, inverse = np.empty(len(keys), weights.dtype), np.empty(len(keys), np.int32)
    size = _group(ordered, order, weights, totals, order, inverse)
    for array in (ordered, totals, order):
        array.resize(size, refcheck=False)
    return Groups(ordered, totals, order, inverse)
