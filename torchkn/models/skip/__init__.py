"""Skip n-grams: the generalized language model (`--smoothing glm`), with a learned gate."""

from typing import Any

from torchkn.formats.checkpoint import Checkpoint, setting
from torchkn.models.contract.kind import BACKOFF_OPTIONS, Kind


def _chosen(options: Any) -> Any:
    from torchkn.models.skip.train import SkipOptions

    weights, patterns = options.skip_weights or "gated", options.skip_patterns
    return SkipOptions(options.finite_order, weights, patterns, options.recipe.prune, options.seed)


class SkipKind(Kind):
    why_no_tables = "a skip n-gram model (glm) mixes many patterns and has no backoff form"
    refused_options = (
        *BACKOFF_OPTIONS,
        "backoff",
        "discount",
        "discounts",
        "discount_fallback",
        "buckets",
        "workers",
        "scheduler",
    )

    def summary(self, checkpoint: Checkpoint) -> dict[str, Any]:
        return {"order": setting(checkpoint.body, "order", int, range(99))}

    def core(self, checkpoint: Checkpoint, device: Any) -> Any:
        from torchkn.models.skip.core import SkipCore

        return SkipCore(checkpoint, device)

    def trains(self, options: Any) -> bool:
        return bool(options.smoothing == "glm")

    def check(self, options: Any) -> None:
        _chosen(options)

    def train(self, space: Any, corpus: Any, options: Any, valid: Any) -> Checkpoint:
        from torchkn.models.skip.train import train_skip_model

        return train_skip_model(space, corpus, _chosen(options), valid)


KIND = SkipKind()
