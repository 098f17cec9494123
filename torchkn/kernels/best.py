"""The likeliest words after a state, from each context's successors in order of probability.

A word is scored by the longest context that it follows. So the best words come from merging the
state's lists, and leaving out of each list the words that a longer context has.
"""

import numpy as np

from torchkn.kernels import numba_kernel
from torchkn.kernels.step import backoff_of, step
from torchkn.runtime.arrays import (
    Array,
    Float32Rows,
    Float32s,
    Indices,
    Int32s,
    Int64Rows,
    Int64s,
    index_type,
)
from torchkn.runtime.columns.sort import sort_keys
from torchkn.runtime.compiler.intrinsics import f32, on_stack
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.threads import run_ranges
from torchkn.tables.entries import entries_at, scan, words_of
from torchkn.tables.successors import Successors
from torchkn.tables.table import ORDER_LIMIT, Tables

_ROUNDING = 1e-5  # of a log-probability that was read from an ARPA file
_THREAD_WORDS = 1 << 13


def ranked(index: Successors[Array]) -> Successors[Array]:
    """With each context's successors best first. The unigrams come before them, as context 0."""
    size = len(index.unigrams)
    logprobs = np.concatenate([index.unigrams, index.logprobs[:-1]], dtype=np.float32)
    words = np.concatenate([np.arange(size), index.words[:-1]], dtype=np.int32)
    starts = np.append(0, index.starts.astype(np.int64) + size)
    keys = np.repeat(np.arange(len(starts) - 1) << 32, np.diff(starts))
    bits = logprobs.view(np.uint32)
    keys |= np.where(bits >> 31, bits, ~bits >> 1)  # which rises as the value falls
    order = sort_keys(keys)[1]
    firsts = 0, *(first + 1 for first in index.firsts)
    starts = starts.astype(index_type(len(words)))
    return Successors(
        index.unigrams, starts, words[order], logprobs[order], firsts, (size, *index.widest)
    )


def is_interpolated(tables: Tables[Array]) -> bool:
    """Whether each n-gram is at least as likely as backing off would make it."""
    for n in range(2, tables.order + 1):
        for block in scan(tables, n):
            ids = words_of(tables, n, block)[:, 1:].ravel()
            lower = numba_kernel.score(tables, ids, np.arange(0, len(ids) + 1, n - 1), -1)[0]
            backoff = entries_at(tables, n - 1, block.prefix).backoff
            if (block.logprob + _ROUNDING < lower[n - 2 :: n - 1] + backoff).any():
                return False
    return True


@jit
def _merge(
    descriptors: Int64Rows,
    index: tuple[Indices, Int32s, Float32s, Int64s],
    states: Int64Rows,
    best: Float32Rows,
    chosen: Int64Rows,
) -> None:
    """List n has the successors of the last n words."""
    (starts, words, logprobs, firsts), depth = index, states.shape[1]
    at, stop, trial = on_stack(ORDER_LIMIT), on_stack(ORDER_LIMIT), on_stack(ORDER_LIMIT)
    longer = on_stack(ORDER_LIMIT, f32)  # the longer contexts' backoffs
    for row in range(len(states)):
        longer[depth], found = 0, 0
        for n in range(depth, -1, -1):
            slot = states[row, n - 1] if n else 0
            known = 0 <= slot < firsts[n + 1] - firsts[n]
            context = firsts[n] + slot if known else 0
            at[n], stop[n] = starts[context], starts[context + known]
            if n:
                longer[n - 1] = longer[n] + backoff_of(descriptors, n - 1, slot)
        while found < best.shape[1]:
            lead, most = -1, f32(0)
            for n in range(depth, -1, -1):
                if at[n] < stop[n] and (lead < 0 or logprobs[at[n]] + longer[n] > most):
                    lead, most = n, logprobs[at[n]] + longer[n]
            if lead < 0:
                break
            word = np.int64(words[at[lead]])
            at[lead] += 1
            for k in range(depth):
                trial[k] = states[row, k]
            if step(descriptors, trial, word)[1] == lead + 1:
                best[row, found], chosen[row, found], found = most, word, found + 1


def best_words(
    tables: Tables[Array], index: Successors[Array], state: Array, k: int
) -> tuple[Array, Array]:
    """[B, k] log-probabilities and ids, for any backoff model. `index` is `ranked`."""
    lists = *index[1:4], np.array([*index.firsts, len(index.starts) - 1], np.int64)
    best, chosen = (
        np.full((len(state), k), -np.inf, np.float32),
        np.zeros((len(state), k), np.int64),
    )
    run_ranges(
        lambda a, b: _merge(tables.descriptors, lists, state[a:b], best[a:b], chosen[a:b]),
        len(state),
        _THREAD_WORDS // k + 1,
    )
    return best, chosen
