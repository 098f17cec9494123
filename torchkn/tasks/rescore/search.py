"""Fitting the weights to a metric, by the cross-entropy method (Rubinstein, 1999).

An error rate is a rugged step function of the weights. The centre of a cloud of good weights
carries over to new text better than its single best point does.
"""

import numpy as np

from torchkn.runtime.arrays import Array, segment_sums
from torchkn.runtime.progress import progress
from torchkn.tasks.evaluate.metrics import Metric
from torchkn.tasks.rescore.features import Features

_ROUNDS, _DRAWS, _KEPT = 10, 400, 60


def _spread(values: Array, offsets: Array) -> float:
    """The typical distance from an utterance's mean."""
    sizes, values = np.diff(offsets), np.where(values > -1e29, values, np.nan)
    distance = np.abs(values - np.repeat(segment_sums(values, offsets) / sizes, sizes))
    distance = distance[distance > 1e-9]
    return float(distance.mean()) if len(distance) else 0.0


def tune(features: Features, metric: Metric, acoustic_scale: float, seed: int) -> Array:
    """Never worse on this list than its first pass. Only a bonus or penalty may be negative."""
    names, random = list(features.columns), np.random.default_rng(seed)
    start = np.array([acoustic_scale if name == "acoustic" else 0.0 for name in names])
    first = _spread(features.totals(start), features.offsets) or 1.0
    spreads = np.array([_spread(column, features.offsets) for column in features.columns.values()])
    scale = np.divide(first, spreads, out=np.zeros(len(names)), where=spreads > 0)
    least = np.array([-np.inf if name in ("words", "oov") else 0.0 for name in names])

    def merit(vector: Array) -> float:
        return metric.sign * metric.of(features.best(features.totals(vector)))

    centre, shape = start, np.diag(2 * scale)
    with progress("tuning", _ROUNDS * _DRAWS, " trials") as advance:
        for _ in range(_ROUNDS):
            drawn = np.maximum(centre + random.standard_normal((_DRAWS, len(shape))) @ shape, least)
            losses = []
            for vector in drawn:
                losses.append(-merit(vector))
                advance(1)
            kept = drawn[np.argsort(losses, kind="stable")[:_KEPT]]
            shape = (kept - centre) / np.sqrt(_KEPT)  # about the old centre, so that it can travel
            centre = kept.mean(0)
    for found in (centre, kept[0]):
        found = np.array([float(f"{weight:.4g}") for weight in found])
        if merit(found) > merit(start):
            return found
    return start
