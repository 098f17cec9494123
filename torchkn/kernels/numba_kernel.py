"""The CPU kernel: NumPy arrays in and out, threaded, and independent of PyTorch.

Scoring is bound by memory latency. So a block of tokens goes through one order at a time: its
keys are probed behind a run of prefetches, and the hits mark the tokens to probe in the next order.
"""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.intrinsics import (
    as_float,
    float_bits,
    load_i64,
    ones,
    prefetch,
    trailing_zeros,
)
from torchkn.runtime.jit import inline, jit
from torchkn.runtime.threads import run_ranges
from torchkn.tables.probe import (
    AHEAD,
    BLOCK,
    THREAD_ROWS,
    Spec,
    find,
    home_line,
    probe,
    spec_of,
    values_at,
)
from torchkn.tables.successors import Successors
from torchkn.tables.table import Tables

# Staying long in one large table keeps its page-table entries in cache.
_LONG_BLOCK, _CACHED_SLOTS = 1 << 15, 1 << 19
_MARKS = 64  # read at a time, so the last few lie past a block's end
_STAGGER = _MARKS + 104  # rows that start at the same place in a page would share cache sets
u = np.uint64


@inline
def _first_sentence_from(offsets: Array, position: int) -> int:
    low, high = 0, len(offsets)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if offsets[middle] < position else (low, middle)
    return low


class _Block(NamedTuple):
    """How each token stands after the last order. Row 0 closes a sentence before the first."""

    word: Array
    closes: Array  # 1 if it ends a sentence
    wanted: Array  # 1 if its n-gram is to be probed
    slots: Array  # what the probe found
    values: Array
    carried: Array  # the bits of its context's backoff
    total: Array
    matched: Array


@inline
def _open(
    spec: Spec, ids: Array, offsets: Array, low: int, size: int, bos: int, block: _Block
) -> None:
    """Start a block at token `low`, and look up its unigrams."""
    word, closes, wanted, slots, values, carried, _, matched = block
    word[0] = carried[0] = 0
    for i in range(1, size):
        word[u(i)] = min(max(ids[u(low + i - 1)], 0), spec.slots - 1)
    for i in range(size):
        slots[u(i)], values[u(i)] = word[u(i)], load_i64(spec.address + 8 * word[u(i)])
    for i in range(size + _MARKS):
        wanted[u(i)], closes[u(i)], matched[u(i)] = (i > 0) & (i < size), 0, 0
    closes[0], slots[0] = 1, max(bos, 0)
    for sentence in range(_first_sentence_from(offsets, low + 1), len(offsets)):
        if not low < offsets[sentence] < low + size - 1:
            break
        closes[offsets[sentence] - low], slots[offsets[sentence] - low] = 1, max(bos, 0)


@inline
def _merge(size: int, opening: int, block: _Block) -> None:
    """Take in an order's results, and mark the tokens that the next order may match.

    A hit replaces its token's score, and its backoff goes to the next token; a sentence's first
    token gets `opening` instead. Masks stand in for branches, so that both loops are vectorised.
    """
    _, closes, wanted, slots, values, carried, total, matched = block
    for k in range(size):
        i = u(k)
        hit, found, before = (wanted[i] != 0) & (slots[i] >= 0), values[i], float_bits(total[i])
        missed, closed = np.int32(hit - 1), np.int32(-np.int32(closes[i]))
        total[i] = as_float(before & missed | found & ~missed)
        carried[i + u(1)] = found >> 32 & ~missed & ~closed | opening & closed
        wanted[i] = hit
    for k in range(size):
        i = u(k)
        total[i] += as_float(carried[i])
        matched[i] += wanted[i]
        wanted[i] &= carried[i] != 0


@inline
def _list_probes(words: int, size: int, block: _Block, keys: Array, to: Array) -> int:
    count, wanted = 0, np.int64(block.wanted.ctypes.data)
    for base in range(0, size, _MARKS):
        marks = ones(wanted + base)
        while marks:
            i = base + trailing_zeros(marks)
            keys[u(count)], to[u(count)] = block.slots[u(i - 1)] * words + block.word[u(i)], i
            count, marks = count + 1, marks & (marks - 1)
    return count


@jit
def score_range(
    plan: int,
    ids: Array,
    offsets: Array,
    bos: int,
    begin: int,
    end: int,
    logprob: Array,
    order: Array,
) -> None:
    unigrams = spec_of(plan, 1)
    top, words = unigrams.entries, unigrams.slots
    opening = load_i64(unigrams.address + 8 * bos) >> 32 if bos >= 0 else 0
    step = _LONG_BLOCK if spec_of(plan, top).slots > _CACHED_SLOTS else BLOCK
    room = min(end - begin, step) + top + _STAGGER
    wide, narrow = np.empty((3, room), np.int64), np.empty((3, room), np.int32)
    flags, total = np.empty((3, room), np.uint8), np.empty(room, np.float32)
    keys, slots, values, to, matched = wide[0], wide[1], wide[2], narrow[0], flags[0]
    block = _Block(narrow[1], flags[1], flags[2], slots, values, narrow[2], total, matched)
    for start in range(begin, end, step):
        low = max(start - top + 1, 0)  # a block scores a few tokens again, for their context
        size = min(start + step, end) - low + 1
        _open(unigrams, ids, offsets, low, size, bos, block)
        for n in range(1, top + 1):
            _merge(size, opening if n == 1 else 0, block)
            count = _list_probes(words, size, block, keys, to) if n < top else 0
            if count == 0:
                break
            probe(spec_of(plan, n + 1), count, keys, to, slots, values)
        for i in range(start - low + 1, size):
            logprob[u(low + i - 1)], order[u(low + i - 1)] = total[u(i)], matched[u(i)]


def score(
    tables: Tables[Array], ids: Array, offsets: Array, bos: int, threaded: bool = True
) -> tuple[Array, Array]:
    logprob, order = np.empty(len(ids), np.float32), np.empty(len(ids), np.int32)
    run_ranges(
        lambda begin, end: score_range(tables.plan, ids, offsets, bos, begin, end, logprob, order),
        len(ids),
        THREAD_ROWS if threaded else len(ids) + 1,
    )
    return logprob, order


@jit
def _advance(plan: int, state: Array, ids: Array, after: Array) -> None:
    words = spec_of(plan, 1).slots
    for row in range(len(state)):
        word = min(max(ids[row], 0), words - 1)
        for k in range(state.shape[1]):
            slot, values = -1, 0
            if k == 0:
                slot, values = word, values_at(plan, 1, word)
            elif state[row, k - 1] >= 0:
                spec, soon = spec_of(plan, k + 1), min(row + AHEAD // 4, len(state) - 1)
                prefetch(home_line(spec, state[soon, k - 1] * words + ids[soon]))
                slot, values = find(spec, state[row, k - 1] * words + word)
            after[row, k] = slot if values >> 32 else -1


def advance(tables: Tables[Array], state: Array, ids: Array) -> Array:
    after = np.empty_like(state)
    run_ranges(
        lambda a, b: _advance(tables.plan, state[a:b], ids[a:b], after[a:b]), len(ids), THREAD_ROWS
    )
    return after


@jit
def _fill_rows(
    plan: int,
    unigrams: Array,
    starts: Array,
    words: Array,
    logprobs: Array,
    state: Array,
    rows: Array,
) -> None:
    depth = state.shape[1]
    longer = np.zeros(depth + 1, np.float32)  # the backoffs of the contexts longer than each
    for index in range(len(state)):
        for k in range(depth - 1, -1, -1):
            longer[k] = longer[k + 1] + as_float(values_at(plan, k + 1, state[index, k]) >> 32)
        row, backoff, first = rows[index], longer[0], 0
        for word in range(len(unigrams)):
            row[word] = unigrams[word] + backoff
        for k in range(depth):
            slot, slots, backoff = state[index, k], spec_of(plan, k + 1).slots, longer[k + 1]
            if 0 <= slot < slots:
                for at in range(u(starts[first + slot]), u(starts[first + slot + 1])):
                    row[np.uint32(words[at])] = logprobs[at] + backoff
            first += slots


def next_logprobs(
    tables: Tables[Array], successors: Successors[Array], state: Array, rows: Array
) -> None:
    """Fills `rows`, which the caller allocates."""
    run_ranges(
        lambda a, b: _fill_rows(tables.plan, *successors[:4], state[a:b], rows[a:b]),
        len(state),
        (1 << 20) // tables.words + 1,
    )
