"""Counting n-grams, order after order, from any number of sources.

Each source gives keys for its n-grams of one order. One shuffle merges them into a sorted `Level`,
and tells each source the row of each of its n-grams, from which it makes the next order's keys.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise, repeat
from typing import Any, TypeVar

import numpy as np

from torchkn.errors import TorchknError
from torchkn.estimate import expected
from torchkn.runtime.arrays import Array, index_type, offsets_of
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.shuffle import Shuffle, bincount
from torchkn.runtime.columns.sort import group_keys
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.runtime.progress import progress

Item = TypeVar("Item")
# Gives some n-grams' int64 keys, or -1 for none, and their suffixes' rows. On a cluster it is
# pickled.
Keys = Callable[[], tuple[Array, Array]]


def reported(
    items: Sequence[Item], advance: Callable[[float], Any], amount: float
) -> Iterable[Item]:
    """The items of a step, each of which reports its share of `amount` once it has been taken."""
    for item in items:
        yield item
        advance(amount / len(items))


@dataclass(frozen=True)
class Level:
    """The n-grams of one order, sorted by (prefix, word). Unigrams are every word, by id."""

    prefix: Column  # the row of the first n - 1 words in the level below
    word: Column  # the last word
    suffix: Column  # the row of the last n - 1 words in the level below
    count: Column  # integers, or distributions as in `expected.py`
    adjusted: Column | None = None  # the counts that are smoothed, where those differ
    total: Column | None = None  # how often each was a context, if some successors are missing
    keep: Column | None = None  # bool: which are in the model, if not all
    boost: Column | None = None  # float32: what each one's share of its context is multiplied by

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, rows: slice) -> "Level":
        return Level(**{name: c[rows] for name, c in vars(self).items() if c is not None})

    @property
    def used(self) -> Column:
        return self.count if self.adjusted is None else self.adjusted


class Source:
    """Some n-grams. Each one's key is its prefix's row times the number of words, plus its word."""

    size: int  # at least the number of its n-grams in any order
    counted = False  # whether each key that it gives adds 1 to that n-gram's count

    def unigrams(self, space: Workspace, level: Level) -> Level:
        """The level with this source's counts added."""
        raise NotImplementedError

    def keys(self, space: Workspace, n: int, words: int) -> list[Keys]:
        """Blocks of keys for order `n`."""
        raise NotImplementedError

    def merged(self, space: Workspace, n: int, level: Level, rows: Column) -> Level:
        """Take the row of each key. Returns the level with any further counts added."""
        raise NotImplementedError


def each_row(space: Workspace, rule: Callable[..., Array], *columns: Column) -> Column:
    """A column made by a function of arrays, which on a cluster is pickled, block by block."""
    blocks = zip(repeat(rule), *(column.blocks(space.block) for column in columns))
    dtype = rule(*(column[:0].read() for column in columns)).dtype
    return space.columns(_apply, blocks, dtype)[0]


def _apply(store: Store, rule: Callable[..., Array], *columns: Column) -> tuple[Piece]:
    return (store(np.ascontiguousarray(rule(*(column.read() for column in columns)))),)


def count_where(space: Workspace, rule: Callable[..., Array], *columns: Column) -> int:
    """The number of rows for which a function of arrays is true."""
    blocks = zip(repeat(rule), *(column.blocks(space.block) for column in columns))
    return sum(space.map(_count_true, blocks))


def _count_true(_: Store, rule: Callable[..., Array], *columns: Column) -> int:
    return int(np.count_nonzero(rule(*(column.read() for column in columns))))


def _pick(_: Store, column: Column, rows: Array) -> Array:
    return column.read().take(rows)


def by_block(space: Workspace, column: Column, rows: Array) -> Iterator[tuple[Column, Array]]:
    """Each block of a column, with the places in it of some ascending rows. -1 is in none."""
    starts = range(0, len(column), space.block)
    parts = zip(starts, np.split(rows, np.searchsorted(rows, starts))[1:], strict=True)
    return ((column[at : at + space.block], own - at) for at, own in parts)


def pick(space: Workspace, column: Column, rows: Array) -> Array:
    """int64: a few of a column's values. A row of -1 gives -1."""
    order, found = np.argsort(rows, kind="stable"), np.full(len(rows), -1)
    values = np.concatenate([rows[:0], *space.map(_pick, by_block(space, column, rows[order]))])
    found[order[len(rows) - len(values) :]] = values
    return found


def _count_block(store: Store, block: Keys, counted: bool, kind: np.dtype) -> tuple[Piece, ...]:
    keys, suffix = block()
    groups = group_keys(keys)
    counts = groups.weights if counted else np.zeros_like(groups.weights)
    suffix = suffix.take(groups.rows).astype(kind, copy=False)
    return store(groups.keys), store(counts), store(suffix), store(groups.inverse)


def _merge_part(
    store: Store, keys: Column, counts: Column, suffix: Column, size: int
) -> tuple[Piece, ...]:
    groups = group_keys(keys.read(), counts.read().astype(suffix.dtype, copy=False))
    prefix = groups.keys // size
    word = (groups.keys - prefix * size).astype(np.int32)
    level = prefix.astype(suffix.dtype), word, suffix.read().take(groups.rows), groups.weights
    return *map(store, level), store(groups.inverse)


def _number_block(
    store: Store, inverse: Column, ranks: Column, firsts: Array, sizes: Array
) -> tuple[Piece]:
    rows = np.append(ranks.read() + np.repeat(firsts, sizes), firsts.dtype.type(-1))
    return (store(rows.take(inverse.read())),)


@dataclass
class _Merger:
    space: Workspace
    sources: Sequence[Source]
    words: int
    advance: Callable[[float], Any]  # takes shares of one order's work

    def level(self, n: int, below: int, last: bool) -> Level:
        space, kind = self.space, index_type(sum(s.size for s in self.sources) + self.words)
        if below * self.words >= 2**61:
            raise TorchknError(
                f"{below:,} {n - 1}-grams times {self.words:,} words is past the limit of 2^61; "
                "use a smaller vocabulary (--vocab-size)"
            )
        given = [[(b, s.counted, kind) for b in s.keys(space, n, self.words)] for s in self.sources]
        blocks, sizes = reported(list(chain(*given)), self.advance, 0.5), list(map(len, given))
        del given
        keys, counts, suffix, inverse = space.columns(
            _count_block, blocks, np.int64, np.int32, kind, np.int32
        )
        shuffle = Shuffle(space, keys, max(below, 1) * self.words)
        parts = zip(*map(shuffle.parts, (keys, counts, suffix)), repeat(self.words))
        *columns, ranks = space.columns(_merge_part, parts, kind, np.int32, kind, kind, np.int32)
        level = Level(*columns)
        self.advance(0.5)
        if last and all(source.counted for source in self.sources):
            return level
        del keys, counts, suffix, parts
        firsts = offsets_of(np.diff(level.count.bounds))[:-1].astype(kind)
        back = zip(inverse.each_piece(), shuffle.replies(ranks), repeat(firsts), shuffle.sizes)
        for source, size in zip(self.sources, sizes, strict=True):
            (rows,) = space.columns(_number_block, islice(back, size), kind)
            level = source.merged(space, n, level, rows)
        return level


def count_ngrams(
    space: Workspace, sources: Sequence[Source], words: int, order: int
) -> Iterator[Level]:
    """Levels 1 to `order`, over a vocabulary of so many words."""
    space.expect(size := sum(source.size for source in sources))
    nothing = Column.of(np.zeros(words, np.int32))
    level = Level(nothing, Column.of(np.arange(words, dtype=np.int32)), nothing, nothing)
    for source in sources:
        level = source.unigrams(space, level)
    yield level
    with progress("counting", (order - 1) * size, " n-grams") as advance:
        merger = _Merger(space, sources, words, lambda share: advance(share * size))
        for n in range(2, order + 1):
            yield (level := merger.level(n, len(level), n == order))


def or_else(first: Array, second: Array) -> Array:
    return np.where(first > 0, first, second)


def _continuations(space: Workspace, level: Level, above: Level) -> Column:
    if expected.is_expected(level.count):
        chances = each_row(space, expected.chance_of_any, above.count)
        seen = expected.add_up(space, above.suffix, chances, len(level), level.count.dtype)
        return each_row(space, expected.or_else, seen, level.count)
    seen = bincount(space, above.suffix, len(level), level.count.dtype)
    return each_row(space, or_else, seen, level.count)


def with_continuations(space: Workspace, levels: Sequence[Level]) -> list[Level]:
    """With Kneser-Ney's counts: how many different words were seen before each n-gram.

    Nothing comes before `<s>`, so an n-gram that starts with it keeps its own count.
    """
    lower = (
        replace(level, adjusted=_continuations(space, level, above))
        for level, above in pairwise(levels)
    )
    return [*lower, levels[-1]]
