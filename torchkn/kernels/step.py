"""Scoring one word after one state, in torchkn's tables or in KenLM's.

A state is the address of order - 1 int64 values. Value k stands for the last k + 1 words, and is
-1 if those words can change no later score; so equal states have equal futures. In torchkn's
tables it is their slot. In KenLM's it is the id of their first word, above their backoff's bits.
"""

from typing import Any

import numpy as np

from torchkn.runtime.intrinsics import as_float, f32, load_i64, prefetch_near, store_i64
from torchkn.runtime.jit import inline, subroutine
from torchkn.tables.probe import find, home_line, spec_of, values_at
from torchkn.tables.probing import (
    PROBING,
    SIGN,
    ProbingTables,
    extend_key,
    find_slot,
    home_slot,
    kenlm_id,
    natural,
    stored_values,
)

_LOW = 0xFFFFFFFF


def start_state(tables: Any, word: int) -> list[int]:
    """The state after one word that has nothing before it, or after none if that is -1."""
    backoff = int(tables.unigrams.view(np.uint32)[2 * word + 1]) if word >= 0 else 0
    own = int(tables.ids[word]) << 32 | backoff if isinstance(tables, ProbingTables) else word
    return [own if backoff else -1, *[-1] * tables.order][: tables.order - 1]


@inline
def prefetch_step(plan: int, state: int, word: int) -> None:
    """Start fetching all that `step` may read. Every order's place is known at once."""
    unigrams = spec_of(plan, 1)
    key = kenlm_id(unigrams, word) if unigrams.bits == PROBING else 0
    for k in range(unigrams.entries - 1):
        context, spec = load_i64(state + 8 * k), spec_of(plan, k + 2)
        if context < 0:
            break
        if unigrams.bits == PROBING:
            key = extend_key(key, context >> 32)
            prefetch_near(spec.address + home_slot(spec, key) * spec.lanes)
        else:
            prefetch_near(home_line(spec, context * unigrams.slots + word))


@subroutine
def step(plan: int, state: int, word: int, after: int) -> tuple[float, int]:
    """(natural log-probability, matched length). `after` may be the same address as `state`."""
    prefetch_step(plan, state, word)
    unigrams = spec_of(plan, 1)
    probing, values = unigrams.bits == PROBING, load_i64(unigrams.address + 8 * word)
    key = kenlm_id(unigrams, word) if probing else 0
    own = key << 32 | (values >> 32) & _LOW if probing else word
    total, matched, going = as_float(values), 1, True
    for k in range(unigrams.entries - 1):
        context, spec = load_i64(state + 8 * k), spec_of(plan, k + 2)
        store_i64(after + 8 * k, own if values >> 32 else -1)
        own, values, going = -1, 0, going & (context >= 0)
        if going and probing:
            key = extend_key(key, context >> 32)
            slot = find_slot(spec, key, home_slot(spec, key))
            if slot >= 0:
                stored = stored_values(spec, slot)
                values, going = natural(stored), stored & SIGN == 0
                own = context & ~_LOW | (values >> 32) & _LOW
        elif going:
            own, values = find(spec, context * unigrams.slots + word)
        if own >= 0:
            total, matched = as_float(values), k + 2
        elif context >= 0:
            going = False
            total += as_float(context if probing else values_at(plan, k + 1, context) >> 32)
    return f32(total), matched
