"""Jelinek-Mercer (1980): f = lambda c / N, with lambda fitted by EM on held-out text."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkn.estimate.smoothing.method import Method, Rows
from torchkn.runtime.arrays import Array

_STEPS = 200
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class JelinekMercer(Method):
    buckets: int = 1  # weights in each order: one for N = 1, for 2-3, for 4-7, and so on

    forms = ("interpolated",)
    parameter = "lambdas"

    def estimate(self, tally: Array) -> tuple[Array, bool]:
        return np.full(self.buckets, 0.5), True

    def _bucket(self, total: Array) -> Array:
        return (np.frexp(total)[1] - 1).clip(0, self.buckets - 1)

    def seen(self, rows: Rows, parameters: Any) -> Any:
        return parameters[self._bucket(rows.N) if self.buckets > 1 else 0] * rows.c / rows.N

    def fit(self, counts: Array, totals: Array, words: int) -> list[Array]:
        """Each order's weights, from c and N of held-out tokens, both [orders, tokens]."""
        bucket, known = self._bucket(totals), totals > 0
        frequency = counts / np.maximum(totals, 1)
        weights = np.full((len(counts), self.buckets), 0.5)
        for _ in range(_STEPS):
            own = np.take_along_axis(weights, bucket, 1) * known
            # Row n: the probability of stopping at order n or below, from the top down.
            passed = np.cumprod((1 - own)[::-1], 0)[::-1]
            stops = own * frequency
            stops[:-1] *= passed[1:]
            reaches = passed[0] / words + np.cumsum(stops, 0)
            before = weights.copy()
            for n, rows in enumerate(known / reaches[-1]):
                stopped = np.bincount(bucket[n], stops[n] * rows, self.buckets)
                reached = np.bincount(bucket[n], reaches[n] * rows, self.buckets)
                weights[n] = (stopped + 0.5) / (reached + 1)  # a weak prior keeps it off 0 and 1
            if np.abs(weights - before).max() < _TOLERANCE:
                break
        return list(weights)
