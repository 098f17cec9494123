"""KenLM's probing hash tables, as they lie in its file.

A slot holds a 64-bit key and float32 log10 values, and key 0 is an empty slot. A search starts at
the key modulo the number of slots, and steps by one. An n-gram's key takes in its words from the
last to the first. Below the top order, a clear sign bit in the probability says that some longer
n-gram ends in this one; and a backoff of -0.0, that none starts with it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import LN10, Array
from torchkn.runtime.compiler.intrinsics import (
    as_float,
    float_bits,
    load_i64,
    load_u32,
    multiply_high,
)
from torchkn.runtime.compiler.jit import inline
from torchkn.tables.descriptors import Probing, Unigrams, as_array, host_address
from torchkn.tables.table import Tables

SUFFIX_FACTOR, WORD_FACTOR = 8978948897894561157, 17894857484156487943 - 2**64
SIGN = 1 << 31
_LN10 = np.float32(LN10)


class ProbingTable(NamedTuple):
    data: Array  # uint8
    stride: int  # the bytes of a slot
    values: int  # 2, or 1 in the top order
    reach: int  # the most slots that a search may visit, which only a damaged table needs

    @property
    def slots(self) -> int:
        return len(self.data) // self.stride

    def column(self, offset: int, dtype: str) -> Array:
        return np.ndarray(self.slots, dtype, self.data, offset, (self.stride,))

    @property
    def keys(self) -> Array:
        return self.column(0, "<i8")

    def values_at(self, slots: Array) -> Array:
        columns = (self.column(8 + 4 * k, "<f4")[slots] for k in range(self.values))
        return natural_values(*columns)

    def describe(self) -> Probing:
        address, reciprocal = host_address(self.data), (2**64 - 1) // self.slots
        return Probing(address, self.slots, reciprocal, self.stride, self.values, self.reach)


def natural_values(logprob: Array, backoff: Array | None = None) -> Array:
    """KenLM's values as float32 [M, 2] natural logs, with torchkn's signs for a zero backoff."""
    values = np.zeros((len(logprob), 2), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        values[:, 0] = -np.abs(logprob) * _LN10
        if backoff is not None:
            values[:, 1] = np.where(backoff == 0, -backoff, backoff * _LN10)
    return values


@dataclass(frozen=True)
class ProbingTables:
    unigrams: Array  # float32 [words * 2], by the model's ids, as in `Tables`
    ids: Array  # int32 [words]: KenLM's id for each of the model's
    higher: tuple[ProbingTable, ...]
    exact = False  # its n-grams cannot be listed

    @property
    def words(self) -> int:
        return len(self.ids)

    @property
    def order(self) -> int:
        return len(self.higher) + 1

    @cached_property
    def wide_ids(self) -> Array:
        return self.ids.astype(np.int64)

    def slots(self, n: int) -> int:
        return self.words if n == 1 else self.higher[n - 2].slots

    @cached_property
    def descriptors(self) -> Array:
        values, ids = host_address(self.unigrams), host_address(self.ids)
        unigrams = Unigrams(values, ids, self.words, self.order)
        return as_array([unigrams, *(table.describe() for table in self.higher)])


AnyTables = Tables[Array] | ProbingTables


@inline
def kenlm_id(unigrams: Unigrams, word: int) -> int:
    return int(load_u32(unigrams.kenlm_ids + 4 * word))


@inline
def extend_key(key: int, word: int) -> int:
    """The key of an n-gram with one more word in front. It also takes arrays and tensors."""
    return (key * SUFFIX_FACTOR) ^ ((word + 1) * WORD_FACTOR)


@inline
def home_slot(table: Probing, key: int) -> int:
    """The key modulo the slots, without a division."""
    rest = key - multiply_high(key, table.reciprocal) * table.slots
    return int(rest - table.slots * (rest >= table.slots))


@inline
def find_slot(table: Probing, key: int, slot: int) -> int:
    """Search from `slot` on. A miss is -1."""
    for _ in range(table.reach):
        stored = load_i64(table.address + slot * table.stride)
        if stored == 0:
            break
        if stored == key:
            return slot
        slot = slot + 1 if slot + 1 < table.slots else 0
    return -1


@inline
def stored_values(table: Probing, slot: int) -> int:
    """A slot's values as the file has them, with -0.0 for the top order's backoff."""
    at = table.address + slot * table.stride + 8
    return int(load_i64(at) if table.values == 2 else load_u32(at) | SIGN << 32)


@inline
def natural(stored: int) -> int:
    """`natural_values` for one entry."""
    logprob = float_bits(as_float(stored | SIGN) * _LN10)
    backoff = float_bits(as_float(stored >> 32) * _LN10)
    return int(logprob | (backoff ^ SIGN * (backoff & (SIGN - 1) == 0)) << 32)
