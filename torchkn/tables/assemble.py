"""Tables from lists of n-grams, as imported, pruned and merged models give them.

The kernels need every n-gram's prefix and suffix. Where a list lacks one, it is inserted with
the probability that backing off gives, which changes no score.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, index_type
from torchkn.tables.build import build_from_arrays
from torchkn.tables.entries import all_entries, entries_at, slots_of
from torchkn.tables.layout import load_of
from torchkn.tables.probe import look_up, read_slots, write_backoffs
from torchkn.tables.table import Tables


class Keyed(NamedTuple):
    """Some n-grams of the next order. An orphan lacks its prefix or its suffix."""

    keys: Array  # int64 [M]; -1 for an orphan
    values: Array  # float32 [M, 2]: natural log-probability and backoff
    suffix: Array  # [M] the slot of the last n - 1 words
    orphans: Array  # int32 [orphans, n]


def _joined(parts: Iterable[Keyed]) -> Keyed:
    return Keyed(*map(np.concatenate, zip(*parts, strict=True)))


class Assembler:
    """Takes the orders one after another."""

    def __init__(self, unigrams: Array, order: int) -> None:
        values = np.array(unigrams, np.float32)  # [V, 2]
        values[:, 1] = values[:, 1] + 0 if order > 1 else 0
        self.tables: Tables[Array] = Tables(len(values), values.ravel(), ())
        self._order = order
        self._suffixes: list[Array] = []  # for each higher order, the suffix of each slot

    def key(self, ids: Array, values: Array) -> Keyed:
        """[M, n] ids of the next order, and their values. Safe from several threads."""
        tables, word = self.tables, ids[:, -1]
        prefix = slots_of(tables, ids[:, :-1])
        if tables.higher:
            shorter = self._suffixes[-1].take(prefix).astype(np.int64)
            suffix = look_up(tables.higher[-1], shorter * tables.words + word)[0]
        else:
            suffix = word
        orphan = (prefix < 0) | (suffix < 0)
        keys = np.where(orphan, -1, prefix * tables.words + word)
        return Keyed(keys, values, suffix.astype(self._slot_type()), ids[orphan])

    def _slot_type(self) -> np.dtype:
        return index_type(self.tables.slots(self.tables.order))

    def add(self, parts: Iterable[Keyed]) -> None:
        """All the n-grams of the next order. A NaN log-probability asks for the backed-off one."""
        self.place(found := _joined(parts), np.zeros(len(found.keys), np.bool_))

    def place(self, found: Keyed, filler: Array) -> Array:
        """`add`, with a mask of the fillers. Returns each row's slot, below the highest order."""
        keys, values, suffix, _ = found = self._adopt(found) if len(found.orphans) else found
        n, words = self.tables.order + 1, self.tables.words
        prefix = keys // words
        absent = np.isnan(values[:, 0])
        self._settle_contexts(prefix, ~filler)
        if absent.any():
            backoff = self._values(prefix[absent])[:, 1]
            values[absent, 0] = backoff + self._values(suffix[absent])[:, 0]
        del prefix, absent
        top = n == self._order
        values[:, 1] += 0  # -0.0 becomes +0.0
        universe, reply = self.tables.slots(n - 1) * words, not top or bool(filler.any())
        table, slots = build_from_arrays(
            keys, values[:, : 2 - top], universe, load_of(n, self._order), reply=reply
        )
        if filler.any():
            table = replace(table, fillers=np.sort(slots[filler]).astype(np.int64))
        if not top:
            self._suffixes.append(np.zeros(table.layout.slots, suffix.dtype))
            self._suffixes[-1][slots] = suffix
        self.tables = replace(self.tables, higher=(*self.tables.higher, table))
        return slots

    def _values(self, slots: Array) -> Array:
        """[M, 2] from the highest order so far."""
        if self.tables.higher:
            return read_slots(self.tables.higher[-1], slots)[1]
        return self.tables.unigrams.reshape(-1, 2)[slots]

    def _settle_contexts(self, prefix: Array, real: Array) -> None:
        """Give the order below what only its successors can tell: the sign of a backoff of 0."""
        tables, contexts = self.tables, np.flatnonzero(np.bincount(prefix))
        contexts = contexts[self._values(contexts)[:, 1] == 0]
        backoff = np.full(len(contexts), -0.0, np.float32)
        if not tables.higher:
            tables.unigrams[2 * contexts + 1] = backoff
            return
        write_backoffs(tables.higher[-1], contexts, backoff)
        if len(tables.higher[-1].fillers):
            self._make_real(prefix[real])

    def _make_real(self, slots: Array) -> None:
        """Other toolkits need the prefix of every n-gram that is exported, so it is no filler."""
        higher = list(self.tables.higher)
        for n in range(self.tables.order, 1, -1):
            table = higher[n - 2]
            needed = np.isin(table.fillers, slots)
            higher[n - 2] = replace(table, fillers=table.fillers[~needed])
            slots = entries_at(self.tables, n, table.fillers[needed]).prefix
        self.tables = replace(self.tables, higher=tuple(higher))

    def _adopt(self, found: Keyed) -> Keyed:
        """Build the order below again with what the orphans lack, and key every row anew."""
        tables, words, orphan = self.tables, self.tables.words, found.keys < 0
        wanted = np.concatenate([found.orphans[:, :-1], found.orphans[:, 1:]])
        missing = np.unique(wanted[slots_of(tables, wanted) < 0].view(f"V{4 * tables.order}"))
        own, filler = all_entries(tables, tables.order), np.zeros(tables.slots(tables.order), bool)
        values, suffix = np.column_stack([own.logprob, own.backoff]), self._suffixes.pop()[own.slot]
        filler[tables.higher[-1].fillers] = True
        self.tables = replace(tables, higher=tables.higher[:-1])
        blank = np.full((len(missing), 2), [np.nan, 0], np.float32)
        new = self.key(missing[:, None].view(np.int32), blank)
        old = Keyed(own.prefix * words + own.word, values, suffix, new.orphans[:0])
        moved = np.zeros(len(filler), np.int64)
        filler = np.append(filler[own.slot], np.ones(len(missing), bool))
        moved[own.slot] = self.place(_joined([old, new]), filler)[: len(own.slot)]
        prefix, word = np.divmod(found.keys, words)
        keys, suffix = moved.take(prefix) * words + word, moved.take(found.suffix)
        keys[orphan], _, suffix[orphan], none = self.key(found.orphans, found.values)
        return Keyed(keys, found.values, suffix.astype(self._slot_type()), none)
