"""Kneser-Ney of unlimited order (`--order inf`), on a suffix automaton."""

from typing import Any

from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.contract.kind import BACKOFF_OPTIONS, Kind


class UnboundedKind(Kind):
    why_no_tables = (
        "a model of unlimited order has no table for each order; train one with --order N"
    )
    refused_options = (
        *BACKOFF_OPTIONS,
        "skip_weights", "skip_patterns", "backoff", "prune", "valid", "workers", "scheduler",
    )  # fmt: skip

    def summary(self, checkpoint: Checkpoint) -> dict[str, Any]:
        return {"order": "inf"}

    def core(self, checkpoint: Checkpoint, device: Any) -> Any:
        from torchkn.models.unbounded.core import UnboundedCore

        return UnboundedCore(checkpoint, device)

    def trains(self, options: Any) -> bool:
        return options.finite_order is None

    def train(self, space: Any, corpus: Any, options: Any, valid: Any) -> Checkpoint:
        from torchkn.models.unbounded.train import train_unbounded

        return train_unbounded(space, corpus, options.recipe)


KIND = UnboundedKind()
