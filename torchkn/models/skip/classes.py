"""Word classes, by the exchange algorithm (Kneser and Ney, 1993).

Each word in turn moves to the class that most raises the likelihood of a class bigram model.
"""

import numpy as np

from torchkn.runtime.arrays import (
    Array,
    Float64s,
    Int32s,
    Int64Cubes,
    Int64Rows,
    Int64s,
    offsets_of,
)
from torchkn.runtime.columns.sort import group_keys
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.runtime.threads import slices

_PASSES = 5
_LEAST_COUNT = 5  # rarer words share the last class
_TABLED = 1 << 16


@inline
def _x_log_x(table: Array, x: int) -> float:
    return table[np.uint64(x)] if x < len(table) else x * np.log(x)


# For each word: where its neighbours start; they; their counts.
_Side = tuple[Int64s, Int64s, Int32s]


@inline
def _neighbours(side: tuple[Array, Array, Array], word: int, classes: Array, found: Array) -> int:
    """Count a word's neighbours by class. Returns how often it is its own neighbour."""
    starts, others, counts = side
    found[:], own = 0, 0
    for at in range(starts[word], starts[word + 1]):
        own += counts[at] * (others[at] == word)
        found[classes[others[at]]] += counts[at] * (others[at] != word)
    return own


@jit
def _exchange(
    words: Int64s,
    counts: Int64s,
    sides: tuple[_Side, _Side],
    table: Float64s,
    clusters: tuple[Int64s, Int64Cubes, Int64s],
    scratch: tuple[Int64Rows, Float64s],
) -> None:
    """`pairs[0, a, b]` counts class a before class b; `pairs[1]` is its transpose."""
    (classes, pairs, totals), (near, gain) = clusters, scratch
    size = len(totals)
    for word in words:
        own = 0
        for side in range(2):
            own = _neighbours(sides[side], word, classes, near[side])
        for sign in (-1, 1):
            c = classes[word]
            totals[c] += sign * counts[word]
            for side in range(2):
                pairs[side, c, c] += sign * own
                for k in range(size):
                    pairs[side, c, k] += sign * near[side, k]
                    pairs[1 - side, k, c] += sign * near[side, k]
            if sign == 1:
                break
            for c in range(size):
                same, after, before = pairs[0, c, c], near[0, c], near[1, c]
                gain[c] = _x_log_x(table, same + after + before + own) + _x_log_x(table, same)
                gain[c] -= _x_log_x(table, same + after) + _x_log_x(table, same + before)
                gain[c] -= 2 * (
                    _x_log_x(table, totals[c] + counts[word]) - _x_log_x(table, totals[c])
                )
            for side in range(2):
                for k in range(size):
                    for c in range(size if near[side, k] else 0):
                        pair = pairs[1 - side, k, c]
                        gain[c] += _x_log_x(table, pair + near[side, k]) - _x_log_x(table, pair)
            for c in range(size):
                classes[word] = c if c == 0 or gain[c] > gain[classes[word]] else classes[word]


def cluster(ids: Array, counts: Array, most: int) -> Array:
    """int32 [V] classes, numbered from 0, each with a word that occurs in the stream `ids`."""
    size, ranked = len(counts), np.argsort(-counts, kind="stable")
    classes = np.empty(size, np.int64)
    classes[ranked] = np.minimum(np.arange(size), most - 1)
    sides, before = [], np.roll(ids, 1)
    for first, second in ((before, ids), (ids, before)):
        keys, weights, _, _ = group_keys(np.multiply(first, size, dtype=np.int64) + second)
        sides.append((offsets_of(np.bincount(keys // size, minlength=size)), keys % size, weights))
    cells = classes[before] * most + classes[ids]
    pairs = np.bincount(cells, minlength=most * most).reshape(most, most)
    pairs, totals, x = np.array([pairs, pairs.T], order="C"), pairs.sum(0), np.arange(_TABLED)
    moving, table = ranked[counts[ranked] >= _LEAST_COUNT], x * np.log(x.clip(1, None))
    state, scratch = (classes, pairs, totals), (np.zeros((2, most), np.int64), np.zeros(most))
    for _ in range(_PASSES):
        for start, stop in slices(0, len(moving), 1):
            _exchange(moving[start:stop], counts, tuple(sides), table, state, scratch)
    return (np.cumsum(totals > 0) - 1).clip(0, None).astype(np.int32)[classes]
