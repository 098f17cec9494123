"""The exact interpolation of several models, and of a cache of the running text."""

from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, damaged, setting, unflatten
from torchkn.models.contract.kind import Kind
from torchkn.models.contract.kinds import summarise
from torchkn.runtime.arrays import Array

MODEL_LIMIT, CACHE_LIMIT = 64, 100_000
_DEPTH_LIMIT = 4  # mixtures inside mixtures


def _depth(body: Any, level: int = 0) -> int:
    models = body.get("models") if isinstance(body, dict) else None
    if not isinstance(models, list) or level > _DEPTH_LIMIT:
        return level
    return max((_depth(setting(each, "body", dict), level + 1) for each in models), default=level)


def components(mixture: Checkpoint) -> list[Checkpoint]:
    listed = setting(mixture.body, "models", list)
    if not 1 <= len(listed) <= MODEL_LIMIT or _depth(mixture.body) > _DEPTH_LIMIT:
        raise TorchknError(
            f"a mixture has 1 to {MODEL_LIMIT} models, nested at most {_DEPTH_LIMIT} deep"
        )
    return [unflatten(each, mixture.tensors, f"model{i}.") for i, each in enumerate(listed)]


class MixtureKind(Kind):
    why_no_tables = "a mixture is several models; merge it first (mix --merge, or merge=True)"

    def summary(self, checkpoint: Checkpoint) -> dict[str, Any]:
        models = [summarise(each) for each in components(checkpoint)]
        order = max((each["order"] for each in models), key=float)
        return {"order": order, "cache": setting(checkpoint.body, "cache", int), "models": models}

    def linear_parts(self, checkpoint: Checkpoint, action: str) -> tuple[list[Checkpoint], Array]:
        if setting(checkpoint.body, "cache", int):
            raise TorchknError(f"{action}: a mixture with a cache depends on all the earlier text")
        parts = components(checkpoint)
        weights = checkpoint.tensor("weights", np.float32, None, len(parts))
        if len(weights) not in (1, len(checkpoint.encoder.vocab) + 1):
            raise damaged("the mixture's weights")
        return parts, weights / weights.sum(1, keepdims=True)

    def core(self, checkpoint: Checkpoint, device: Any) -> Any:
        from torchkn.models.mixture.core import MixtureCore

        return MixtureCore(checkpoint, device, components(checkpoint))


KIND = MixtureKind()
