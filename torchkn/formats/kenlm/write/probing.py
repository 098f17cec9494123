"""Filling KenLM's probing hash tables, which `tables/probing.py` describes."""

import struct
from collections.abc import Iterator
from typing import IO

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.kenlm.probing import slots_for
from torchkn.formats.kenlm.write.ngrams import Renumbered
from torchkn.runtime.arrays import Array, Indices, Int32s, Int64Rows, UInt32Rows
from torchkn.runtime.compiler.intrinsics import address_of, i64, load_i64, prefetch
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.threads import ordered_map, slices
from torchkn.tables.descriptors import Probing
from torchkn.tables.probing import SIGN, extend_key, home_slot

MULTIPLIER = 1.5
_AHEAD, _SLICE_ROWS = 32, 1 << 16
u = np.uint64


@jit
def _insert(table: UInt32Rows, reciprocal: int, rows: UInt32Rows) -> int:
    """Put rows, which start with a key, in the first free slots from their homes on.

    Returns how many keys were 0 or there already.
    """
    clashes, width, last = 0, table.shape[1], len(rows) - 1
    shape = Probing(address_of(table), len(table), reciprocal, 4 * width, 0, 0)
    for row in range(len(rows)):
        soon = load_i64(address_of(rows) + rows.strides[0] * min(row + _AHEAD, last))
        line = shape.address + shape.stride * home_slot(shape, soon)
        prefetch(line)
        prefetch(line + 3 * shape.stride)
        key = load_i64(address_of(rows) + rows.strides[0] * row)
        slot, clashes = home_slot(shape, key), clashes + (key == 0)
        while table[u(slot), 0] | table[u(slot), 1]:
            clashes += load_i64(shape.address + shape.stride * slot) == key
            slot = slot + 1 if slot + 1 < len(table) else 0
        for k in range(width):
            table[u(slot), u(k)] = rows[u(row), u(k)]
    return clashes


@jit
def _link(below: Int64Rows, suffix: Indices, first: Int32s, rows: Int64Rows) -> None:
    """Each row is a key and its values. Fill in the keys, and mark their suffixes as extended."""
    for row in range(len(rows)):
        prefetch(address_of(below) + 16 * i64(suffix[min(row + _AHEAD, len(rows) - 1)]))
        rows[row, 0] = extend_key(below[u(suffix[row]), 0], i64(first[row]))
        below[u(suffix[row]), 1] &= ~SIGN


def _write_table(file: IO[bytes], room: Array, rows: Array, entries: int, width: int) -> None:
    """A table for so many entries, each the first `width` of a row's uint32 values."""
    table = room[: slots_for(entries, MULTIPLIER) * width].reshape(-1, width)
    table.fill(0)
    reciprocal = int(np.uint64((2**64 - 1) // len(table)).view(np.int64))
    for start, stop in slices(0, len(rows), _SLICE_ROWS):
        if _insert(table, reciprocal, rows[start:stop].view(np.uint32)):
            raise TorchknError(
                "two entries have the same hash in KenLM's tables; use --format trie"
            )
    file.write(table.data)


def _rows(model: Renumbered) -> Iterator[Array]:
    """Each order's keys and values, which are complete only when the next order has been seen."""
    below = np.column_stack([np.arange(model.counts[0]), model.unigrams.view(np.int64)])
    for count, blocks in zip(model.counts[1:], model.orders(), strict=True):
        rows, done = np.empty((count, 2), np.int64), 0
        for first, suffix, values in blocks:
            own, done = rows[done : done + len(first)], done + len(first)
            own[:, 1:] = values.view(np.int64)
            _link(below, suffix, first, own)
        yield below
        below = rows
    yield below


def write_probing(file: IO[bytes], model: Renumbered, hashes: Array) -> None:
    """`hashes` are those of the words, by KenLM's ids."""
    words, orders = len(hashes), _rows(model)
    file.write(struct.pack("<II", 0, words))
    room = np.empty(4 * slots_for(max(model.counts), MULTIPLIER), np.uint32)  # for each in turn
    index = np.column_stack([hashes.view(np.int64), np.arange(words)])[1:]
    _write_table(file, room, index, words, 3)
    file.write(np.pad(next(orders)[:, 1], (0, 1)).data)

    def write(task: tuple[int, Array]) -> None:
        n, rows = task
        _write_table(file, room, rows, len(rows), 3 if n == len(model.counts) else 4)

    for _ in ordered_map(write, enumerate(orders, 2), 1, ahead=1):  # while the next is linked
        pass
