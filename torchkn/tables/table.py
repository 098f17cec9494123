"""A backoff model's tables, as NumPy arrays or as tensors.

Values are natural logs. A backoff of +0.0 says that the n-gram is the context of nothing, so
the kernels skip the next probe; an n-gram with successors and a weight of 1 stores -0.0.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from torchkn.runtime.arrays import LN10, Array
from torchkn.tables.descriptors import Sorted, Unigrams, as_array, host_address
from torchkn.tables.layout import Layout

Data = TypeVar("Data")
Other = TypeVar("Other")

ORDER_LIMIT = 20
NEVER = -99 * LN10  # ARPA's stand-in for the log of zero


@dataclass(frozen=True)
class Table(Generic[Data]):
    layout: Layout
    data: Data  # int64 [buckets * 8]
    codes: Data | None = None  # float32 [values * 2^value_bits]: what quantised values stand for
    # Slots of n-grams that are not the model's own: each is here only as the suffix of a longer
    # one, and holds what backing off would give.
    fillers: Array = field(default_factory=lambda: np.empty(0, np.int64))

    def map(self, convert: Callable[[Data], Other]) -> "Table[Other]":
        codes = None if self.codes is None else convert(self.codes)
        return Table(self.layout, convert(self.data), codes, self.fillers)

    def describe(self, address: Callable[[Any], int]) -> Sorted:
        codes = 0 if self.codes is None else address(self.codes)
        return Sorted(address(self.data), codes, self.layout.slots, *self.layout)


@dataclass(frozen=True)
class Tables(Generic[Data]):
    """The key of an n-gram is (its prefix's slot in the order below) * words + its last word."""

    words: int
    unigrams: Data  # float32 [words * 2]: log-probability and backoff; a word's slot is its id
    higher: tuple[Table[Data], ...]  # orders 2 and up

    def __reduce__(self) -> tuple[Any, ...]:
        return Tables, (self.words, self.unigrams, self.higher)

    @property
    def order(self) -> int:
        return len(self.higher) + 1

    @property
    def counts(self) -> list[int]:
        return [self.words, *(table.layout.count - len(table.fillers) for table in self.higher)]

    def slots(self, n: int) -> int:
        return self.words if n == 1 else self.higher[n - 2].layout.slots

    def map(self, convert: Callable[[Data], Other]) -> "Tables[Other]":
        higher = tuple(table.map(convert) for table in self.higher)
        return Tables(self.words, convert(self.unigrams), higher)

    @property
    def exact(self) -> bool:
        """Whether every key is stored whole, so that the n-grams can be listed."""
        pairs = enumerate(self.higher, 1)
        return all(self.slots(n) * self.words <= 2**table.layout.bits for n, table in pairs)

    @cached_property
    def unpacked(self) -> bool:
        return all(table.layout.unpacked for table in self.higher)

    def describe(self, address: Callable[[Any], int]) -> Array:
        """The tables' descriptors, given a function from an array or a tensor to its address."""
        unigrams = Unigrams(address(self.unigrams), 0, self.words, self.order)
        return as_array([unigrams, *(table.describe(address) for table in self.higher)])

    @cached_property
    def descriptors(self) -> Array:
        return self.describe(host_address)


def mark_contexts(backoff: Array, extended: Array) -> Array:
    """float32 backoffs, whose zeros carry the sign that says whether an n-gram is `extended`."""
    stored = backoff.astype(np.float32) + np.float32(0)
    stored[extended & (stored == 0)] = -0.0
    return stored
