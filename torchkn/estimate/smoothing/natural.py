"""Ristad's natural law of succession (1995)."""

from typing import Any

from torchkn.estimate.smoothing.method import Method, Rows


class Natural(Method):
    forms = ("backoff",)

    def seen(self, rows: Rows, parameters: Any) -> Any:
        c, n, t, _ = rows
        return c / n * (n * (n + 1) + t * (1 - t)) / (n * n + n + 2 * t)
