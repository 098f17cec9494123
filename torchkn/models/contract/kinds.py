"""The table of the kinds of model. Nothing else branches on a model's kind."""

from dataclasses import asdict
from importlib import import_module
from typing import Any

import numpy as np

from torchkn.formats.checkpoint import Checkpoint, damaged
from torchkn.models.contract.kind import Kind
from torchkn.runtime.arrays import Array
from torchkn.tables.table import Tables
from torchkn.text.vocabulary import match_words

# A checkpoint's kind, and the folder whose `KIND` handles it. Training takes the first that
# claims its options.
KINDS = {
    "unbounded": "unbounded",
    "glm": "skip",
    "backoff": "backoff",
    "mixture": "mixture",
    "probing": "probing",
    "approximate": "approximate",
}


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise damaged("the kind of model")
    return import_module(f"torchkn.models.{KINDS[name]}").KIND


def tables_for(checkpoint: Checkpoint, action: str) -> Tables[Array]:
    """The model's n-grams. For a kind that cannot list them, an error that starts with `action`."""
    return kind_named(checkpoint.kind).tables(checkpoint, action)


def portable(checkpoint: Checkpoint) -> Checkpoint:
    """The model in a form that can be saved. For a KenLM probing file, that takes time."""
    return kind_named(checkpoint.kind).portable(checkpoint)


def linear_parts(checkpoint: Checkpoint, action: str) -> tuple[list[Checkpoint], Array]:
    """`Kind.linear_parts`, with any mixture inside a mixture taken apart too."""
    models, weights = kind_named(checkpoint.kind).linear_parts(checkpoint, action)
    if models[0] is checkpoint:
        return models, weights
    found, columns = list[Checkpoint](), list[Array]()
    for model, outer in zip(models, weights.T, strict=True):
        parts, inner = linear_parts(model, action)
        if len(inner) > 1:
            previous = match_words(checkpoint.encoder.vocab, model.encoder.vocab).clip(0, None)
            inner = inner[np.append(previous, -1)]
        found += parts
        columns += list(outer * inner.T)
    return found, np.ascontiguousarray(np.stack(np.broadcast_arrays(*columns), 1))


def summarise(checkpoint: Checkpoint) -> dict[str, Any]:
    """What a checkpoint holds, for people and for `info --json`."""
    encoder = checkpoint.encoder
    summary = {"kind": checkpoint.kind, **kind_named(checkpoint.kind).summary(checkpoint)}
    summary |= {"words": len(encoder.vocab), **asdict(encoder.normaliser)}
    summary["closed_vocab"] = encoder.closed
    summary["tokenizer"] = encoder.subwords and encoder.subwords.kind
    about = {key: value for key, value in checkpoint.about.items() if key not in summary}
    counts = about.get("ngrams", [])
    if not isinstance(counts, list) or not all(isinstance(count, int) for count in counts):
        raise damaged("the setting 'ngrams'")
    return summary | about
