"""One word or one sentence at a time, with plain Python values in and out. Scores are log10."""

import numpy as np

from torchkn.kernels.numba_kernel import score_range
from torchkn.runtime.arrays import LN10, Array
from torchkn.runtime.intrinsics import as_float, prefetch_near, tuple_with
from torchkn.runtime.jit import brief
from torchkn.tables.probe import find, home_line, spec_of, values_at
from torchkn.text.lexicon import PADDING, find_edges, locate

Slots = tuple[int, ...]  # a state as in `dispatch`, of at least one column
_PADDING = len(PADDING)


@brief
def step(plan: int, state: Slots, word: int) -> tuple[float, int, Slots]:
    """(score, matched length, next state)."""
    unigrams = spec_of(plan, 1)
    words, top = unigrams.slots, unigrams.entries
    for k in range(top - 1):
        if state[k] >= 0:
            prefetch_near(home_line(spec_of(plan, k + 2), state[k] * words + word))
    values, slot, matched, after = values_at(plan, 1, word), word, 1, state
    total = as_float(values)
    for k in range(top - 1):
        after = tuple_with(after, k, slot if values >> 32 else -1)
        slot, values = -1, 0
        if state[k] >= 0:
            if matched == k + 1:
                slot, values = find(spec_of(plan, k + 2), state[k] * words + word)
            if slot >= 0:
                total, matched = as_float(values), k + 2
            else:
                total += as_float(values_at(plan, k + 1, state[k]) >> 32)
    return total / LN10, matched, after


@brief
def sentence(
    plan: int, entries: Array, spelling: Array, offsets: Array, data: bytes, bos: int, eos: int
) -> tuple[float, Array]:
    """The total of padded text, and rows of (score, matched length, id). -1 leaves a marker out."""
    text = np.frombuffer(data, np.uint8)
    address, edges = np.int64(text.ctypes.data), np.empty((2, len(text)), np.uint32)
    count = find_edges(text, len(text) - _PADDING + 1, False, edges[0], edges[1])[0] // 2
    size = count + (eos >= 0)
    ids, order, logprob = (
        np.full(size, eos, np.int32),
        np.empty(size, np.int32),
        np.empty(size, np.float32),
    )
    for k in range(count):
        start = np.int64(edges[0, 2 * k])
        ids[k] = max(
            locate(entries, spelling, offsets, address + start, edges[0, 2 * k + 1] - start)[0], 0
        )
    score_range(plan, ids, np.zeros(1, np.int64), bos, 0, size, logprob, order)
    rows, total = np.empty((3, size)), 0.0
    for k in range(size):
        rows[0, k], rows[1, k], rows[2, k] = logprob[k] / LN10, order[k], ids[k]
        total += rows[0, k]
    return total, rows
