"""Drawing whole sentences from a backoff model on the CPU, without filling a row for each word.

From the longest context, either draw one of its successors, or back off and draw again from the
shorter context until the word is not among those successors. That is the backoff rule exactly.
"""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.jit import inline, jit
from torchkn.runtime.threads import run_ranges
from torchkn.tables.probe import find, spec_of, values_at
from torchkn.tables.successors import Successors
from torchkn.tables.table import Tables

_TRIES = 1 << 20  # draws for one word; only a damaged model reaches this
u = np.uint64


@jit
def _accumulate(starts: Array, logprobs: Array, sums: Array) -> None:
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


@inline
def _successor(index: tuple[Array, ...], context: int, value: float) -> int:
    """The successor that a uniform `value` falls on, or -1 if it falls on backing off."""
    _, starts, words, sums = index
    low, high = np.int64(starts[context]), np.int64(starts[context + 1])
    if high > low and value < sums[high - 1]:
        return int(words[_first_above(sums, low, high, value)])
    return -1


@inline
def _first_context_with(plan: int, state: Array, level: int, word: int) -> int:
    """The first column from `level` on whose context has the word as a successor, or -1."""
    for k in range(level, len(state)):
        key = state[k] * spec_of(plan, 1).slots + word
        if state[k] >= 0 and find(spec_of(plan, k + 2), key)[0] >= 0:
            return k
    return -1


@inline
def _draw(plan: int, index: tuple[Array, ...], firsts: Array, state: Array, seed: Array) -> int:
    unigrams, word, level = index[0], 0, len(state)  # longer contexts than `level` have backed off
    for _ in range(_TRIES):
        value = _uniform(seed)
        if level == 0:
            word = _first_above(unigrams, 0, len(unigrams), value * unigrams[-1])
        else:
            slot = state[level - 1]
            drawn = -1 if slot < 0 else _successor(index, firsts[level - 1] + slot, value)
            if drawn < 0:
                level -= 1
                continue
            word = drawn
        level = _first_context_with(plan, state, level, word)
        if level < 0:
            break
    return word


@jit
def _sample(
    plan: int,
    index: tuple[Array, ...],
    firsts: Array,
    start: Array,
    eos: int,
    seeds: Array,
    ids: Array,
) -> None:
    size = len(index[0])
    for row in range(len(ids)):
        state, seed = start[row].copy(), seeds[row : row + 1]
        for step in range(ids.shape[1]):
            ids[row, step] = word = _draw(plan, index, firsts, state, seed)
            if word == eos:
                break
            for k in range(len(state) - 1, -1, -1):
                slot, values = -1, 0
                if k == 0:
                    slot, values = word, values_at(plan, 1, word)
                elif state[k - 1] >= 0:
                    slot, values = find(spec_of(plan, k + 1), state[k - 1] * size + word)
                state[k] = slot if values >> 32 else -1


class Sampler:
    def __init__(self, tables: Tables[Array], successors: Successors[Array]) -> None:
        sums = np.empty_like(successors.logprobs)
        _accumulate(successors.starts, successors.logprobs, sums)
        unigram_sums = np.cumsum(np.exp(successors.unigrams, dtype=np.float64))
        self._tables, self._firsts = tables, np.array(successors.firsts, np.int64)
        self._index = unigram_sums, successors.starts, successors.words, sums

    def __call__(self, state: Array, eos: int, seeds: Array, length: int) -> Array:
        """[B, length] ids that go on from valid states, padded with `eos`."""
        ids = np.full((len(state), length), eos, np.int32)
        plan, index, firsts = self._tables.plan, self._index, self._firsts
        run_ranges(
            lambda a, b: _sample(plan, index, firsts, state[a:b], eos, seeds[a:b], ids[a:b]),
            len(ids),
            64,
        )
        return ids
