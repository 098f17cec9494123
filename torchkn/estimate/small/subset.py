"""Levels that hold only some of a corpus's n-grams, and Kneser-Ney's counts for those.

Each level's `total` says how often its n-grams were contexts, so nothing else is needed of the
n-grams that are gone.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, repeat

import numpy as np

from torchkn.estimate.balance import sums_by
from torchkn.estimate.counts import Level, by_block, each_row, pick
from torchkn.estimate.events import Events
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.shuffle import bincount, take
from torchkn.runtime.columns.workspace import Store, Workspace


def _repeats(count: Array, keep: Array) -> Array:
    return (count - 1) * keep


def revised(space: Workspace, levels: Sequence[Level]) -> list[Level]:
    """With the counts of Siivola, Hirsimäki and Virpioja (2007).

    An n-gram that is kept adds 1 to the count of its suffix, and one that is not adds its own
    count.
    """
    found = [
        replace(each, keep=each_row(space, np.logical_and, each.count, each.keep or each.count))
        for each in levels
    ]
    for n, (level, above) in enumerate(pairwise(list(found))):
        repeats = each_row(space, _repeats, above.count, above.keep or above.count)
        covered = bincount(space, above.suffix, len(level), level.count.dtype, repeats)
        found[n] = replace(level, adjusted=each_row(space, np.subtract, level.count, covered))
        if n and (total := found[n - 1].total) is not None:
            less = sums_by(space, level.prefix, covered, len(total))
            found[n - 1] = replace(found[n - 1], total=each_row(space, np.subtract, total, less))
    return found


def _add_at(store: Store, column: Column, rows: Array, amount: int) -> tuple[Piece]:
    values = column.read().copy()
    np.add.at(values, rows, amount)
    return (store(values),)


def _added(space: Workspace, column: Column, rows: Array, amount: int) -> Column:
    tasks = ((*each, amount) for each in by_block(space, column, np.sort(rows)))
    return space.columns(_add_at, tasks, column.dtype)[0]


def with_events(
    space: Workspace, levels: Sequence[Level], events: Events, times: int
) -> list[Level]:
    """With these tokens counted so many more times."""
    found, as_contexts = [], [*events.contexts[1:], None]
    for level, rows, contexts in zip(levels, events.rows, as_contexts, strict=True):
        total = level.total
        if total is not None and contexts is not None:
            total = _added(space, total, contexts, times)
        found.append(replace(level, count=_added(space, level.count, rows, times), total=total))
    return found


def _number(store: Store, keep: Column, first: int, kind: np.dtype) -> tuple[Piece]:
    mask = keep.read()
    return (store(np.where(mask, np.cumsum(mask, dtype=kind) + kind.type(first - 1), -1)),)


def _filter(store: Store, keep: Column, *columns: Column) -> tuple[Piece, ...]:
    rows = np.flatnonzero(keep.read())
    return tuple(store(column.read().take(rows)) for column in columns)


def kept_only(
    space: Workspace, levels: Sequence[Level], events: Events
) -> tuple[list[Level], Events]:
    """Without the rows that are outside each level's `keep`. The unigrams all stay."""
    found, contexts, rows = list[Level](), events.contexts.copy(), events.rows.copy()
    numbers = levels[0].word
    for n, (level, above) in enumerate(zip(levels, [*levels[1:], None], strict=True)):
        total = level.total
        if above is not None and total is None:
            total = sums_by(space, above.prefix, above.count, len(level))
        own = replace(level, total=total, keep=None, adjusted=None)
        if n and (keep := level.keep) is not None:
            given = {name: column for name, column in vars(own).items() if column is not None}
            blocks = zip(*(c.blocks(space.block) for c in (keep, *given.values())), strict=True)
            columns = space.columns(_filter, blocks, *(each.dtype for each in given.values()))
            own = Level(**dict(zip(given, columns, strict=True)))
            prefix, suffix = (take(space, numbers, each) for each in (own.prefix, own.suffix))
            contexts[n], kind = pick(space, numbers, contexts[n]), level.prefix.dtype
            firsts = offsets_of(np.diff(own.word.bounds)).tolist()
            tasks = zip(keep.blocks(space.block), firsts, repeat(kind), strict=False)
            numbers = space.columns(_number, tasks, kind)[0]
            own, rows[n] = replace(own, prefix=prefix, suffix=suffix), pick(space, numbers, rows[n])
        found.append(own)
    return found, Events(contexts, rows)
