"""`Gated`'s probability of given words, in compiled code. It spends nothing on unseen patterns or
idle hidden units, and embeddings come already multiplied by their weights."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchkn.models.skip.weights import Gated
from torchkn.runtime.arrays import Array, aligned
from torchkn.runtime.intrinsics import as_float, float_bits, prefetch_near
from torchkn.runtime.jit import inline, jit, reordered

_INPUTS, _SHARES = Gated.INPUTS, Gated.SHARES
_VECTOR = 32
f = np.float32


class Gate(NamedTuple):
    first: Array  # [inputs + (order - 1) * embeddings + 1, hidden], the bias last
    second: Array  # [hidden + 1, outputs], likewise
    word_rows: Array
    word_class: Array
    word_share: Array
    flat: Array
    described: Array
    shares: Array
    bounds: Array  # [2, P + 1]: each pattern's rows in `described` and in `shares`


def fold(
    values: Mapping[str, Array], back: int, described: Array, shares: Array, bounds: Array
) -> Gate:
    projected = [values["embeddings"] @ part for part in np.split(values["words.weight"], back)]
    first = np.vstack([values["counts.weight"], *projected, values["hidden.bias"]])
    second = np.vstack([values["output.weight"], values["output.bias"]])
    # Whole, aligned vectors. The added outputs get no weight; there is at least one.
    second = np.pad(second, [(0, 0), (0, _VECTOR - second.shape[1] % _VECTOR)])
    second[-1, len(values["output.bias"]) :] = -1e4
    first, second = aligned(first), aligned(second)
    words = (values[name] for name in ("word.rows", "word.class", "word.share", "flat"))
    return Gate._make([first, second, *words, described, shares, bounds])


@reordered
def _weighted_rows(matrix: Array, rows: Array, scales: Array, count: int, out: Array) -> None:
    """The last row of `matrix`, plus `count` scaled ones, four at a time."""
    for k in range(count, count + 3):
        rows[k], scales[k] = 0, 0
    for j in range(len(out)):
        out[j] = matrix[len(matrix) - 1, j]
    for k in range(0, count, 4):
        a, b, c, d = matrix[rows[k]], matrix[rows[k + 1]], matrix[rows[k + 2]], matrix[rows[k + 3]]
        w, x, y, z = scales[k], scales[k + 1], scales[k + 2], scales[k + 3]
        for j in range(len(out)):
            out[j] += (w * a[j] + x * b[j]) + (y * c[j] + z * d[j])


@inline
def _sortable(bits: int) -> np.int32:
    """A float's bits as an integer of the same order, whose maximum vectorises; and back again."""
    return np.int32(bits ^ (np.int32(bits) >> 31 & 0x7FFFFFFF))


@reordered
def _exponentiate(logits: Array) -> float:
    """Replace each x by exp(x - the largest), in a form that vectorises. Returns their sum."""
    top = np.int32(-(2**31))
    for j in range(len(logits)):
        top = max(top, _sortable(float_bits(logits[j])))
    largest, total = as_float(_sortable(top)), f(0)
    for j in range(len(logits)):
        x = max(logits[j] - largest, f(-80))
        power = np.int32(x * f(1.442695041) - f(0.5))
        r = x - f(power) * f(0.6931471806)
        tail = f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720))
        series = f(1) + r * (f(1) + r * (f(1 / 2) + r * (f(1 / 6) + r * tail)))
        logits[j] = series * as_float((power + 127) << 23)
    for j in range(len(logits)):
        total += logits[j]
    return float(total)


@inline
def _fetch(gate: Gate, found: Array, t: int, own: Array) -> None:
    """Put token t's rows of `described` and `shares` in `own`, and start to read them."""
    for part, matrix in enumerate((gate.described, gate.shares)):
        for p in range(found.shape[1]):
            row = gate.bounds[part, p] + np.int64(found[part, p, t])
            own[part, p] = row = min(row, gate.bounds[part, p + 1] - 1)
            prefetch_near(np.int64(matrix.ctypes.data) + row * matrix.strides[0])


@jit
def probabilities(
    gate: Gate, words: Array, ids: Array, found: Array, begin: int, end: int, out: Array
) -> None:
    """`found` is `PatternTables.find`'s rows."""
    patterns, back, hidden = found.shape[1], len(words), gate.first.shape[1]
    embeddings = (len(gate.first) - 1 - patterns * _INPUTS) // back
    room = max(patterns * _INPUTS + 2 * back, hidden) + 4
    rows, scales = np.empty(room, np.int64), np.empty(room, f)
    own, soon = np.empty((2, patterns), np.int64), np.empty((2, patterns), np.int64)
    units, logits = np.empty(hidden, f), np.empty(gate.second.shape[1], f)
    if begin < end:
        _fetch(gate, found, begin, soon)
    for t in range(begin, end):
        count, own, soon = 0, soon, own
        _fetch(gate, found, min(t + 1, end - 1), soon)
        for p in range(patterns):
            for k in range(_INPUTS):
                rows[count], scales[count] = p * _INPUTS + k, gate.described[own[0, p], k]
                count += scales[count] != 0
        for j in range(back):
            for row in gate.word_rows[words[j, t]]:
                rows[count], scales[count] = patterns * _INPUTS + j * embeddings + row, 1
                count += 1
        _weighted_rows(gate.first, rows, scales, count, units)
        count = 0
        for j in range(hidden):
            rows[count], scales[count] = j, units[j]
            count += units[j] > 0
        _weighted_rows(gate.second, rows, scales, count, logits)
        for p in range(patterns):
            for k in range(_SHARES):
                logits[p * _SHARES + k] -= f(1e4) * (gate.described[own[0, p], _INPUTS + k] == 0)
        total, word, flat = _exponentiate(logits), ids[t], patterns * _SHARES
        mass = logits[flat] * gate.flat[word]
        mass += logits[flat + 1 + gate.word_class[word]] * gate.word_share[word]
        for p in range(patterns):
            for k in range(_SHARES):
                mass += (
                    logits[p * _SHARES + k]
                    * gate.described[own[0, p], _INPUTS + k]
                    * gate.shares[own[1, p], k]
                )
        out[t] = mass / total
