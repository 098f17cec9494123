"""The chance that a word is right: a logistic regression on what the search knew of it."""

from collections.abc import Sequence

import numpy as np

from torchkn.runtime.arrays import Array

# A weight for each feature. They were fitted to wav2vec2's audiobooks and earnings calls.
CALIBRATION = (-0.468, 0.225, 0.122, 0.037, 0.174, 0.068, 0.217, 0.792, -0.796)
_STEPS = 25
_PRIOR = 1.0  # nats that it costs to move a weight by 1 from where it was


def _logit(chances: Array) -> Array:
    chances = chances.astype(np.float64).clip(1e-4, 1 - 1e-4)
    return np.log(chances / (1 - chances))


def features_of(path: Array, first: Array, last: Array) -> Array:
    """[words, features], for words that run from their `first` to their `last` label of a path."""
    bounds, sizes = np.column_stack([first, last + 1]).ravel(), last + 1 - first
    peak, share = (np.append(_logit(path[name]), 0) for name in ("peak", "share"))
    after = np.minimum(last + 1, len(path) - 1)  # by then the model has scored the word
    score, before = path["score"].astype(np.float64), np.maximum(first - 1, 0)
    columns = (
        np.ones(len(first)),
        np.minimum.reduceat(peak, bounds)[::2],
        np.add.reduceat(peak, bounds)[::2] / sizes,
        np.minimum.reduceat(share, bounds)[::2],
        share[after],
        peak[after],
        (score[after] - score[before]).clip(-20, 10),
        np.log(sizes),
        np.log((path["end"][last] - path["start"][first]).clip(1, None) / sizes),
    )
    return np.column_stack(columns)


def probabilities(features: Array, weights: Sequence[float] | Array) -> Array:
    return np.asarray(1 / (1 + np.exp(-(features @ np.asarray(weights)).clip(-30, 30))))


def calibrated(features: Array, right: Array, start: Sequence[float]) -> tuple[float, ...]:
    """The likeliest weights, by Newton's method. Few words leave them near `start`."""
    weights = np.zeros(len(start))
    for _ in range(_STEPS):
        p = probabilities(features, weights)
        slope = features.T @ (right - p) - 2 * _PRIOR * (weights - start)
        curve = (features.T * (p * (1 - p))) @ features + 2 * _PRIOR * np.eye(len(start))
        step = np.linalg.solve(curve, slope)
        weights += step / max(np.abs(step).max(), 1)
    return tuple(weights.round(3).tolist())


def quality(chances: Array, right: Array) -> dict[str, float]:
    """The area under the ROC curve, and the normalised cross-entropy. Both need both outcomes."""
    if not 0 < (share := right.mean() if len(right) else 0) < 1:
        return {}
    wrong = np.sort(chances[~right])
    beaten = sum(np.searchsorted(wrong, chances[right], side).mean() for side in ("left", "right"))
    entropy = -share * np.log(share) - (1 - share) * np.log(1 - share)
    cost = -np.log(np.where(right, chances, 1 - chances).clip(1e-7, None)).mean()
    return {"auc": float(beaten / 2 / len(wrong)), "nce": float(1 - cost / entropy)}
