"""Additive smoothing (Lidstone, 1920): f = (c + delta) / (N + delta V)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkn.estimate.smoothing.method import Method, Rows
from torchkn.runtime.arrays import Array


@dataclass(frozen=True)
class Additive(Method):
    discount: float | None = None  # delta; Laplace's 1 unless it is given or tuned

    forms = ("backoff",)
    parameter = "delta"

    def estimate(self, tally: Array) -> tuple[Array, bool]:
        return np.array([self.discount or 1.0]), True

    def ceilings(self) -> Array | None:
        return np.full(1, 100.0) if self.discount is None else None

    def seen(self, rows: Rows, parameters: Any) -> Any:
        return (rows.c + parameters[0]) / (rows.N + parameters[0] * rows.V)
