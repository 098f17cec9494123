"""Reading n-grams back out of the tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.tables.probe import look_up, read_slots
from torchkn.tables.table import Tables

_SCAN_SLOTS = 1 << 18


class Entries(NamedTuple):
    """Some n-grams of one order. Values are natural logs."""

    slot: Array
    prefix: Array  # the slot of the first n - 1 words; 0 for unigrams
    word: Array
    logprob: Array
    backoff: Array


def _damaged() -> TorchknError:
    return TorchknError("the model's tables are damaged; copy or train it again")


def entries_at(tables: Tables[Array], n: int, slots: Array) -> Entries:
    """The n-grams in these slots. Empty slots are left out."""
    if n == 1:
        values = tables.unigrams.reshape(-1, 2)[slots]
        return Entries(slots, np.zeros_like(slots), slots, values[:, 0], values[:, 1])
    keys, values = read_slots(tables.higher[n - 2], slots)
    if len(filled := np.flatnonzero(keys >= 0)) < len(keys):
        slots, keys, values = slots.take(filled), keys.take(filled), values.take(filled, 0)
    prefix = keys // tables.words
    if len(prefix) and prefix.max() >= tables.slots(n - 1):
        raise _damaged()
    return Entries(slots, prefix, keys - prefix * tables.words, values[:, 0], values[:, 1])


def scan(tables: Tables[Array], n: int) -> Iterator[Entries]:
    """Every n-gram of order `n`, fillers included, a block of slots at a time."""
    found = 0
    for start in range(0, tables.slots(n), _SCAN_SLOTS):
        block = entries_at(tables, n, np.arange(start, min(start + _SCAN_SLOTS, tables.slots(n))))
        found += len(block.slot)
        yield block
    if n > 1 and found != tables.higher[n - 2].layout.count:
        raise _damaged()


def all_entries(tables: Tables[Array], n: int) -> Entries:
    return Entries(*map(np.concatenate, zip(*scan(tables, n), strict=True)))


def words_of(tables: Tables[Array], n: int, entries: Entries) -> Array:
    """int32 [M, n]: each n-gram's ids."""
    ids = np.empty((len(entries.slot), n), np.int32)
    for column in range(n - 1, -1, -1):
        if len(entries.slot) != len(ids):
            raise _damaged()
        ids[:, column] = entries.word
        if column:
            entries = entries_at(tables, column, entries.prefix)
    return ids


def slots_of(tables: Tables[Array], ids: Array) -> Array:
    """[M, n] ids -> [M] slots in order n, -1 for n-grams that are not there."""
    slots = ids[:, 0].astype(np.int64)
    for table, words in zip(tables.higher, ids.T[1:], strict=False):
        slots = look_up(table, slots * tables.words + words)[0]  # -1 makes a negative key
    return slots


def spelled_ngrams(
    tables: Tables[Array], spellings: list[str], n: int
) -> Iterator[tuple[tuple[str, ...], float, float]]:
    """(words, log-probability, backoff) for each of the model's own n-grams of order `n`."""
    words = np.array(spellings, object)
    for block in scan(tables, n):
        own = ~np.isin(block.slot, tables.higher[n - 2].fillers if n > 1 else [])
        spelled = map(tuple, words[words_of(tables, n, block)[own]].tolist())
        yield from zip(
            spelled, block.logprob[own].tolist(), (block.backoff[own] + 0).tolist(), strict=True
        )
