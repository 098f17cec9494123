"""A model's n-grams, each linked to its prefix and its suffix in the order below."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, index_type
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.entries import Entries, scan
from torchkn.tables.probe import look_up
from torchkn.tables.table import Tables


class Linked(NamedTuple):
    """Some n-grams. Those of an order are numbered as they come, and unigrams by their ids."""

    prefix: Array
    word: Array  # int32
    suffix: Array
    values: Array  # float32 [M, 2]


def linked(tables: Tables[Array]) -> Iterator[Iterator[Linked]]:
    """For each order from 2 up, its blocks, fillers included. Read each order to its end."""
    kind = index_type(max(map(tables.slots, range(1, tables.order + 1))))
    # For each slot of the order below: its n-gram's number, and the slot of that one's suffix.
    below = np.arange(tables.words, dtype=kind).repeat(2).reshape(-1, 2)

    def link(n: int, block: Entries) -> tuple[Array, Array, Linked]:
        (prefix, shorter), slot = below.take(block.prefix, 0).T, block.word
        if n > 2:
            slot = look_up(tables.higher[n - 3], shorter.astype(np.int64) * tables.words + slot)[0]
        if len(slot) and min(slot.min(), prefix.min()) < 0:
            raise TorchknError("the model's tables are damaged; copy or train it again")
        narrow = index_type(max(tables.counts))
        values = np.column_stack([block.logprob, block.backoff])
        word, suffix = block.word.astype(np.int32), below[slot, 0].astype(narrow)
        return block.slot, slot, Linked(prefix.astype(narrow), word, suffix, values)

    def blocks(n: int) -> Iterator[Linked]:
        nonlocal below
        own, done = np.full((tables.slots(n) * (n < tables.order), 2), -1, kind), 0
        for slot, suffix, found in ordered_map(partial(link, n), scan(tables, n), thread_count()):
            if len(own):
                own[slot, 0], own[slot, 1] = np.arange(done, done := done + len(slot)), suffix
            yield found
        below = own

    return map(blocks, range(2, tables.order + 1))
