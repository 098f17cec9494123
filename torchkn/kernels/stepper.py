"""A model as a compiled search sees it: three calls, `start`, `score` and `finish`.

The model may be one table of either kind, or a weighted combination of several. The search owns
the states. Each is an int64 array of `len(model.opening)` values, whose meaning is private.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchkn.kernels.step import start_state, step
from torchkn.runtime.arrays import Array, Float32Rows, Int32Rows, Int64Rows, Int64s
from torchkn.runtime.compiler.intrinsics import i64
from torchkn.runtime.compiler.jit import inline, subroutine
from torchkn.tables.descriptors import as_array
from torchkn.tables.probing import AnyTables

FLOOR = -300.0  # in place of the log of zero
_ROW, _COLUMN = range(2)
u = np.uint64


class Parts(NamedTuple):
    """K models over one vocabulary of V words, and how their scores are combined."""

    ids: Int32Rows  # [K, V]: each word's id in each part
    added: Float32Rows  # [K, V]: added to that part's log-probability of the word
    weights: Float32Rows  # [1, K]; or [V + 1, K], by the previous word and last for none
    linear: bool  # the weights are for probabilities; otherwise, for their logs


class Stepper(NamedTuple):
    """A state is the previous word, if the weights depend on it, and then each part's state."""

    parts: Parts
    descriptors: Int64Rows  # of each part's tables, one below the other
    places: Int64Rows  # [K, 2]: each part's first row there, and the first column of its state
    opening: Int64s  # the state at the start of a text
    eos_id: int  # -1 if the end of a text is not scored


def make_stepper(tables: Sequence[AnyTables], parts: Parts, bos_id: int, eos_id: int) -> Stepper:
    """Either marker may be -1, to go without it. The caller keeps the tables alive."""
    by_context = len(parts.weights) > 1
    rows = np.cumsum([0, *(each.order for each in tables)])
    columns = np.cumsum([by_context, *(each.order - 1 for each in tables)])
    opening = [bos_id] * by_context
    for own, ids in zip(tables, parts.ids, strict=True):
        opening += start_state(own, int(ids[bos_id]) if bos_id >= 0 else -1)
    return Stepper(
        parts,
        np.concatenate([as_array([]), *(each.descriptors for each in tables)]),
        np.column_stack([rows, columns])[:-1].astype(np.int64),
        np.array(opening or [-1], np.int64),
        eos_id if tables else -1,
    )


@inline
def start(model: Stepper, state: Array, context: bool) -> None:
    """Set a state to the start of a text. Without `context`, it does not even follow `<s>`."""
    for column in range(len(model.opening)):
        state[column] = model.opening[column] if context else -1


@subroutine
def score(model: Stepper, state: Array, word: int) -> float:
    """A word's natural log-probability. The state moves past the word."""
    (ids, added, weights, linear), total, previous = model.parts, 0.0, 0
    if len(weights) > 1:
        previous, state[0] = state[0], word
    for k in range(len(model.places)):
        tables, own = model.descriptors[model.places[k, _ROW] :], state[model.places[k, _COLUMN] :]
        logprob = max(step(tables, own, i64(ids[k, u(word)]))[0], FLOOR) + added[k, u(word)]
        total += weights[previous, k] * (math.exp(logprob) if linear else logprob)
    return max(math.log(total), FLOOR) if linear else total


@inline
def finish(model: Stepper, state: Array) -> float:
    """The log-probability that the text ends here."""
    return score(model, state, model.eos_id) if model.eos_id >= 0 else 0.0
