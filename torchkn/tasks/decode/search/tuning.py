"""Fitting a decoder's weights by decoding a development set with each candidate.

This is the cross-entropy method. The answer is the mean of the best candidates and not the very
best, because the error count is rough, and its lowest point on a small set is mostly luck.
"""

from collections.abc import Callable, Sequence

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import progress
from torchkn.tasks.decode.search.base import Decoder

# Each weight's first spread around its default, and its least and greatest values.
WEIGHTS = {"alpha": (0.25, 0, 5), "beta": (1.25, -20, 20), "oov_penalty": (4.0, 0, 50)}
_ROUNDS, _PAIRS, _KEPT, _NARROWING = 4, 6, 4, 0.8


def tune_decoder(
    decoder: Decoder, cost: Callable[[], float], names: Sequence[str], seed: int
) -> None:
    """Set the named weights so that `cost`, which decodes with `decoder`, is low."""
    if not names:
        return
    spread, low, high = np.array([WEIGHTS[name] for name in names]).T
    centre = start = np.array([getattr(decoder, name) for name in names])
    random = np.random.default_rng(seed)

    def cost_at(point: Array) -> float:
        for name, value in zip(names, point.tolist(), strict=True):
            setattr(decoder, name, round(value, 2) + 0.0)
        found = cost()
        advance(1)
        return found

    with progress("tuning", 2 * _ROUNDS * _PAIRS + 2, " settings") as advance:
        untuned = cost_at(start)
        for _ in range(_ROUNDS):
            steps = random.standard_normal((_PAIRS, len(names))) * spread
            points = np.clip([*(centre + steps), *(centre - steps)], low, high)
            costs = np.array(list(map(cost_at, points)))
            centre = points[costs <= np.sort(costs)[_KEPT - 1]].mean(0)
            spread = spread * _NARROWING
        if cost_at(centre) >= untuned:
            for name, value in zip(names, start.tolist(), strict=True):
                setattr(decoder, name, value)
