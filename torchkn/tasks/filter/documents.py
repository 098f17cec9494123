"""The perplexity of whole documents."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchkn.models.engine import Engine
from torchkn.models.loader import open_engine
from torchkn.runtime.arrays import Array, offsets_of, segment_sums
from torchkn.text.packed import without_blanks
from torchkn.text.reader import Block


def perplexities(engine: Engine, documents: list[bytes]) -> Array:
    """Each line of a document is a sentence, and blank lines are skipped."""
    packed = engine.encoder.encode(Block(b"\n".join([*documents, b""]), "a document's line", 1))
    lengths = np.diff(packed.offsets)
    lines = offsets_of([document.count(b"\n") + 1 for document in documents])
    offsets = offsets_of(lengths * (lengths > 1))[lines]
    logprob = segment_sums(engine.score(*without_blanks(packed)[:2]).logprob, offsets)
    with np.errstate(all="ignore"):
        return np.exp(-logprob / np.diff(offsets)).astype(np.float32)


def document_perplexities(model: Any, documents: Iterable[str]) -> Array:
    """Give each document's perplexity, as `torchkn filter` computes it."""
    engine = open_engine(model, running=False)
    return perplexities(engine, [each.encode("utf-8", "replace") for each in documents])
