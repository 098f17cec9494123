"""What compiled code is told about a model's tables: their addresses and their geometry.

A model's descriptors are an int64 array with one row for each order. The first row is a
`Unigrams`. The others are all `Sorted`, for torchkn's own tables, or all `Probing`, for KenLM's.
Compiled code reads a row with `row_as(Sorted, descriptors, n - 1)`. The addresses are valid for
as long as the tables are.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array


class Unigrams(NamedTuple):
    address: int  # of each word's two values
    kenlm_ids: int  # the address of KenLM's id for each word; 0 unless the tables are KenLM's
    words: int
    order: int  # the model's


class Sorted(NamedTuple):
    """From `entries` on, these are the fields of a `Layout`."""

    address: int
    codes: int  # the address of what quantised values stand for
    slots: int
    entries: int
    bits: int
    scale: int
    shift: int
    lanes: int
    key_bits: int
    value_bits: int
    values: int
    reach: int


class Probing(NamedTuple):
    address: int
    slots: int
    reciprocal: int  # 2^64 divided by the slots, which spares a division
    stride: int  # the bytes of a slot
    values: int
    reach: int


WIDTH = len(Sorted._fields)


def host_address(array: Array) -> int:
    return int(array.ctypes.data)


def as_array(rows: Iterable[Unigrams | Sorted | Probing]) -> Array:
    padded = [[*row, *[0] * (WIDTH - len(row))] for row in rows]
    return np.array(padded, np.uint64).reshape(-1, WIDTH).view(np.int64)
