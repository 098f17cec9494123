"""Counts that are known only as distributions, because the text has fractional weights.

As in Zhang and Chiang (2014), a line of weight 2.3 occurs twice for certain, and once more with
the chance 0.3. A count's distribution is R + 2 float32 values: the chances of 1 to R, the chance
of more, and the sum of c p(c) over those larger counts. A column holds them as one opaque item.
"""

from typing import Any

import numpy as np

from torchkn.runtime.arrays import Array, Float64Rows, Float64s, Indices
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.runtime.compiler.jit import jit


def dtype_for(distinct: int) -> np.dtype[Any]:
    """The type of a distribution that tells the counts up to `distinct` apart."""
    return np.dtype(f"V{4 * (distinct + 2)}")


def is_expected(counts: Column | Array) -> bool:
    return counts.dtype.kind == "V"


def opened(counts: Array) -> Array:
    """Integers as they are, or distributions as float64 [M, R + 2]."""
    if not is_expected(counts):
        return counts
    return counts.view(np.float32).reshape(len(counts), counts.itemsize // 4).astype(np.float64)


def mean(counts: Any) -> Any:
    """The expected value of each of some opened counts, in an array or a tensor."""
    if counts.ndim == 1:
        return counts
    return counts[:, -1] + sum(counts[:, c - 1] * c for c in range(1, counts.shape[1] - 1))


def occurs(counts: Any) -> Any:
    """The chance that each opened count is not 0."""
    return counts > 0 if counts.ndim == 1 else counts[:, :-1].sum(1)


def chance_of_any(counts: Array) -> Array:
    return np.minimum(occurs(opened(counts)), 1)


def or_else(first: Array, second: Array) -> Array:
    return np.where(occurs(opened(first)) > 0, first, second)


@jit
def _occur(rows: Indices, weights: Float64s, first: int, found: Float64Rows) -> None:
    """Add weights to the rows from `first` on. `found` has the chance of 0 as one more column."""
    last = found.shape[1] - 3
    for at in range(len(rows)):
        if first <= rows[at] < first + len(found):
            own, left = found[rows[at] - first], weights[at]
            while left > 0:
                if own[last + 1] == 1 and left >= 1:  # it is certain to be large already
                    own[last + 2], left = own[last + 2] + left, 0.0
                chance = min(left, 1.0)
                own[last + 2] += chance * (own[last + 1] + own[last] * (last + 1))
                own[last + 1] += chance * own[last]
                small = 0.0
                for count in range(last, 0, -1):
                    own[count] = own[count] * (1 - chance) + own[count - 1] * chance
                    small += own[count]
                own[0], left = own[0] * (1 - chance), left - chance
                own[last + 1] = 1.0 if small + own[0] == 0 else own[last + 1]


def plus(counts: Array, certain: Array) -> Array:
    """Distributions, each with so many more certain occurrences."""
    found = np.column_stack([1 - chance_of_any(counts), opened(counts)])
    _occur(np.arange(len(found)), certain.astype(np.float64), 0, found)
    return found[:, 1:].astype(np.float32).view(counts.dtype).ravel()


def _add_range(
    store: Store, rows: Column, weights: Column, span: range, dtype: np.dtype[Any], block: int
) -> tuple[Piece]:
    found = np.zeros((len(span), dtype.itemsize // 4 + 1))
    found[:, 0] = 1
    for some, own in zip(rows.blocks(block), weights.blocks(block), strict=True):
        _occur(some.read(), own.read(), span.start, found)
    return (store(found[:, 1:].astype(np.float32).view(dtype).ravel()),)


def add_up(
    space: Workspace, rows: Column, weights: Column, size: int, dtype: np.dtype[Any]
) -> Column:
    """The distribution of the count of each number below `size`, from its weights in `rows`.

    Rounding depends on the order of the weights, so each task reads all of them in order, and
    takes those of its own range.
    """
    most = space.room // (16 * space.threads * dtype.itemsize)
    step = max(min(most, size // space.threads), space.block)
    spans = (range(at, min(at + step, size)) for at in range(0, size, step))
    tasks = ((rows, weights, span, dtype, space.block) for span in spans)
    return space.columns(_add_range, tasks, dtype)[0]
