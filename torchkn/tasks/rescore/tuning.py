"""Fitting weights by minimum-risk training (Smith and Eisner, 2006).

An error rate is a rugged step function of the weights. The expected number of errors, when each
hypothesis is drawn with the softmax of its total, is smooth, and its best weights carry over to
new text better.
"""

from collections.abc import Callable, Mapping

import numpy as np

from torchkn.runtime.arrays import Array, segment_sums
from torchkn.runtime.progress import progress
from torchkn.tasks.evaluate.metrics import Metric
from torchkn.tasks.rescore.features import FLOOR, Features
from torchkn.tasks.rescore.words import distinct

_STEPS, _RATE, _PENALTY = 150, 0.3, 0.3
_OUTLIER = 30  # times a column's usual difference; a hypothesis that is ruled out counts as that
_NGRAM_STEPS, _NGRAM_RATE, _FOLDS = 30, 0.1, 4
_NGRAM_PENALTIES = (np.inf, 1.0, 0.3, 0.1, 0.03)  # the earlier wins a tie


def _descend(gradient: Callable[[Array], Array], at: Array, steps: int, rate: float) -> Array:
    """Adam (Kingma and Ba, 2015), with a rate that falls to 0."""
    mean, square = np.zeros_like(at), np.zeros_like(at)
    for step in range(1, steps + 1):
        slope = gradient(at)
        mean, square = 0.8 * mean + 0.2 * slope, 0.95 * square + 0.05 * slope**2
        move = mean / (1 - 0.8**step) / (np.sqrt(square / (1 - 0.95**step)) + 1e-6)
        at = at - rate * (1 - step / (steps + 1)) * move
    return at


def _differences(features: Features, values: Array) -> Array:
    """From each utterance's highest value."""
    values = values.clip(FLOOR)
    found = values - np.repeat(values[features.best(values)], np.diff(features.offsets))
    usual = found[(found < -1e-9) & (found > -1e29)]
    return np.asarray(found.clip(_OUTLIER * usual.mean() if len(usual) else -1))


class Tuner:
    def __init__(self, features: Features, metric: Metric) -> None:
        self._features, self._metric, self._sizes = features, metric, np.diff(features.offsets)
        losses = self._centred(-metric.gains(features.offsets))
        self._losses = losses / (losses.std() or 1)
        self._sharpness = 1.0  # what the totals are multiplied by in the softmax

    def _centred(self, values: Array) -> Array:
        means = segment_sums(values, self._features.offsets) / self._sizes
        return np.asarray(values - np.repeat(means, self._sizes))

    def _slopes(self, logits: Array) -> Array:
        """[H] of the expected loss, for each hypothesis's logit."""
        shares = self._features.posteriors(logits)
        expected = segment_sums(shares * self._losses, self._features.offsets)
        return np.asarray(shares * (self._losses - np.repeat(expected, self._sizes)))

    def _merit(self, chosen: Array) -> float:
        return self._metric.sign * self._metric.of(chosen)

    def weights(self, start: Mapping[str, float], fixed: Mapping[str, float]) -> dict[str, float]:
        """Never worse on this list than `start`, in which a column that is not named has 0."""
        features, free = self._features, [n for n in self._features.columns if n not in fixed]
        start = {name: fixed.get(name, start.get(name, 0.0)) for name in features.columns}
        given = [features.totals(start), *(features.columns[name] for name in free)]
        table = np.array([self._centred(_differences(features, each)) for each in given])
        # The columns overlap much, so steps are taken along axes that do not.
        scale = np.sqrt((table**2).mean(1, keepdims=True))
        scale[scale < 1e-9] = np.inf
        variances, axes = np.linalg.eigh((table / scale) @ (table / scale).T / table.shape[1])
        axes = axes[:, variances > 1e-9] / np.sqrt(variances[variances > 1e-9]) / scale
        white = axes.T @ table

        with progress("tuning", _STEPS, " steps") as advance:

            def gradient(at: Array) -> Array:
                advance(1)
                return np.asarray(white @ self._slopes(at @ white) + 2 * _PENALTY * at)

            vector = axes @ _descend(gradient, np.zeros(len(white)), _STEPS, _RATE)
        # A first pass that is of no use gets a very small part, since its own weight stays 1.
        spread = (vector @ table).std()
        self._sharpness = max(vector[0], 1e-3 * spread / scale[0, 0]) or 1.0
        moves = zip(free, (vector[1:] / self._sharpness).tolist(), strict=True)
        found = start | {name: float(f"{start[name] + move:.4g}") + 0.0 for name, move in moves}
        return max(start, found, key=lambda each: self._merit(features.best(features.totals(each))))

    def ngram_weights(self, weights: Mapping[str, float]) -> dict[str, float]:
        """Discriminative weights of words and pairs (Roark and others, 2004), beside `weights`.

        Their L2 penalty is chosen by cross-validation. Each fold is a run of neighbours, because
        those share a speaker and a topic.
        """
        features, (names, rows, which) = self._features, self._features.words().ngrams()
        groups, size = features.groups(), len(names)
        keys, at = distinct(rows * size + which)
        (rows, which), counts = np.divmod(keys, size), np.bincount(at).astype(np.float64)
        # What all the hypotheses of an utterance have equally often decides nothing.
        shared = distinct(groups[rows] * size + which)[1]
        means = np.bincount(shared, counts)[shared] / self._sizes[groups[rows]]
        varies = np.bincount(shared, counts != means)[shared] > 0
        used, which = distinct(which[varies])
        rows, counts = rows[varies], counts[varies]
        logits = self._sharpness * features.totals(weights)
        if not len(used):
            return {}

        def added(at: Array) -> Array:
            return logits + np.bincount(rows, counts * at[which], len(logits))

        def fit(penalty: float, taken: Array) -> Array:
            def gradient(at: Array) -> Array:
                slopes = self._slopes(added(at)) * taken
                return np.bincount(which, counts * slopes[rows]) + 2 * penalty * at

            steps = _NGRAM_STEPS * (penalty < np.inf)
            return _descend(gradient, np.zeros(len(used)), steps, _NGRAM_RATE / penalty**0.5)

        folds = np.arange(len(self._sizes)) * _FOLDS // len(self._sizes)

        def held_out(penalty: float) -> float:
            chosen = [features.best(added(fit(penalty, folds[groups] != k))) for k in range(_FOLDS)]
            advance(1)
            return self._merit(np.choose(folds, chosen))

        with progress("cross-validating", len(_NGRAM_PENALTIES), " penalties") as advance:
            penalty = max(_NGRAM_PENALTIES, key=held_out)
        found = fit(penalty, np.ones(len(logits)))
        kept = np.abs(found) > 0.01
        values = (float(f"{each:.4g}") for each in (found[kept] / self._sharpness).tolist())
        return dict(zip(map(names.__getitem__, used[kept].tolist()), values, strict=True))
