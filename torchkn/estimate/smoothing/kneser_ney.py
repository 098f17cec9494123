"""Kneser-Ney (1995), and its modified form with K discounts: f = (c - D_min(c, K)) / N.

Chen and Goodman (1998) use K = 3; Shareghi, Cohn and Haffari (2016) use more.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkn.estimate.smoothing.absolute import Absolute
from torchkn.estimate.smoothing.method import Method, Rows
from torchkn.runtime.arrays import Array


class KneserNey(Absolute):
    continuation = True


@dataclass(frozen=True)
class ModifiedKneserNey(Method):
    discounts: int = 3
    discount_fallback: tuple[float, ...] = (0.5, 1.0, 1.5)  # as in lmplz

    continuation = True

    @property
    def distinct(self) -> int:
        return self.discounts + 1

    def estimate(self, tally: Array) -> tuple[Array, bool]:
        """D_i = i - (i + 1) Y n_{i+1} / n_i."""
        i = np.arange(1, self.discounts + 1)
        with np.errstate(all="ignore"):
            y = tally[1] / (tally[1] + 2 * tally[2])
            found = i - (i + 1) * y * tally[i + 1] / tally[i]
        valid = (found >= 0) & (found <= i)
        held = bool(valid[:3].all())
        if not held:
            found[:3], valid[3:] = self.discount_fallback[: self.discounts], False
        for k in range(3, self.discounts):  # high counts are sparse: each is guarded on its own
            if not (valid[k] and tally[k + 2]):
                found[k] = found[k - 1]
        return found, held

    def ceilings(self) -> Array:
        return np.arange(1.0, self.discounts + 1)

    def seen(self, rows: Rows, parameters: Any) -> Any:
        return (rows.c - parameters[rows.c.clip(1, self.discounts) - 1]) / rows.N
