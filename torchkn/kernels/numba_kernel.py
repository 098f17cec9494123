"""The CPU kernel: NumPy arrays in and out, threaded, and independent of PyTorch.

Scoring is bound by memory latency. So a block of tokens goes through one order at a time: its
keys are probed behind a run of prefetches, and the hits mark the tokens to probe in the next order.
"""

import numpy as np

from torchkn.kernels import numpy_kernel
from torchkn.kernels.block import MARKS, STAGGER, Block, merge, open_block
from torchkn.runtime.arrays import Array
from torchkn.runtime.intrinsics import (
    as_float,
    load_i64,
    ones,
    prefetch,
    trailing_zeros,
)
from torchkn.runtime.jit import inline, jit
from torchkn.runtime.memory import second_cache_bytes
from torchkn.runtime.threads import run_ranges
from torchkn.tables.probe import (
    AHEAD,
    BLOCK,
    THREAD_ROWS,
    find,
    home_line,
    probe,
    spec_of,
    values_at,
)
from torchkn.tables.successors import Successors
from torchkn.tables.table import Tables

_CACHED_SLOTS = 1 << 19  # a model with no more in its top order needs no long blocks
_SCRATCH_BYTES = 43  # for each token of a block
u = np.uint64


@inline
def _list_probes(words: int, size: int, block: Block, keys: Array, to: Array) -> int:
    count, wanted = 0, np.int64(block.wanted.ctypes.data)
    for base in range(0, size, MARKS):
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
    step: int,
    logprob: Array,
    order: Array,
) -> None:
    unigrams = spec_of(plan, 1)
    top, words = unigrams.entries, unigrams.slots
    opening = load_i64(unigrams.address + 8 * bos) >> 32 if bos >= 0 else 0
    room = min(end - begin, step) + top + STAGGER
    wide, narrow = np.empty((3, room), np.int64), np.empty((3, room), np.int32)
    flags, total = np.empty((3, room), np.uint8), np.empty(room, np.float32)
    keys, slots, values, to, matched = wide[0], wide[1], wide[2], narrow[0], flags[0]
    block = Block(narrow[1], flags[1], flags[2], slots, values, narrow[2], total, matched)
    for start in range(begin, end, step):
        low = max(start - top + 1, 0)  # a block scores a few tokens again, for their context
        size = min(start + step, end) - low + 1
        open_block(unigrams, ids, offsets, low, size, bos, block)
        for n in range(1, top + 1):
            merge(size, opening if n == 1 else 0, block)
            count = _list_probes(words, size, block, keys, to) if n < top else 0
            if count == 0:
                break
            probe(spec_of(plan, n + 1), count, keys, to, slots, values)
        for i in range(start - low + 1, size):
            logprob[u(low + i - 1)], order[u(low + i - 1)] = total[u(i)], matched[u(i)]


def _block_size(tables: Tables[Array]) -> int:
    """Staying long in one large table keeps its page-table entries in cache. So a block is as long
    as the second cache allows."""
    if not tables.higher or tables.higher[-1].layout.slots <= _CACHED_SLOTS:
        return BLOCK
    return min(max(second_cache_bytes() // _SCRATCH_BYTES // BLOCK, 1), 16) * BLOCK


def score(tables: Tables[Array], ids: Array, offsets: Array, bos: int) -> tuple[Array, Array]:
    if not score_range.pays(numpy_kernel.seconds(len(ids))):
        return numpy_kernel.score(tables, ids, offsets, bos)
    logprob, order = np.empty(len(ids), np.float32), np.empty(len(ids), np.int32)
    step = _block_size(tables)
    run_ranges(
        lambda a, b: score_range(tables.plan, ids, offsets, bos, a, b, step, logprob, order),
        len(ids),
        THREAD_ROWS,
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
