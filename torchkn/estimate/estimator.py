"""The estimator that all smoothers share: from f(w|h) to probabilities and backoff weights.

What a context keeps back is gamma = 1 - sum f. Then, with h' the context less its first word:

    interpolated   p(w|h) = f(w|h) + gamma p(w|h')
    backoff        p(w|h) = f(w|h) if seen, else p(w|h') gamma / (1 - sum over seen x of p(x|h'))

Both end as a probability for each n-gram and a weight for each context.
"""

from typing import Any, NamedTuple

import numpy as np

from torchkn.estimate import expected
from torchkn.estimate.smoothing.method import SRILM_NOTHING, TALLIED, Rows
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.runtime.arrays import LN10, Array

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


class Order(NamedTuple):
    """Some n-grams of one length, with all the others that share their contexts."""

    contexts: Contexts
    count: Any  # whole numbers, or opened distributions
    keep: Any  # an n-gram outside this mask leaves its mass to gamma, and is backed off to
    lower: Any  # p(w|h'); uniform for unigrams
    words: int
    total: Any = None  # each context's N, if some of its n-grams are not here
    boost: Any = None  # what each f is multiplied by, before its context is normalised again


def tally(count: Array) -> Array:
    """n_i: how many of the counts are i. For distributions, that is an expected number."""
    if not expected.is_expected(count):
        return np.bincount(np.minimum(count, TALLIED), minlength=TALLIED + 1)
    chances = expected.opened(count)[:, :-1]
    sums = np.rint(chances * 2**24).sum(0) / 2**24  # exact, so the blocks do not matter
    return np.pad(sums, (1, TALLIED - len(sums)))


def shares(recipe: Recipe, parameters: Any, order: Order) -> tuple[Any, Any]:
    """(f for each n-gram, kept or not; N for each context)."""
    contexts, count, seen = order.contexts, order.count, recipe.method.seen
    total = contexts.sum(expected.mean(count))
    if order.total is not None:
        total = contexts.where(order.total > total, order.total, total)
    different = contexts.spread(contexts.sum(expected.occurs(count)))
    rows = Rows(count, contexts.spread(total + (total == 0)), different, order.words)
    if count.ndim == 1:
        return seen(rows, parameters), total
    # Past the counts that a method tells apart, f is linear in c.
    *small, first, second = (
        seen(rows._replace(c=np.int64(c)), parameters) for c in range(1, count.shape[1] + 1)
    )
    beyond = count[:, -1] - count[:, -2] * (len(small) + 1)
    large = count[:, -2] * first + beyond * (second - first)
    return large + sum(count[:, c] * each for c, each in enumerate(small)), total


def smooth(
    recipe: Recipe, parameters: Any, order: Order, unigrams: bool = False
) -> tuple[Any, Any]:
    """(p for each n-gram, the weight of each context). Unigrams are always interpolated."""
    contexts, _, keep, lower, _, _, boost = order
    where, (seen, total) = contexts.where, shares(recipe, parameters, order)
    if recipe.reserve is not None:
        return _as_in_srilm(recipe, order, seen, total, unigrams)
    seen = seen * keep
    if (fixed := recipe.method.fixed_backoff) is not None:
        return where(keep, seen, fixed * lower), where(total > 0, fixed, 1.0)
    gamma = 1 - contexts.sum(seen)
    if (spent := gamma < NOTHING).any():  # nothing is left for new words: use N + 1 for N
        shrink = where(spent, total / (total + 1), 1.0)
        seen, gamma = seen * contexts.spread(shrink), 1 - (1 - gamma) * shrink
    if boost is not None:
        boosted = contexts.sum(seen := seen * boost)
        if unigrams:  # unknown words keep their probability
            seen = seen * ((1 - gamma) / boosted)
        else:
            seen, gamma = seen / contexts.spread(gamma + boosted), gamma / (gamma + boosted)
    if unigrams or not recipe.backoff:
        return seen + contexts.spread(gamma) * lower, gamma
    return _backing_off(order, seen, gamma, NOTHING)


def _backing_off(order: Order, seen: Any, gamma: Any, nothing: float) -> tuple[Any, Any]:
    (contexts, _, keep, lower, words), where = order[:5], order.contexts.where
    unseen = 1 - contexts.sum(lower * keep)
    if (full := (unseen < nothing) | (contexts.sum(keep) >= words)).any():
        seen = seen / contexts.spread(where(full, 1 - gamma, 1.0))  # every word was seen
    weight = where(full, 1.0, gamma / where(full, 1.0, unseen))
    return where(keep, seen, contexts.spread(weight) * lower), weight


def _rounded(*factors: Array) -> Array:
    """Their product, through float32 log10 as in SRILM, whose pruning decides ties by rounding."""
    logs = sum(np.log10(each.clip(1e-99)).astype(np.float32) for each in factors)
    return np.exp(logs * np.float64(LN10))


def _as_in_srilm(
    recipe: Recipe, order: Order, seen: Array, total: Array, unigrams: bool
) -> tuple[Array, Array]:
    """What is cut off adds nothing to the interpolation, so even that is normalised again."""
    (contexts, count, keep, lower, words), most = order[:5], 1 - (recipe.reserve or -np.inf)
    keep, lacking = keep & (count > recipe.prune[0]), contexts.sum(count > 0) < words
    gamma = 0 if recipe.backoff else 1 - contexts.sum(seen * (count > 0))
    spent = contexts.sum(seen := seen * keep)
    if not recipe.backoff:  # a context that would be left with too little is not interpolated
        gamma *= ~lacking | (spent + gamma * contexts.sum(lower * keep) <= most)
        seen += contexts.spread(gamma) * (_rounded(lower) if unigrams else lower) * keep
    if (over := lacking & (spent > most)).any():  # N grows until enough is left
        seen *= contexts.spread(np.where(over, total / np.ceil(total * spent / most).clip(1), 1))
    left = 1 - contexts.sum(seen := _rounded(seen))
    left *= left >= SRILM_NOTHING
    if unigrams:  # the rest goes to the words that have nothing, or else to all
        takers = (lower > 0) & (~keep | (keep.sum() == words))
        return _rounded(seen + left * takers / takers.sum()), left
    seen, weight = _backing_off(order._replace(keep=keep), seen, left, SRILM_NOTHING)
    return np.where(keep, _rounded(seen), _rounded(contexts.spread(weight), lower)), weight


def uniform(predicted: Array) -> tuple[Array, int]:
    """From a [V] mask of the words that can be predicted: (order 0's distribution, V)."""
    words = int(predicted.sum())
    return predicted / words, words
