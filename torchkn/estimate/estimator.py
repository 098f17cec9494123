"""The estimator that all smoothers share: from f(w|h) to probabilities and backoff weights.

What a context keeps back is gamma = 1 - sum f. Then, with h' the context less its first word:

    interpolated   p(w|h) = f(w|h) + gamma p(w|h')
    backoff        p(w|h) = f(w|h) if seen, else p(w|h') gamma / (1 - sum over seen x of p(x|h'))

Both end as a probability for each n-gram and a weight for each context.
"""

from typing import Any

import numpy as np

from torchkn.estimate.smoothing.method import TALLIED, Rows
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.runtime.arrays import Array

NOTHING = 1e-11


class Contexts:
    """Which of `size` contexts each n-gram belongs to."""

    where: Any = staticmethod(np.where)

    def __init__(self, index: Any, size: int) -> None:
        self.index, self.size = index, size

    def sum(self, values: Any) -> Any:
        return np.bincount(self.index, values, self.size).astype(np.float64, copy=False)

    def spread(self, values: Any) -> Any:
        return values.take(self.index)


def tally(count: Array) -> Array:
    """n_i: how many of the counts are i."""
    return np.bincount(np.minimum(count, TALLIED), minlength=TALLIED + 1)


def smooth(
    recipe: Recipe,
    parameters: Any,
    contexts: Contexts,
    count: Any,
    keep: Any,
    lower: Any,
    words: int,
    unigrams: bool = False,
) -> tuple[Any, Any]:
    """(p for each n-gram, the weight of each context).

    `lower` is p(w|h'). An n-gram outside the mask `keep` leaves its whole mass to gamma, and
    gets what backing off gives. Unigrams are always interpolated, with a uniform `lower`.
    """
    where, total = contexts.where, contexts.sum(count)
    rows = Rows(count, contexts.spread(total), contexts.spread(contexts.sum(count > 0)), words)
    seen = recipe.method.seen(rows, parameters) * keep
    if (fixed := recipe.method.fixed_backoff) is not None:
        return where(keep, seen, fixed * lower), where(total > 0, fixed, 1.0)
    gamma = 1 - contexts.sum(seen)
    if (spent := gamma < NOTHING).any():  # nothing is left for new words: use N + 1 for N
        shrink = where(spent, total / (total + 1), 1.0)
        seen, gamma = seen * contexts.spread(shrink), 1 - (1 - gamma) * shrink
    if unigrams or not recipe.backoff:
        return seen + contexts.spread(gamma) * lower, gamma
    unseen = 1 - contexts.sum(lower * keep)
    if (full := (unseen < NOTHING) | (contexts.sum(keep) >= words)).any():
        seen = seen / contexts.spread(where(full, 1 - gamma, 1.0))  # every word was seen
    weight = where(full, 1.0, gamma / where(full, 1.0, unseen))
    return where(keep, seen, contexts.spread(weight) * lower), weight


def uniform(predicted: Array) -> tuple[Array, int]:
    """From a [V] mask of the words that can be predicted: (order 0's distribution, V)."""
    words = int(predicted.sum())
    return predicted / words, words
