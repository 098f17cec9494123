"""The CPU kernel for KenLM's probing tables. As in `numba_kernel`, a block of tokens goes through
one order at a time, behind a run of prefetches."""

import numpy as np

from torchkn.kernels import numpy_kernel
from torchkn.kernels.block import MARKS, STAGGER, Block, merge, open_block
from torchkn.kernels.step import prefetch_step, step
from torchkn.runtime.arrays import Array
from torchkn.runtime.intrinsics import i64, load_i64, ones, prefetch, stack_words, trailing_zeros
from torchkn.runtime.jit import inline, jit
from torchkn.runtime.threads import run_ranges
from torchkn.tables.probe import THREAD_ROWS, Spec, spec_of
from torchkn.tables.probing import (
    SIGN,
    ProbingTables,
    extend_key,
    find_slot,
    home_slot,
    kenlm_id,
    natural,
    stored_values,
)

_BLOCK = 4096
_AHEAD = 48
_WINDOW = 4  # slots that are compared at once
u = np.uint64


@inline
def _list_probes(
    spec: Spec, size: int, block: Block, keys: Array, to: Array, homes: Array, firsts: Array
) -> int:
    """`block.slots` holds the first word of each token's match, which starts its successor's."""
    count, wanted = 0, i64(block.wanted.ctypes.data)
    for base in range(0, size, MARKS):
        marks = ones(wanted + base)
        while marks:
            i = base + trailing_zeros(marks)
            keys[u(i)] = key = extend_key(keys[u(i)], block.slots[u(i - 1)])
            to[u(count)], firsts[u(i)] = i, block.slots[u(i - 1)]
            homes[u(count)] = home_slot(spec, key)
            count, marks = count + 1, marks & (marks - 1)
    return count


@inline
def _probe(
    spec: Spec, count: int, block: Block, keys: Array, to: Array, homes: Array, firsts: Array
) -> None:
    """Each pass compares a window of slots for every search, and keeps those that must go on."""
    stride, passes = spec.lanes, 0
    while count:
        for k in range(count, count + _AHEAD):
            homes[u(k)] = 0
        going, passes = 0, passes + 1
        for k in range(-_AHEAD, count):
            soon = spec.address + homes[u(k + _AHEAD)] * stride
            prefetch(soon)
            prefetch(soon + (_WINDOW - 1) * stride + 7)
            if k < 0:
                continue
            i, slot = u(to[u(k)]), homes[u(k)]
            key, equal, empty = keys[i], 0, False
            if slot + _WINDOW >= spec.slots or passes > 8:  # it may wrap round, or is very long
                slot = find_slot(spec, key, slot)
                equal, empty, slot = int(slot >= 0), True, max(slot, 0)
            else:
                for lane in range(_WINDOW):
                    stored = load_i64(spec.address + (slot + lane) * stride)
                    equal, empty = equal | i64(stored == key) << lane, empty | (stored == 0)
                equal *= key != 0
            block.values[i] = stored_values(spec, slot + (trailing_zeros(equal | 16) & 3))
            block.slots[i] = firsts[i] | i64(equal != 0) - 1
            to[u(going)], homes[u(going)] = i, slot + _WINDOW
            going += (equal == 0) & (not empty)
        count = going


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
    top, opening = unigrams.entries, load_i64(unigrams.address + 8 * bos) >> 32 if bos >= 0 else 0
    room = min(end - begin, _BLOCK) + top + STAGGER
    wide, narrow = np.empty((5, room), np.int64), np.empty((3, room), np.int32)
    flags, total = np.empty((4, room), np.uint8), np.empty(room, np.float32)
    keys, slots, values, homes, firsts = wide[0], wide[1], wide[2], wide[3], wide[4]
    to, matched, extends = narrow[0], flags[0], flags[3]
    block = Block(narrow[1], flags[1], flags[2], slots, values, narrow[2], total, matched)
    for start in range(begin, end, _BLOCK):
        low = max(start - top + 1, 0)  # a block scores a few tokens again, for their context
        size = min(start + _BLOCK, end) - low + 1
        open_block(unigrams, ids, offsets, low, size, bos, block)
        for i in range(size):
            keys[u(i)] = kenlm_id(unigrams, block.word[u(i)])
            slots[u(i)], extends[u(i)] = kenlm_id(unigrams, slots[u(i)]), 1
        for n in range(1, top + 1):
            merge(size, opening if n == 1 else 0, block)
            if n == top:
                break
            for i in range(size):
                block.wanted[u(i)] &= extends[u(i)]
            spec = spec_of(plan, n + 1)
            count = _list_probes(spec, size, block, keys, to, homes, firsts)
            if count == 0:
                break
            _probe(spec, count, block, keys, to, homes, firsts)
            for i in range(size):
                extends[u(i)], values[u(i)] = values[u(i)] & SIGN == 0, natural(values[u(i)])
        for i in range(start - low + 1, size):
            logprob[u(low + i - 1)], order[u(low + i - 1)] = total[u(i)], matched[u(i)]


def score(tables: ProbingTables, ids: Array, offsets: Array, bos: int) -> tuple[Array, Array]:
    if not score_range.pays(numpy_kernel.seconds(len(ids))):
        return numpy_kernel.score(tables, ids, offsets, bos)
    logprob, order = np.empty(len(ids), np.float32), np.empty(len(ids), np.int32)
    run_ranges(
        lambda begin, end: score_range(tables.plan, ids, offsets, bos, begin, end, logprob, order),
        len(ids),
        THREAD_ROWS,
    )
    return logprob, order


@jit
def _advance(plan: int, state: Array, ids: Array, after: Array) -> None:
    for row in range(len(state)):
        word = min(max(ids[row], 0), spec_of(plan, 1).slots - 1)
        step(plan, i64(state[row].ctypes.data), word, i64(after[row].ctypes.data))


def advance(tables: ProbingTables, state: Array, ids: Array) -> Array:
    _advance(tables.plan, state, ids, after := np.empty_like(state))
    return after


@jit
def _fill_rows(plan: int, state: Array, rows: Array) -> None:
    words, unused = rows.shape[1], stack_words()
    for row in range(len(state)):
        own = i64(state[row].ctypes.data)
        for word in range(words):
            prefetch_step(plan, own, min(word + 8, words - 1))
            rows[row, word] = step(plan, own, word, unused)[0]


def next_logprobs(tables: ProbingTables, state: Array) -> Array:
    """The tables cannot list a context's successors, so every word is looked up."""
    rows = np.empty((len(state), tables.words), np.float32)
    run_ranges(lambda a, b: _fill_rows(tables.plan, state[a:b], rows[a:b]), len(state), 1)
    return rows
