"""What a smoother has to say: how much of a context's mass goes to the words seen after it.

Notation, for a context h and a word w: c is the count of hw, N the sum of those counts and T the
number of different w; n_i is how many n-grams of the order have count i. Formulas use only
arithmetic and indexing, so they run on NumPy arrays to estimate and on tensors to be tuned.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array

DISCOUNT_LIMIT = 30
TALLIED = DISCOUNT_LIMIT + 2  # a tally has n_0 to n_31, then all larger counts together
SRILM_NOTHING = 3e-6  # SRILM takes any less probability for none


class Rows(NamedTuple):
    """One value for each n-gram."""

    c: Any  # an integer
    N: Any
    T: Any
    V: int  # the words that can be predicted


@dataclass(frozen=True)
class Method:
    """A smoother. Its parameters, one array for each order, are kept outside it."""

    forms: ClassVar[tuple[str, ...]] = ("interpolated", "backoff")  # the first is the default
    continuation: ClassVar[bool] = False  # lower orders count different preceding words
    fixed_backoff: ClassVar[float | None] = None  # if set, scores are not probabilities
    parameter: ClassVar[str] = "discounts"  # what `info` calls the parameters

    @property
    def distinct(self) -> int:
        """The largest count that the formulas tell apart from those above it."""
        return 2

    def estimate(self, tally: Array) -> tuple[Array, bool]:
        """An order's parameters from its n_i, and whether the formula held."""
        return np.zeros(0), True

    def ceilings(self) -> Array | None:
        """Each parameter lies between 0 and this. None if tuning has nothing to change."""
        return None

    def seen(self, rows: Rows, parameters: Any) -> Any:
        """f(w|h) for each n-gram."""
        raise NotImplementedError


def ney_discount(tally: Array) -> float | None:
    """Y = n_1 / (n_1 + 2 n_2), from Ney, Essen and Kneser (1994), if it lies inside (0, 1)."""
    return float(tally[1] / (tally[1] + 2 * tally[2])) if tally[1] and tally[2] else None
