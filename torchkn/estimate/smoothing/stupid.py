"""Stupid backoff (Brants et al., 2007): c / N if seen, else 0.4 times the shorter context's."""

from typing import Any

from torchkn.estimate.smoothing.method import Method, Rows


class Stupid(Method):
    forms = ("backoff",)
    fixed_backoff = 0.4

    def seen(self, rows: Rows, parameters: Any) -> Any:
        return rows.c / rows.N
