"""Absolute discounting (Ney, Essen and Kneser, 1994): f = (c - D) / N."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkn.estimate.smoothing.method import Method, Rows, ney_discount
from torchkn.runtime.arrays import Array


@dataclass(frozen=True)
class Absolute(Method):
    discount: float | None = None

    def estimate(self, tally: Array) -> tuple[Array, bool]:
        discount = self.discount or ney_discount(tally)
        return np.array([discount or 0.5]), discount is not None

    def ceilings(self) -> Array | None:
        return np.ones(1) if self.discount is None else None

    def seen(self, rows: Rows, parameters: Any) -> Any:
        return (rows.c - parameters[0]) / rows.N
