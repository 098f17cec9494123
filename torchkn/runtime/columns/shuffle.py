"""Bringing rows together by key, and sending an answer back to each: the one step between blocks.

Each block sorts its keys into a *run*. The range of keys is then cut into *parts* of about a
block each. A part's task reads its piece of every run, and may store one reply for each row.
"""

from collections.abc import Iterator
from itertools import pairwise, repeat

import numpy as np

from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.sort import group_keys, sort_keys
from torchkn.runtime.columns.workspace import Store, Workspace


def _sample(_: Store, run: Column, stride: int) -> Array:
    return run.read()[stride // 2 :: stride].copy()


def _cut(_: Store, run: Column, edges: Array) -> Array:
    return np.searchsorted(run.read(), edges)


class Shuffle:
    def __init__(self, space: Workspace, keys: Column, end: int, widest: int = 0) -> None:
        """`keys` has one piece for each run, with keys below `end`. `widest` caps a part's span."""
        runs = list(keys.each_piece())
        stride = max(1, space.block // (8 * max(len(runs), 1)))
        samples = np.sort(np.concatenate([[0], *space.map(_sample, ((r, stride) for r in runs))]))
        even = np.arange(0, end, widest or end)
        self.edges = np.unique(np.concatenate([samples[:: space.block // stride], even, [end]]))
        cuts = np.array(space.map(_cut, ((run, self.edges) for run in runs)), np.int64)
        cuts = cuts.reshape(len(runs), len(self.edges))
        self.sizes = np.diff(cuts)  # [runs, parts]
        self._starts = cuts[:, :-1] + keys.bounds[:-1, None]

    def parts(self, column: Column) -> Iterator[Column]:
        """Each part's rows, from a column that runs beside the keys."""
        for starts, sizes in zip(self._starts.T, self.sizes.T, strict=True):
            yield column.select(starts, starts + sizes)

    def replies(self, column: Column) -> Iterator[Column]:
        """Each run's replies, in the order of its keys, from the column of the parts' replies."""
        starts = offsets_of(self.sizes.T.ravel())[:-1].reshape(self.sizes.T.shape).T
        for run, sizes in zip(starts, self.sizes, strict=True):
            yield column.select(run, run + sizes)


def _ask(store: Store, index: Column) -> tuple[Piece, Piece]:
    groups = group_keys(index.read())
    return store(groups.keys), store(groups.inverse)


def _answer(store: Store, asked: Column, source: Column, first: int) -> tuple[Piece]:
    return (store(source.read().take(asked.read() - first)),)


def take(space: Workspace, source: Column, index: Column) -> Column:
    """`source[index]`."""
    if space.fits(source.nbytes):
        whole = Column.of(source.read())
        direct = ((block, whole, 0) for block in index.blocks(space.block))
        return space.columns(_answer, direct, source.dtype)[0]
    keys, inverse = space.columns(_ask, zip(index.blocks(space.block)), np.int64, np.int32)
    shuffle = Shuffle(space, keys, len(source), space.block)
    spans = zip(shuffle.parts(keys), shuffle.edges, shuffle.edges[1:], strict=False)
    (answers,) = space.columns(_answer, ((k, source[a:b], a) for k, a, b in spans), source.dtype)
    back = zip(inverse.each_piece(), shuffle.replies(answers), strict=True)
    return space.columns(_answer, ((*each, 0) for each in back), source.dtype)[0]


def _reduce_block(
    store: Store, index: Column, values: Column | None, dtype: np.dtype, combine: np.ufunc
) -> tuple[Piece, Piece]:
    keys, order = sort_keys(index.read())
    own = np.ones(len(keys), dtype) if values is None else values.read().take(order)
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    return store(keys[firsts]), store(combine.reduceat(own, firsts, dtype=dtype))


def _reduce_part(
    store: Store, keys: Column, values: Column, span: tuple[int, int], combine: np.ufunc
) -> tuple[Piece]:
    totals = np.zeros(span[1] - span[0], values.dtype)
    combine.at(totals, keys.read() - span[0], values.read())
    return (store(totals),)


def bincount(
    space: Workspace,
    index: Column,
    size: int,
    dtype: np.dtype,
    weights: Column | None = None,
    *,
    combine: np.ufunc = np.add,
) -> Column:
    """How often each number below `size` occurs in `index`, or the sum of its whole weights.

    Rows whose index is -1 are left out. With `np.maximum`, it gives the largest weight, or 0.
    """
    each = repeat(None) if weights is None else weights.blocks(space.block)
    blocks = zip(index.blocks(space.block), each, strict=False)
    if space.fits(size * dtype.itemsize):
        totals = np.zeros(size + 1, dtype)
        for rows, own in blocks:
            given = dtype.type(1) if own is None else own.read().astype(dtype, copy=False)
            combine.at(totals, rows.read(), given)
        totals.resize(size, refcheck=False)
        return space.column([space.store(totals)], dtype)
    tasks = ((*each, dtype, combine) for each in blocks)
    keys, values = space.columns(_reduce_block, tasks, np.int64, dtype)
    shuffle = Shuffle(space, keys, size, space.block)
    parts = zip(*map(shuffle.parts, (keys, values)), pairwise(shuffle.edges), repeat(combine))
    return space.columns(_reduce_part, parts, dtype)[0]
