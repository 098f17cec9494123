"""`array_kernel` on NumPy arrays, for jobs that end before compiled code would pay."""

from typing import Any

import numpy as np

from torchkn.kernels import array_kernel
from torchkn.kernels.array_kernel import Found, ProbingSearch, Search, SortedSearch
from torchkn.runtime.arrays import Array, sentence_starts
from torchkn.tables import numpy_probe
from torchkn.tables.probing import AnyTables, ProbingTables

_TOKENS = 1 << 15  # at a time, so that the arrays stay in the processor's cache


def seconds(tokens: int) -> float:
    """Roughly how long scoring takes."""
    return 3e-4 + 1.5e-7 * tokens


def _found(slots: Array, values: Array) -> Found:
    return Found(slots >= 0, slots, (values[:, 0], values[:, 1]))


def _search(tables: AnyTables) -> Search:
    higher: Any = tables.higher

    def unigrams(word: Array) -> tuple[Array, Array]:
        values = tables.unigrams.view(np.int64).take(word).view(np.float32)
        return values[::2], values[1::2]

    def in_probing(n: int, keys: Array, wanted: Array) -> Found:
        return _found(*higher[n - 2].look_up(keys, wanted))

    def in_sorted(n: int, context: Array, word: Array, wanted: Array) -> Found:
        return _found(*numpy_probe.look_up(higher[n - 2], context * tables.words + word, wanted))

    def backoffs(n: int, slots: Array) -> Array:
        if n == 1:
            return np.where(slots >= 0, unigrams(slots)[1], 0)
        return numpy_probe.read_slots(higher[n - 2], slots)[1][:, 1]

    if isinstance(tables, ProbingTables):
        return ProbingSearch(np, tables.order, unigrams, in_probing, tables.wide_ids)
    return SortedSearch(np, tables.order, unigrams, in_sorted, backoffs)


def score(tables: AnyTables, ids: Array, offsets: Array, bos: int) -> tuple[Array, Array]:
    """The contract of `dispatch`, for either kind of tables."""
    search, before = _search(tables), tables.order - 1
    word = np.concatenate([np.zeros(before, np.int64), ids.clip(0, tables.words - 1)])
    first = np.concatenate([np.zeros(before, np.bool_), sentence_starts(ids, offsets)])
    logprob, matched = np.empty(len(ids), np.float32), np.empty(len(ids), np.int32)
    for start in range(0, len(ids), _TOKENS):
        own, given = slice(start, start + _TOKENS), slice(start, start + _TOKENS + before)
        logprob[own], matched[own] = array_kernel.score(search, word[given], first[given], bos)
    return logprob, matched


def step(
    tables: AnyTables, state: tuple[int, ...], word: int
) -> tuple[float, int, tuple[int, ...]]:
    """(natural log-probability, matched length, next state) of one word."""
    given = _search(tables), list(np.array(state)[: tables.order - 1, None]), np.array([word])
    logprob, matched = array_kernel.step(*given)
    after = tuple(int(column[0]) for column in array_kernel.advance(*given))
    return float(logprob[0]), int(np.sum(matched)), after
