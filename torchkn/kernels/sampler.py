"""Drawing whole sentences from a backoff model on the CPU, without filling a row for each word.

From the longest context, either draw one of its successors, or back off and draw again from the
shorter context until the word is not among those successors. That is the backoff rule exactly.
"""

from typing import NamedTuple

import numpy as np

from torchkn.kernels.step import step
from torchkn.runtime.arrays import (
    Array,
    Float32s,
    Float64s,
    Indices,
    Int32Rows,
    Int32s,
    Int64Rows,
    Int64s,
    UInt64s,
)
from torchkn.runtime.compiler.intrinsics import i64, row_as
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.runtime.threads import run_ranges
from torchkn.tables.descriptors import Sorted
from torchkn.tables.probe import find
from torchkn.tables.successors import Successors

_TRIES = 1 << 20  # draws for one word; only a damaged model reaches this
u = np.uint64


@jit
def _accumulate(starts: Indices, logprobs: Float32s, sums: Float32s) -> None:
    for context in range(len(starts) - 1):
        total = 0.0
        for at in range(starts[context], starts[context + 1]):
            total += np.exp(np.float64(logprobs[at]))
            sums[at] = total


@inline
def _uniform(seed: Array) -> float:
    """SplitMix64."""
    seed[0] += u(0x9E3779B97F4A7C15)
    z = (seed[0] ^ (seed[0] >> u(30))) * u(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u(27))) * u(0x94D049BB133111EB)
    return float((z ^ (z >> u(31))) >> u(11)) * 2.0**-53


@inline
def _first_above(sums: Array, low: int, high: int, value: float) -> int:
    high -= 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if sums[middle] > value else (middle + 1, high)
    return low


class _Model(NamedTuple):
    """The fields of `Successors`, with running sums of probabilities in place of their logs."""

    descriptors: Int64Rows
    unigrams: Float64s
    starts: Indices
    words: Int32s
    sums: Float32s
    firsts: Int64s
    eos: int


@inline
def _successor(model: _Model, context: int, value: float) -> int:
    """The successor that a uniform `value` falls on, or -1 if it falls on backing off."""
    low, high = i64(model.starts[context]), i64(model.starts[context + 1])
    if high > low and value < model.sums[high - 1]:
        return int(model.words[_first_above(model.sums, low, high, value)])
    return -1


@inline
def _first_context_with(model: _Model, state: Array, level: int, word: int) -> int:
    """The first column from `level` on whose context has the word as a successor, or -1."""
    for k in range(level, len(state)):
        key = state[k] * len(model.unigrams) + word
        if state[k] >= 0 and find(row_as(Sorted, model.descriptors, k + 1), key)[0] >= 0:
            return k
    return -1


@inline
def _draw(model: _Model, state: Array, seed: Array) -> int:
    unigrams, word, level = model.unigrams, 0, len(state)  # longer contexts have backed off
    for _ in range(_TRIES):
        value = _uniform(seed)
        if level == 0:
            word = _first_above(unigrams, 0, len(unigrams), value * unigrams[-1])
        else:
            slot = state[level - 1]
            drawn = -1 if slot < 0 else _successor(model, model.firsts[level - 1] + slot, value)
            if drawn < 0:
                level -= 1
                continue
            word = drawn
        level = _first_context_with(model, state, level, word)
        if level < 0:
            break
    return word


@jit
def _sample(model: _Model, states: Int64Rows, seeds: UInt64s, ids: Int32Rows) -> None:
    for row in range(len(ids)):
        for column in range(ids.shape[1]):
            ids[row, column] = word = _draw(model, states[row], seeds[row : row + 1])
            if word == model.eos:
                break
            step(model.descriptors, states[row], word)


class Sampler:
    def __init__(self, descriptors: Array, successors: Successors[Array], eos: int) -> None:
        unigrams, starts, words, logprobs, firsts, _ = successors
        _accumulate(starts, logprobs, sums := np.empty_like(logprobs))
        unigrams, first = np.cumsum(np.exp(unigrams, dtype=np.float64)), np.array(firsts, np.int64)
        self._model = _Model(descriptors, unigrams, starts, words, sums, first, eos)

    def __call__(self, state: Array, seeds: Array, length: int) -> Array:
        """[B, length] ids that go on from valid states, padded with `</s>`."""
        ids, states = np.full((len(state), length), self._model.eos, np.int32), state.copy()
        run_ranges(
            lambda a, b: _sample(self._model, states[a:b], seeds[a:b], ids[a:b]), len(ids), 64
        )
        return ids
