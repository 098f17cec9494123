"""The backoff rule for one word after one state, in compiled code.

    p(w | h) = the probability stored for h w, if the model has that n-gram,
               or else backoff(h) * p(w | h without its first word)

A state is order - 1 int64 values. Value k stands for the last k + 1 words, and is -1 if those
words can change no later score; so equal states have equal futures. In torchkn's tables it is
their slot. In KenLM's it is the id of their first word, above their backoff's bits.
"""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.compiler.intrinsics import as_float, f32, load_i64, prefetch_near, row_as
from torchkn.runtime.compiler.jit import inline, subroutine
from torchkn.tables.descriptors import Probing, Sorted, Unigrams
from torchkn.tables.probe import find, home_line, values_at
from torchkn.tables.probing import (
    SIGN,
    AnyTables,
    ProbingTables,
    extend_key,
    find_slot,
    home_slot,
    kenlm_id,
    natural,
    stored_values,
)

_LOW = 0xFFFFFFFF
u = np.uint64


def start_state(tables: AnyTables, word: int) -> list[int]:
    """The state after one word that has nothing before it, or after none if that is -1."""
    backoff = int(tables.unigrams.view(np.uint32)[2 * word + 1]) if word >= 0 else 0
    own = int(tables.ids[word]) << 32 | backoff if isinstance(tables, ProbingTables) else word
    return [own if backoff else -1, *[-1] * tables.order][: tables.order - 1]


@inline
def backoff_of(descriptors: Array, k: int, context: int) -> float:
    """The backoff of a state's value k. It is 0 if that stands for nothing."""
    unigrams, values = row_as(Unigrams, descriptors, 0), 0
    if unigrams.kenlm_ids:
        values = max(context, 0) << 32
    elif k:
        values = values_at(row_as(Sorted, descriptors, k), context)
    elif 0 <= context < unigrams.words:
        values = load_i64(unigrams.address + 8 * context)
    return as_float(values >> 32)


@inline
def prefetch_step(descriptors: Array, state: Array, word: int) -> None:
    """Start fetching all that `step` may read. Every order's place is known at once."""
    unigrams = row_as(Unigrams, descriptors, 0)
    key = kenlm_id(unigrams, word) if unigrams.kenlm_ids else 0
    for k in range(unigrams.order - 1):
        context = state[u(k)]
        if context < 0:
            break
        if unigrams.kenlm_ids:
            table, key = row_as(Probing, descriptors, k + 1), extend_key(key, context >> 32)
            prefetch_near(table.address + home_slot(table, key) * table.stride)
        else:
            key = context * unigrams.words + word
            prefetch_near(home_line(row_as(Sorted, descriptors, k + 1), key))


@subroutine
def step(descriptors: Array, state: Array, word: int) -> tuple[float, int]:
    """(the word's natural log-probability, its matched length). The state moves past the word."""
    prefetch_step(descriptors, state, word)
    unigrams = row_as(Unigrams, descriptors, 0)
    probing, values = unigrams.kenlm_ids != 0, load_i64(unigrams.address + 8 * word)
    key = kenlm_id(unigrams, word) if probing else 0
    match = key << 32 | (values >> 32) & _LOW if probing else word  # as a state would hold it
    logprob, matched, extends = as_float(values), 1, True
    for k in range(unigrams.order - 1):
        context, state[u(k)] = state[u(k)], match if values >> 32 else -1
        match, values, extends = -1, 0, extends & (context >= 0)
        if extends and probing:
            table, key = row_as(Probing, descriptors, k + 1), extend_key(key, context >> 32)
            slot = find_slot(table, key, home_slot(table, key))
            if slot >= 0:
                stored = stored_values(table, slot)
                values, extends = natural(stored), stored & SIGN == 0
                match = context & ~_LOW | (values >> 32) & _LOW
        elif extends:
            match, values = find(
                row_as(Sorted, descriptors, k + 1), context * unigrams.words + word
            )
        if match >= 0:
            logprob, matched = as_float(values), k + 2
        elif context >= 0:
            logprob, extends = logprob + backoff_of(descriptors, k, context), False
    return f32(logprob), matched
