"""Running the estimator over whole orders, block by block, into tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from torchkn.estimate.counts import Level, continuation_counts, reported
from torchkn.estimate.estimator import Contexts, smooth, tally, uniform
from torchkn.estimate.smoothing.method import TALLIED
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.shuffle import take
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.tables.build import build_table
from torchkn.tables.layout import load_of
from torchkn.tables.table import NEVER, Table, Tables, mark_contexts


def used_counts(space: Workspace, levels: Sequence[Level], continuation: bool) -> list[Column]:
    """The counts that a method smooths, for each order."""
    if not continuation:
        return [level.count for level in levels]
    return [*(continuation_counts(space, *pair) for pair in pairwise(levels)), levels[-1].count]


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


def _above(_: Store, count: Column, threshold: int) -> int:
    return int(np.count_nonzero(count.read() > threshold))


def kept_count(space: Workspace, level: Level, threshold: int) -> int:
    """How many of a level's n-grams pruning leaves."""
    if not threshold:
        return len(level)
    return sum(space.map(_above, ((block, threshold) for block in level.count.blocks(space.block))))


def _spans(space: Workspace, level: Level, below: int) -> list[tuple[slice, slice]]:
    """Blocks of whole contexts: (their rows in this level, their rows in the level below)."""
    opening = [block[:1].read()[0] for block in level.prefix.blocks(space.block)]
    cuts = np.unique(np.array([0, *opening, *range(0, below, 2 * space.block), below], np.int64))
    rows = rows_before(space, level.prefix, cuts)
    return [
        (slice(*own), slice(*contexts))
        for own, contexts in zip(pairwise(rows.tolist()), pairwise(cuts.tolist()), strict=True)
    ]


def log_of(probability: Array) -> Array:
    with np.errstate(divide="ignore"):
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


def _estimate_block(
    store: Store,
    columns: tuple[Column, ...],
    contexts: slice,
    recipe: Recipe,
    parameters: Array,
    threshold: int,
    words: int,
) -> tuple[Piece, Piece, int]:
    prefix, raw, count, lower = (column.read() for column in columns)
    groups = Contexts(
        np.subtract(prefix, contexts.start, dtype=np.intp), contexts.stop - contexts.start
    )
    keep = raw > threshold
    probability, weight = smooth(recipe, parameters, groups, count, keep, np.abs(lower), words)
    extended = np.zeros(groups.size, np.bool_)
    extended[groups.index[keep] if threshold else groups.index] = True
    if threshold:
        probability[~keep] = -1
    backoff = mark_contexts(log_of(weight) * extended, extended)
    return store(probability), store(backoff), int(np.count_nonzero(keep))


def _table_rows(
    prefix: Column,
    word: Column,
    probability: Column,
    backoff: Column | None,
    slots: Column,
    first: int,
    ids: Column | None,
    size: int,
) -> tuple[Array, Array]:
    last = word.read() if ids is None else ids.read().take(word.read())
    keys = np.multiply(slots.read().take(prefix.read() - first), size, dtype=np.int64) + last
    values = np.empty((len(keys), 1 if backoff is None else 2), np.float32)
    found = probability.read()
    keys[found < 0] = -1
    values[:, 0] = log_of(np.abs(found))
    if backoff is not None:
        values[:, 1] = backoff.read()
    return keys, values


def unigram_values(found: Estimate, backoff: Column | None, ids: Array) -> Array:
    """float32 [V, 2] log-probabilities and backoffs of the words that have an id."""
    values = np.zeros((int(ids.max()) + 1, 2), np.float32)
    values[:, 0] = log_of(found.probability.read()[ids >= 0])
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
                found.prefix[rows],
                found.word[rows],
                found.probability[rows],
                None if backoff is None else backoff[rows],
                self.slots[contexts],
                contexts.start,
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


def estimate_orders(
    space: Workspace,
    levels: list[Level],
    counts: list[Column],
    recipe: Recipe,
    parameters: Sequence[Array],
    predicted: Array,
    add: Callable[[Estimate, Column | None], None],
    advance: Callable[[float], Any],
) -> None:
    """Give each order to `add`, with its backoffs, which only the next order can yield.

    This empties `levels` and `counts` as it goes, to free their room. `predicted` is the [V] mask
    of words that get probability, and `advance` is told of every n-gram above the 1-grams.
    """
    level, count = levels.pop(0), counts.pop(0).read()
    lower, words = uniform(predicted)
    keep = (level.count.read() > recipe.threshold(1)) & predicted
    one = Contexts(np.zeros(len(count), np.intp), 1)
    unigrams = smooth(recipe, parameters[0], one, count, keep, lower, words, unigrams=True)[0]
    probability = space.column([space.store(unigrams)], np.float64)
    found = Estimate(1, level.prefix, level.word, [], probability, len(count))
    for n in range(2, len(levels) + 2):
        level = levels.pop(0)
        spans = _spans(space, level, len(found.probability))
        columns = (
            level.prefix,
            level.count,
            counts.pop(0),
            take(space, found.probability, level.suffix),
        )
        settings = recipe, parameters[n - 1], recipe.threshold(n), words
        each = reported(spans, advance, len(level))
        blocks = space.map(
            _estimate_block,
            ((tuple(c[rows] for c in columns), contexts, *settings) for rows, contexts in each),
        )
        probability = space.column([block[0] for block in blocks], np.float64)
        backoff = space.column([block[1] for block in blocks], np.float32)
        kept = sum(block[2] for block in blocks)
        below, found = found, Estimate(n, level.prefix, level.word, spans, probability, kept)
        del level, columns, blocks
        add(below, backoff)
        del below, backoff
    add(found, None)
