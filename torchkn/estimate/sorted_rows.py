"""Each order's n-grams as rows of ids, straight from the estimator and within its memory.

The levels are already sorted by their words, so a text format needs no table and no sort.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from torchkn.estimate.tabulate import Estimate, log_of, rows_before
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.workspace import Workspace

Rows = tuple[Array, Array, Array | None]  # int32 [M, n] ids, log-probabilities and backoffs


class SortedRows:
    """Takes the orders from 2 up, one after another.

    Args:
        space: Where the ids of the order below are kept.
        ids: Each word's id in the model, or -1 if it is pruned from the vocabulary.
        last: A word whose n-grams come after all the others, if there is one.
    """

    def __init__(self, space: Workspace, ids: Array, last: int | None) -> None:
        self._space, self._ids = space, ids
        self._below = Column.of(np.arange(len(ids), dtype=np.int32))  # n - 1 ids for each row
        self._pieces: dict[int, Piece] = {}  # those of this order, by their first row
        self._last = np.array([0, 0] if last is None else [last, last + 1])  # a range of rows

    def _rows(self, found: Estimate, backoff: Column | None, rows: slice) -> Rows:
        prefix, width = found.prefix[rows].read(), found.n - 1
        first, end = int(prefix[0]), int(prefix[-1]) + 1
        ids = np.empty((len(prefix), found.n), np.int32)
        contexts = self._below[first * width : end * width].read().reshape(-1, width)
        ids[:, :-1], ids[:, -1] = contexts.take(prefix - first, 0), found.word[rows].read()
        weights = None
        if backoff is not None:
            self._pieces[rows.start] = self._space.store(ids.flatten())
            weights = backoff[rows].read()
        probability = found.probability[rows].read()
        if found.kept < len(found.word):
            kept = probability >= 0
            ids, probability = ids[kept], probability[kept]
            weights = None if weights is None else weights[kept]
        return self._ids.take(ids), log_of(probability, found.log10), weights

    def tasks(
        self, found: Estimate, backoff: Column | None, size: int
    ) -> Iterator[Callable[[], Rows]]:
        """Tasks of up to `size` rows, for any thread. All must end before the next order's."""
        if self._pieces:
            pieces, self._pieces = self._pieces, {}
            self._below = self._space.column([pieces[k] for k in sorted(pieces)], np.int32)
            del pieces
        if self._last.any():
            self._last = rows_before(self._space, found.prefix, self._last)
        start, stop = self._last.tolist()
        for begin, end in ((0, start), (stop, len(found.word)), (start, stop)):
            for at in range(begin, end, size):
                yield partial(self._rows, found, backoff, slice(at, min(at + size, end)))
