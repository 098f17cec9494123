"""The CPU kernel, for either kind of tables. It takes NumPy arrays, and runs on all threads."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchkn.kernels import block
from torchkn.kernels.step import backoff_of, prefetch_step, step
from torchkn.runtime.arrays import (
    INT32_LIMIT,
    Array,
    Float32Rows,
    Float32s,
    Indices,
    Int32s,
    Int64Rows,
    Int64s,
)
from torchkn.runtime.compiler.intrinsics import f32, on_stack, row_as
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.memory import second_cache_bytes
from torchkn.runtime.threads import run_ranges
from torchkn.tables.descriptors import Sorted, Unigrams
from torchkn.tables.probe import THREAD_ROWS, read_rows
from torchkn.tables.probing import AnyTables, ProbingTables
from torchkn.tables.table import ORDER_LIMIT

if TYPE_CHECKING:
    from torchkn.tables.successors import Successors

_BLOCK = 2048  # tokens
_CACHED_SLOTS = 1 << 19  # a model with no more in its top order needs no long blocks
_AHEAD = 8  # how many steps the prefetching runs in front
u = np.uint64


def _scorer(tables: AnyTables) -> tuple[Any, int]:
    """(the compiled function, the tokens of a block).

    Staying long in one large table keeps its page-table entries in cache. So a block is as long
    as the second cache allows.
    """
    if isinstance(tables, ProbingTables):
        return block.score_probing, 2 * _BLOCK
    scorer = block.score_unpacked if tables.unpacked else block.score_sorted
    if tables.slots(tables.order) <= _CACHED_SLOTS:
        return scorer, _BLOCK
    return scorer, min(max(second_cache_bytes() // block.TOKEN_BYTES // _BLOCK, 1), 16) * _BLOCK


def score(tables: AnyTables, ids: Array, offsets: Array, bos: int) -> tuple[Array, Array]:
    scorer, size = _scorer(tables)
    if ids.dtype != np.int32:
        ids = ids.clip(0, INT32_LIMIT).astype(np.int32)
    text = block.Sentences(np.ascontiguousarray(ids), np.ascontiguousarray(offsets, np.int64), bos)
    found = np.empty(len(ids), np.float32), np.empty(len(ids), np.int32)
    run_ranges(
        lambda a, b: scorer(tables.descriptors, text, (a, b, size), block.scratch(size), *found),
        len(ids),
        THREAD_ROWS,
    )
    return found


@jit
def _advance(descriptors: Int64Rows, states: Int64Rows, ids: Int64s) -> None:
    last = row_as(Unigrams, descriptors, 0).words - 1
    for row in range(len(states)):
        soon = min(row + _AHEAD, len(states) - 1)
        prefetch_step(descriptors, states[soon], min(max(ids[soon], 0), last))
        step(descriptors, states[row], min(max(ids[row], 0), last))


def advance(tables: AnyTables, state: Array, ids: Array) -> Array:
    after, ids = state.copy(), np.ascontiguousarray(ids, np.int64)
    run_ranges(
        lambda a, b: _advance(tables.descriptors, after[a:b], ids[a:b]), len(ids), THREAD_ROWS
    )
    return after


@jit
def _fill_from_successors(
    descriptors: Int64Rows,
    successors: tuple[Float32s, Indices, Int32s, Float32s],
    states: Int64Rows,
    rows: Float32Rows,
) -> None:
    """Each row starts as the unigrams, and each order's successors overwrite those below."""
    unigrams, starts, words, logprobs = successors
    depth, longer = states.shape[1], on_stack(ORDER_LIMIT, f32)  # the longer contexts' backoffs
    for index in range(len(states)):
        longer[depth] = 0
        for k in range(depth - 1, -1, -1):
            longer[k] = longer[k + 1] + backoff_of(descriptors, k, states[index, k])
        row, backoff, first = rows[index], longer[0], 0
        for word in range(len(unigrams)):
            row[word] = unigrams[word] + backoff
        for k in range(depth):
            slot, backoff = states[index, k], longer[k + 1]
            slots = row_as(Sorted, descriptors, k).slots if k else len(unigrams)
            if 0 <= slot < slots:
                for at in range(u(starts[first + slot]), u(starts[first + slot + 1])):
                    row[np.uint32(words[at])] = logprobs[at] + backoff
            first += slots


@jit
def _fill_by_steps(descriptors: Int64Rows, states: Int64Rows, rows: Float32Rows) -> None:
    words, trial = rows.shape[1], on_stack(ORDER_LIMIT)
    for row in range(len(states)):
        for word in range(words):
            prefetch_step(descriptors, states[row], min(word + _AHEAD, words - 1))
            for k in range(states.shape[1]):
                trial[k] = states[row, k]
            rows[row, word] = step(descriptors, trial, word)[0]


def next_logprobs(
    tables: AnyTables, successors: "Successors[Array] | None", state: Array, rows: Array
) -> None:
    """Fill `rows`. KenLM's tables cannot list a context's successors, so every word is tried."""

    def fill(start: int, stop: int) -> None:
        some = np.ascontiguousarray(state[start:stop]), rows[start:stop]
        if successors is None:
            _fill_by_steps(tables.descriptors, *some)
        else:
            _fill_from_successors(tables.descriptors, successors[:4], *some)

    run_ranges(fill, len(state), 1 if successors is None else (1 << 20) // tables.words + 1)


@jit
def are_states(descriptors: Int64Rows, states: Int64Rows) -> bool:
    """Whether all the slots of each row hold n-grams of these tables that end in one word."""
    words, read = row_as(Unigrams, descriptors, 0).words, on_stack(3)
    for row in range(len(states) * (states.shape[1] > 0)):
        word = states[row, 0]
        if not -1 <= word < words:
            return False
        for k in range(1, states.shape[1]):
            if states[row, k] != -1:
                read[0] = states[row, k]
                read_rows(descriptors[k:], read[:1], read[1:2], read[2:])
                if read[1] < 0 or (word >= 0 and read[1] % words != word):
                    return False
    return True
