"""What a checkpoint holds, for people and for `info --json`."""

from dataclasses import asdict
from typing import Any

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, backoff_tables, damaged, setting, unflatten

MODEL_LIMIT = 64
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


def summarise(checkpoint: Checkpoint) -> dict[str, Any]:
    encoder, summary = checkpoint.encoder, dict[str, Any](kind=checkpoint.kind)
    if checkpoint.kind == "backoff":
        tables = backoff_tables(checkpoint)
        summary |= {"order": tables.order, "ngrams": tables.counts}
    elif checkpoint.kind == "mixture":
        models = [summarise(each) for each in components(checkpoint)]
        order = max((each["order"] for each in models), key=float)
        summary |= {
            "order": order,
            "cache": setting(checkpoint.body, "cache", int),
            "models": models,
        }
    elif checkpoint.kind in ("glm", "unbounded"):
        summary["order"] = (
            setting(checkpoint.body, "order", int, range(99)) if checkpoint.kind == "glm" else "inf"
        )
    else:
        raise damaged("the kind of model")
    summary |= {
        "words": len(encoder.vocab),
        **asdict(encoder.normaliser),
        "closed_vocab": encoder.closed,
    }
    summary["tokenizer"] = encoder.subwords and encoder.subwords.kind
    about = {key: value for key, value in checkpoint.about.items() if key not in summary}
    if not isinstance(counts := about.get("ngrams", []), list) or not all(
        isinstance(c, int) for c in counts
    ):
        raise damaged("the setting 'ngrams'")
    return summary | about
