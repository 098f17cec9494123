"""The suffix automaton of a corpus's sentences (Blumer et al., 1985), in linear time and memory.

A state stands for the n-grams that end at the same places in the corpus: its longest one, and
that one's suffixes down to one word more than its link's longest.
"""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Int32Rows, Int32s
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.runtime.threads import slices

LENGTH, LINK, _FIRST_EDGE, VISITS = range(4)  # of a state; VISITS counts sentences that start so
SOURCE, WORD, TARGET, _NEXT_EDGE = range(4)  # of an edge
_SLICE_TOKENS = 1 << 12


class Automaton(NamedTuple):
    states: Int32Rows  # [S, 4]; 0 is the empty context
    edges: Int32Rows  # [E, 4]


@inline
def _cell(index: Array, edges: Array, state: int, word: int) -> int:
    """Where the hash index has this edge, or would have it."""
    mask = len(index) - 1
    cell = (((state << 31 ^ word) * 0x2545F4914F6CDD1D) >> 30) & mask
    while index[cell] and (edges[index[cell], SOURCE], edges[index[cell], WORD]) != (state, word):
        cell = (cell + 1) & mask
    return cell


@inline
def _connect(
    graph: Automaton, index: Array, cell: int, edge: int, arc: tuple[int, int, int]
) -> None:
    (states, edges), (state, word, target) = graph, arc
    edges[edge, SOURCE], edges[edge, WORD], edges[edge, TARGET] = state, word, target
    edges[edge, _NEXT_EDGE], states[state, _FIRST_EDGE] = states[state, _FIRST_EDGE], edge
    index[cell] = edge


@inline
def _split(graph: Automaton, index: Array, arc: tuple[int, int, int], new: int, count: int) -> int:
    """Move the n-grams of `old` that `state` leads to into `new`. Returns the count of edges."""
    (states, edges), (state, word, old) = graph, arc
    states[new, LENGTH] = states[state, LENGTH] + 1
    states[new, LINK] = states[old, LINK]
    states[old, LINK] = new
    copied = states[old, _FIRST_EDGE]
    while copied:
        its = edges[copied, WORD]
        _connect(
            graph, index, _cell(index, edges, new, its), count, (new, its, edges[copied, TARGET])
        )
        copied, count = edges[copied, _NEXT_EDGE], count + 1
    while state >= 0:
        edge = index[_cell(index, edges, state, word)]
        if edges[edge, TARGET] != old:
            break
        edges[edge, TARGET] = new
        state = states[state, LINK]
    return count


@inline
def _extend(
    graph: Automaton, index: Array, state: int, word: int, new: int, count: int
) -> tuple[int, int]:
    """Add the state `new`, for `state` and then `word`. Returns the counts of states and edges."""
    states, edges = graph
    states[new, LENGTH] = states[state, LENGTH] + 1
    while state >= 0:
        cell = _cell(index, edges, state, word)
        if index[cell]:
            old = edges[index[cell], TARGET]
            whole = states[old, LENGTH] == states[state, LENGTH] + 1
            states[new, LINK] = old if whole else new + 1
            if whole:
                break
            return new + 2, _split(graph, index, (state, word, old), new + 1, count)
        _connect(graph, index, cell, count, (state, word, new))
        state, count = states[state, LINK], count + 1
    return new + 1, count


@jit
def _open(graph: Automaton, index: Int32s, opening: int) -> None:
    _connect(graph, index, _cell(index, graph.edges, 0, opening), 1, (0, opening, 1))


@jit
def _build(
    stream: Int32s, eos: int, graph: Automaton, index: Int32s, reached: tuple[int, int, int]
) -> tuple[int, int, int]:
    """`reached` is (the count of states, the count of edges, the last word's state)."""
    states, edges = graph
    size, count, last = reached
    for word in stream:
        edge = index[_cell(index, edges, last, word)]
        # If an earlier sentence started the same way, nothing splits, as nothing precedes <s>.
        after = edges[edge, TARGET] if edge else size
        if not edge:
            size, count = _extend(graph, index, last, word, size, count)
        states[after, VISITS] += 1
        last = 1 if word == eos else after
    return size, count, last


def build_automaton(stream: Array, eos: int, opening: int) -> Automaton:
    """`opening` is a word of its own for `<s>`. State 1 is the one after it."""
    size = len(stream) + 2
    graph = Automaton(np.zeros((2 * size, 4), np.int32), np.zeros((3 * size, 4), np.int32))
    index = np.zeros(1 << (7 * size // 2).bit_length(), np.int32)
    graph.states[0, LINK], graph.states[1, LENGTH] = -1, 1
    _open(graph, index, opening)
    reached = 2, 2, 1  # edge 0 stands for none
    for start, stop in slices(1, len(stream), _SLICE_TOKENS):
        reached = _build(stream[start:stop], eos, graph, index, reached)
    states, edges, _ = reached
    return Automaton(graph.states[:states], graph.edges[2:edges])
