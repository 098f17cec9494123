"""Scoring on the automaton, on the CPU. A context is (a state, how many of its words matched).

From there the links lead through every shorter context to the empty one.
"""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import (
    Float32s,
    Float64Rows,
    Float64s,
    Indices,
    Int32Rows,
    Int32s,
    Int64Rows,
    Int64s,
)
from torchkn.runtime.compiler.intrinsics import as_float
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.tables.descriptors import Sorted
from torchkn.tables.probe import find
from torchkn.tables.table import NEVER


class Graph(NamedTuple):
    edges: Sorted  # state * V + word -> (discounted probability, next state)
    states: Int32Rows  # [S, 4]: length, link, successors, the bits of log gamma
    roots: Int32s  # [V]: the state after each word alone, or 0
    unigrams: Float64s  # [V] probabilities
    discounts: Float64s  # entry n is the sum of log D_1 over orders 1 to n
    bos: int


@inline
def _usable(graph: Graph, state: int, matched: int) -> bool:
    return (0 < state < len(graph.states)) & (0 < matched < len(graph.discounts))


@inline
def _step(graph: Graph, state: int, matched: int) -> tuple[float, float, float, int, int]:
    """One state's part: (the weight of its stored probabilities, what each successor gets
    besides, the log of what is passed on, the next state, its length)."""
    length, link, degree, bits = graph.states[state]
    shorter = min(graph.states[link, 0], matched - 1) if 0 < link < len(graph.states) else 0
    shorter = max(shorter, 0)
    if degree <= 0:
        return 0.0, 0.0, 0.0, link, shorter
    whole = matched >= length
    log_gamma = np.float64(as_float(np.int64(bits))) if whole else 0.0
    top = min(matched + 1 - whole, len(graph.discounts) - 1)
    passed = graph.discounts[top] - graph.discounts[shorter + 1]
    even = np.exp(log_gamma) * -np.expm1(passed) / degree if passed else 0.0
    return 1.0 * whole, even, log_gamma + passed, link, shorter


@inline
def _follow(graph: Graph, state: int, matched: int, word: int) -> tuple[float, int, int]:
    """(the word's log-probability, the next state, the length that matched)."""
    size = len(graph.roots)
    word = min(max(word, 0), size - 1)
    missed, scale, total = 0.0, 1.0, 0.0  # log-backoff before the first match; from there on
    after, longest = graph.roots[word], 0
    while _usable(graph, state, matched):
        slot, values = find(graph.edges, state * size + word)
        own, even, passed, link, shorter = _step(graph, state, matched)
        if slot < 0:
            missed += passed
        else:
            if longest == 0:
                after, longest = values >> 32, matched
            total += scale * (own * as_float(values) + even)
            scale *= np.exp(passed)
        state, matched = link, shorter
    total += scale * graph.unigrams[word]
    return missed + (np.log(total) if total > 0 else NEVER), after, longest + 1


@inline
def _context(graph: Graph, word: int, state: int, matched: int) -> tuple[int, int]:
    return (1, 1) if word == graph.bos else (state, matched * (state > 0))


@jit
def score(
    graph: Graph, ids: Int64s, offsets: Int64s, bos: int, logprob: Float32s, order: Int32s
) -> None:
    for sentence in range(len(offsets) - 1):
        state, matched = bos, bos
        for at in range(max(offsets[sentence], 0), min(offsets[sentence + 1], len(ids))):
            logprob[at], state, matched = _follow(graph, state, matched, np.int64(ids[at]))
            order[at] = matched
            state, matched = _context(graph, ids[at], state, matched)


@jit
def advance(graph: Graph, states: Int64Rows, ids: Int64s, after: Int64Rows) -> None:
    for row in range(len(ids)):
        _, state, matched = _follow(graph, states[row, 0], states[row, 1], ids[row])
        after[row, 0], after[row, 1] = _context(graph, ids[row], state, matched)


@jit
def fill_rows(
    graph: Graph,
    starts: Indices,
    words: Int32s,
    shares: Float32s,
    states: Int64Rows,
    rows: Float64Rows,
) -> None:
    """float64 [B, V] probabilities, into zeros."""
    for index in range(len(states)):
        row, state, matched, scale = rows[index], states[index, 0], states[index, 1], 1.0
        while _usable(graph, state, matched):
            own, even, passed, link, shorter = _step(graph, state, matched)
            for at in range(starts[state], starts[state + 1]):
                row[words[at]] += scale * (own * shares[at] + even)
            state, matched, scale = link, shorter, scale * np.exp(passed)
        for word in range(len(row)):
            row[word] += scale * graph.unigrams[word]
