"""Where n-grams come from: running text, lists of counts, and the tables of an earlier model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchkn.estimate import expected
from torchkn.estimate.counts import Keys, Level, Source, each_row
from torchkn.runtime.arrays import Array, Indices, Int32s, Int64s, index_type
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.shuffle import bincount, take
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.compiler.jit import jit
from torchkn.tables.links import linked
from torchkn.tables.table import Tables
from torchkn.text.vocabulary import Vocabulary

Listed = Mapping[int, tuple[Column, Column]]  # for each length: the n-grams' ids, and their counts
_WIDE = np.dtype(np.int64)


def _plus(space: Workspace, level: Level, rows: Column, weights: Column | None) -> Level:
    kind = level.count.dtype if weights is None else _WIDE
    more = bincount(space, rows, len(level), kind, weights)
    return replace(level, count=each_row(space, np.add, level.count, more))


@jit
def _extend(words: Int32s, rows: Indices, size: int, opening: int, eos: int, keys: Int64s) -> None:
    """The key of the n-gram that ends at each position after the first, or -1 if there is none."""
    for at in range(len(keys)):
        prefix = opening if words[at] == eos else np.int64(rows[at])
        keys[at] = -1 if prefix < 0 else prefix * size + words[at + 1]


def _text_keys(
    words: Column, rows: Column, size: int, opening: int, eos: int
) -> tuple[Array, Array]:
    below, ids, keys = rows.read(), words.read(), np.empty(len(words) - 1, np.int64)
    _extend(ids, below, size, opening, eos, keys)
    return keys, below[1:]


def _whole(weights: Array) -> Array:
    return weights.astype(np.int64)


class TextSource(Source):
    """A stream of `</s>`, then every sentence's words and `</s>`.

    Each position after the first may have a float64 weight. With `distribution`, which is the type
    of one, the weights need not be whole, and no other source may add counts.
    """

    def __init__(
        self,
        stream: Column,
        vocab: Vocabulary,
        weights: Column | None = None,
        distribution: np.dtype[Any] | None = None,
    ) -> None:
        self.size, self.counted = len(stream), weights is None
        self._stream = self._rows = stream
        self._vocab, self._weights, self._distribution = vocab, weights, distribution

    def _weighed(self, space: Workspace, level: Level, rows: Column) -> Level:
        if (weights := self._weights) is None or self._distribution is None:
            whole = None if weights is None else each_row(space, _whole, weights)
            return _plus(space, level, rows, whole)
        count = expected.add_up(space, rows, weights, len(level), self._distribution)
        return replace(level, count=count)

    def unigrams(self, space: Workspace, level: Level) -> Level:
        if self.size > 2**31 - len(level) - 1:
            level = replace(level, count=each_row(space, _whole, level.count))
        return self._weighed(space, level, self._stream[1:])

    def keys(self, space: Workspace, n: int, words: int) -> list[Keys]:
        opening = self._vocab.bos_id if n == 2 else -1  # a sentence has only one <s>
        spans = (slice(at, at + space.block + 1) for at in range(0, self.size - 1, space.block))
        fixed = words, opening, self._vocab.eos_id
        return [partial(_text_keys, self._stream[s], self._rows[s], *fixed) for s in spans]

    def merged(self, space: Workspace, n: int, level: Level, rows: Column) -> Level:
        self._rows = Column.joined(Column.of(np.full(1, -1, rows.dtype)), rows)
        return level if self.counted else self._weighed(space, level, rows)


def _listed_keys(ids: Column, rows: Column, length: int, n: int, size: int) -> tuple[Array, Array]:
    words, below = ids.read().reshape(-1, length), rows.read().reshape(-1, length - n + 2)
    return (below[:, :-1].astype(np.int64) * size + words[:, n - 1 :]).ravel(), below[:, 1:].ravel()


class ListSource(Source):
    """N-grams of one length, with their counts. Every part of one joins its level, uncounted."""

    def __init__(self, length: int, ids: Column, counts: Column) -> None:
        self.size, self._length, self._counts = len(ids), length, counts
        self._ids = self._rows = ids  # for each n-gram, the rows of its parts in the last level

    def unigrams(self, space: Workspace, level: Level) -> Level:
        return self.merged(space, 1, level, self._ids)

    def keys(self, space: Workspace, n: int, words: int) -> list[Keys]:
        if n > self._length:
            return []
        step = space.block // (self._length - n + 1)
        ids = self._ids.blocks(step * self._length)
        rows = self._rows.blocks(step * (self._length - n + 2))
        pairs = zip(ids, rows, strict=True)
        return [partial(_listed_keys, *pair, self._length, n, words) for pair in pairs]

    def merged(self, space: Workspace, n: int, level: Level, rows: Column) -> Level:
        self._rows = rows
        return _plus(space, level, rows, self._counts) if n == self._length else level


def _table_keys(prefix: Column, word: Column, suffix: Column, size: int) -> tuple[Array, Array]:
    return prefix.read().astype(np.int64) * size + word.read(), suffix.read()


class TableSource(Source):
    """A model's n-grams, whose words are the first of the vocabulary. It adds no counts.

    Attributes:
        stored: For each level, int64: the complement of the bits of the model's two values for each
            row, which leaves 0 for the rows that the model lacks.
    """

    def __init__(self, tables: Tables[Array]) -> None:
        self.size, self._tables, self._orders = max(tables.counts), tables, linked(tables)
        self.stored: list[Column] = []

    def unigrams(self, space: Workspace, level: Level) -> Level:
        slots = max(map(self._tables.slots, range(1, self._tables.order + 1)))
        space.set_aside(16 * slots, "the model")
        bits = ~self._tables.unigrams.view(np.int64)
        self.stored.append(Column.of(np.pad(bits, (0, len(level) - len(bits)))))
        self._rows = level.word
        return level

    def keys(self, space: Workspace, n: int, words: int) -> list[Keys]:
        kind = index_type(self.size)
        pieces = [
            list(map(space.store, (b.prefix, b.word, b.suffix, ~b.values.view(np.int64).ravel())))
            for b in next(self._orders)
        ]
        prefix, word, suffix, self._values = (
            space.column([each[k] for each in pieces], dtype)
            for k, dtype in enumerate((kind, np.dtype(np.int32), kind, _WIDE))
        )
        columns = take(space, self._rows, prefix), word, take(space, self._rows, suffix)
        blocks = zip(*(column.blocks(space.block) for column in columns), strict=True)
        return [partial(_table_keys, a, b, c, words) for a, b, c in blocks]

    def merged(self, space: Workspace, n: int, level: Level, rows: Column) -> Level:
        self._rows = rows
        self.stored.append(bincount(space, rows, len(level), _WIDE, self._values))
        del self._values
        return level
