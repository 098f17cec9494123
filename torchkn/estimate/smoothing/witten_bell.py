"""Witten-Bell (1991), method C: f = c / (N + T)."""

from typing import Any

from torchkn.estimate.smoothing.method import Method, Rows


class WittenBell(Method):
    def seen(self, rows: Rows, parameters: Any) -> Any:
        return rows.c / (rows.N + rows.T)
