"""Katz (1987): counts up to k are scaled by Good-Turing ratios, f = d_c c / N."""

from typing import Any

import numpy as np

from torchkn.estimate.smoothing.method import Method, Rows
from torchkn.runtime.arrays import Array

_K = 7  # larger counts are trusted as they are


def good_turing(tally: Array, k: int) -> tuple[Array, Array]:
    """(d_c = (r_c - A) / (1 - A), r_c = (c + 1) n_{c+1} / (c n_c)); A = (k + 1) n_{k+1} / n_1."""
    c = np.arange(1, k + 1)
    with np.errstate(all="ignore"):
        a, plain = (k + 1) * tally[k + 1] / tally[1], (c + 1) * tally[c + 1] / (c * tally[c])
        return (plain - a) / (1 - a), plain


class Katz(Method):
    forms = ("backoff",)
    parameter = "ratios"

    @property
    def distinct(self) -> int:
        return _K + 1

    def estimate(self, tally: Array) -> tuple[Array, bool]:
        ratios = good_turing(tally, _K)[0]
        valid = (ratios > 0) & (ratios <= 1)
        return np.append(np.where(valid, ratios, 1.0), 1.0), bool(valid.all())

    def seen(self, rows: Rows, parameters: Any) -> Any:
        return parameters[rows.c.clip(1, len(parameters)) - 1] * rows.c / rows.N
