"""Filling KenLM's probing hash tables, which `tables/probing.py` describes."""

import struct
from typing import IO

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.kenlm.probing import slots_for
from torchkn.formats.kenlm.write.ngrams import Renumbered
from torchkn.runtime.arrays import Array, Int64s, UInt32Rows, index_type
from torchkn.runtime.compiler.intrinsics import prefetch
from torchkn.runtime.compiler.jit import jit
from torchkn.tables.descriptors import host_address
from torchkn.tables.probing import SIGN, extend_key

MULTIPLIER = 1.5
_AHEAD = 24


@jit
def _insert(table: UInt32Rows, address: int, rows: UInt32Rows, slots: Int64s) -> int:
    """Put uint32 rows, which start with a key, in the first free slots from `slots` on.

    Returns how many keys were 0 or there already.
    """
    clashes, width = 0, table.shape[1]
    for row in range(len(rows)):
        prefetch(address + 4 * width * slots[min(row + _AHEAD, len(rows) - 1)])
        slot, low, high = slots[row], rows[row, 0], rows[row, 1]
        clashes += (low | high) == 0
        while table[slot, 0] | table[slot, 1]:
            clashes += table[slot, 0] == low and table[slot, 1] == high
            slot = slot + 1 if slot + 1 < len(table) else 0
        for k in range(width):
            table[slot, k] = rows[row, k]
        slots[row] = slot
    return clashes


def _put(table: Array, keys: Array, values: Array) -> Array:
    """Returns the slot of each key."""
    rows = np.hstack(
        [keys.view(np.uint32).reshape(-1, 2), values.view(np.uint32)[:, : table.shape[1] - 2]]
    )
    slots = (keys.view(np.uint64) % np.uint64(len(table))).view(np.int64)
    if _insert(table, host_address(table), rows, slots):
        raise TorchknError("two entries have the same hash in KenLM's tables; use --format trie")
    return slots


def write_probing(file: IO[bytes], model: Renumbered, hashes: Array) -> None:
    """`hashes` are those of the words, by KenLM's ids."""
    words = len(hashes)
    index = np.zeros((slots_for(words, MULTIPLIER), 3), np.uint32)
    _put(index, hashes[1:], np.arange(1, words, dtype=np.uint32)[:, None])
    file.write(struct.pack("<II", 0, words))
    file.write(index.data)
    below, places = np.pad(model.unigrams, [(0, 1), (0, 0)]).view(np.uint32), np.arange(words)
    for n, blocks in enumerate(model.orders(), 2):
        top = n == len(model.counts)
        table = np.zeros((slots_for(model.counts[n - 1], MULTIPLIER), 4 - top), np.uint32)
        own, extended = [places[:0]], np.zeros(len(below), np.bool_)
        for first, suffix, values in blocks:
            extended[at := places.take(suffix)] = True
            shorter = at if n == 2 else below.view(np.int64).ravel().take(2 * at.astype(np.int64))
            slots = _put(table, extend_key.py_func(shorter, first.astype(np.int64)), values)
            own += [] if top else [slots.astype(index_type(len(table)))]
        np.bitwise_and(below[:, -2], SIGN - 1, out=below[:, -2], where=extended)
        file.write(below.data)
        below, places = table, np.concatenate(own, dtype=index_type(len(table)), casting="unsafe")
    file.write(below.data)
