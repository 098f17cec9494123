"""Running the estimator over whole orders, block by block, into tables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torchkn.estimate import expected
from torchkn.estimate.counts import Level, reported
from torchkn.estimate.estimator import Contexts, Order, smooth, tally, uniform
from torchkn.estimate.smoothing.method import TALLIED
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.shuffle import take
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.tables.build import build_table
from torchkn.tables.layout import load_of
from torchkn.tables.table import NEVER, Table, Tables, mark_contexts


class Smoothing(NamedTuple):
    """All that decides a model's probabilities."""

    levels: list[Level]
    recipe: Recipe
    parameters: Sequence[Array]  # of each order
    predicted: Array  # [V] the mask of the words that get probability
    recipes: Sequence[Recipe] = ()  # of each order, if they differ


def _tally_block(_: Store, count: Column) -> Array:
    return tally(count.read())


def tally_column(space: Workspace, count: Column) -> Array:
    blocks = space.map(_tally_block, zip(count.blocks(space.block)))
    return sum(blocks, np.zeros(TALLIED + 1, np.int64))


def _rows_in_block(_: Store, prefix: Column, contexts: Array) -> Array:
    return np.searchsorted(prefix.read(), contexts.astype(prefix.dtype))


def rows_before(space: Workspace, prefix: Column, contexts: Array) -> Array:
    """For each of some ascending contexts, how many of a level's rows have an earlier one."""
    found = space.map(_rows_in_block, ((block, contexts) for block in prefix.blocks(space.block)))
    return sum(found, np.zeros(len(contexts), np.int64))


def spans_of(space: Workspace, level: Level, below: int) -> list[tuple[slice, slice]]:
    """Blocks of whole contexts: (their rows in this level, their rows in the level below)."""
    opening = [block[:1].read()[0] for block in level.prefix.blocks(space.block)]
    cuts = np.unique(np.array([0, *opening, *range(0, below, 2 * space.block), below], np.int64))
    rows = rows_before(space, level.prefix, cuts)
    return [
        (slice(*own), slice(*contexts))
        for own, contexts in zip(pairwise(rows.tolist()), pairwise(cuts.tolist()), strict=True)
    ]


def log_of(probability: Array, log10: bool = False) -> Array:
    with np.errstate(divide="ignore"):
        if log10:
            return np.log10(probability).astype(np.float32)
        return np.maximum(np.log(probability, dtype=np.float32), np.float32(NEVER))


@dataclass
class Estimate:
    """One order's results, on their way into a table."""

    n: int
    prefix: Column
    word: Column
    spans: list[tuple[slice, slice]]
    probability: Column  # float64; negative for an n-gram that is pruned
    kept: int
    log10: bool = False  # SRILM's form is written from logs to that base

    def __getitem__(self, rows: slice) -> "Estimate":
        return Estimate(self.n, self.prefix[rows], self.word[rows], [], self.probability[rows], 0)


class Block(NamedTuple):
    """Whole contexts of one order."""

    n: int
    level: Level  # their n-grams
    below: Level  # the contexts themselves
    lower: Column  # p(w|h') for each n-gram, negative if that one is pruned
    rows: slice  # where they lie in their levels
    contexts: slice
    recipe: Recipe
    parameters: Array
    words: int

    def read(self) -> Order:
        level, first = self.level, self.contexts.start
        groups = Contexts(np.subtract(level.prefix.read(), first, dtype=np.intp), len(self.below))
        count, lower = expected.opened(level.used.read()), np.abs(self.lower.read())
        keep = np.ones(len(level), np.bool_) if level.keep is None else level.keep.read()
        total, boost = (None if c is None else c.read() for c in (self.below.total, level.boost))
        keep = keep & (lower > 0) & (expected.mean(count) > 0) if self.n == 1 else keep
        return Order(groups, count, keep, lower, self.words, total, boost)


Look = Callable[[Store, Block, Order], Any]  # a further task for each block, which may be pickled


def _estimate_block(store: Store, block: Block, look: Look | None) -> tuple[Piece, Piece, int, Any]:
    order = block.read()
    probability, weight = smooth(block.recipe, block.parameters, order, block.n == 1)
    groups, kept = order.contexts, int(np.count_nonzero(order.keep))
    extended = np.zeros(groups.size, np.bool_)
    extended[groups.index[order.keep] if kept < len(probability) else groups.index] = True
    if kept < len(probability) and block.n > 1:
        probability = np.where(order.keep, probability, -np.maximum(probability, 1e-300))
    backoff = mark_contexts(log_of(weight, block.recipe.reserve is not None) * extended, extended)
    return store(probability), store(backoff), kept, look and look(store, block, order)


def _table_rows(
    found: Estimate,
    backoff: Column | None,
    slots: tuple[Column, int],
    ids: Column | None,
    size: int,
) -> tuple[Array, Array]:
    """`slots` are those of the block's contexts, with the row of the first."""
    last = found.word.read() if ids is None else ids.read().take(found.word.read())
    keys = slots[0].read().take(found.prefix.read() - slots[1])
    keys = np.multiply(keys, size, dtype=np.int64) + last
    values = np.empty((len(keys), 1 if backoff is None else 2), np.float32)
    probability = found.probability.read()
    keys[probability < 0] = -1
    values[:, 0] = log_of(np.abs(probability))
    if backoff is not None:
        values[:, 1] = backoff.read()
    return keys, values


def unigram_values(found: Estimate, backoff: Column | None, ids: Array) -> Array:
    """float32 [V, 2] log-probabilities and backoffs of the words that have an id."""
    values = np.zeros((int(ids.max()) + 1, 2), np.float32)
    values[:, 0] = log_of(found.probability.read()[ids >= 0], found.log10)
    values[:, 1] = 0 if backoff is None else backoff.read()[ids >= 0]
    return values


class TableMaker:
    """Takes the orders one after another.

    `ids` is each word's id in the model, or -1 if it is pruned from the vocabulary. `advance` is
    told of every n-gram that goes into a table.
    """

    def __init__(self, space: Workspace, ids: Array, advance: Callable[[float], Any]) -> None:
        self.space, self.ids, self.advance = space, ids, advance
        self.size = self.universe = int(ids.max()) + 1
        self.slots = space.column([space.store(ids)], ids.dtype)
        self.renumber = self.slots if self.size < len(ids) else None
        self.higher: list[Table[Column]] = []

    def add(self, found: Estimate, backoff: Column | None) -> None:
        if found.n == 1:
            self.unigrams = unigram_values(found, backoff, self.ids)
            return
        blocks = (
            partial(
                _table_rows,
                found[rows],
                None if backoff is None else backoff[rows],
                (self.slots[contexts], contexts.start),
                self.renumber,
                self.size,
            )
            for rows, contexts in reported(found.spans, self.advance, found.kept / 2)
        )
        top = backoff is None
        table, self.slots = build_table(
            self.space,
            blocks,
            universe=self.universe * self.size,
            count=found.kept,
            values=2 - top,
            load=load_of(found.n, found.n + (not top)),
            reply=not top,
        )
        self.higher.append(table)
        self.universe = table.layout.slots
        self.advance(found.kept / 2)

    def tables(self) -> Tables[Column]:
        return Tables(self.size, Column.of(self.unigrams.ravel()), tuple(self.higher))


def _each_order(
    space: Workspace, smoothing: Smoothing, look: Look | None, advance: Callable[[float], Any]
) -> Iterator[tuple[Estimate, Column, list[Any]]]:
    """(an order, the backoffs of the order below, what `look` gave for each block)."""
    levels, recipe, parameters, predicted, recipes = smoothing
    flat, words = uniform(predicted)
    lower, below = Column.of(flat), Level(*[Column.zeros(1)] * 4)
    for n in range(1, len(levels) + 1):
        level = levels.pop(0)
        spans = [(slice(0, len(level)), slice(0, 1))]
        if n > 1:
            spans, lower = spans_of(space, level, len(below)), take(space, lower, level.suffix)
        fixed = recipes[n - 1] if recipes else recipe, parameters[n - 1], words
        tasks = (
            (Block(n, level[rows], below[contexts], lower[rows], rows, contexts, *fixed), look)
            for rows, contexts in reported(spans, advance, len(level) * (n > 1))
        )
        blocks = space.map(_estimate_block, tasks)
        probability, backoff, kept, looked = zip(*blocks, strict=True) if blocks else [()] * 4
        lower, log10 = space.column(probability, np.float64), recipe.reserve is not None
        found = Estimate(n, level.prefix, level.word, spans, lower, sum(kept), log10)
        results = [(found, space.column(backoff, np.float32), list(looked))]
        nothing = Column.zeros(len(level))
        below = level if look else Level(nothing, nothing, nothing, nothing, total=level.total)
        del level, blocks, probability, backoff, found
        yield results.pop()


def look_at_orders(space: Workspace, smoothing: Smoothing, look: Look) -> list[list[Any]]:
    """Estimate a model only to see what `look` gives for each block of each order."""
    copy = smoothing._replace(levels=list(smoothing.levels))
    return [each[2] for each in _each_order(space, copy, look, lambda _: None)]


def estimate_orders(
    space: Workspace,
    smoothing: Smoothing,
    add: Callable[[Estimate, Column | None], None],
    advance: Callable[[float], Any],
) -> None:
    """Give each order to `add`, with its backoffs, which only the next order can yield.

    This empties the list of levels as it goes, to free their room. `advance` is told of every
    n-gram above the 1-grams.
    """
    orders = _each_order(space, smoothing, None, advance)
    below = next(orders)[0]
    for found, backoff, _ in orders:
        add(below, backoff)
        below = found
        del backoff
    add(below, None)
