"""The quick way to the scores of one sentence, or of a few, on the CPU."""

from typing import Any

import numpy as np

from torchkn.formats.checkpoint import Checkpoint
from torchkn.kernels.scalar import CLOSED, CLOSING, LINE_SUMS, NO_ROWS, OPENED, ScalarScorer
from torchkn.models.contract.kinds import kind_named
from torchkn.runtime.arrays import Array

_LONGEST = 2500  # characters; longer texts are faster as a batch
_MOST = 64  # sentences


class ShortTexts:
    """It takes only the plain cases, and leaves the others and all errors to the engine."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        kind, encoder = kind_named(checkpoint.kind), checkpoint.encoder
        self._normalise, self._keeps_ascii = encoder.normaliser, encoder.normaliser.keeps_ascii
        self._scalar = None
        if encoder.over_words and not encoder.closed and kind.host_kernel(checkpoint):
            self._scalar = ScalarScorer(kind.lookups(checkpoint, "cannot score"), encoder.vocab)

    def sums(self, sentences: Any, bos: bool, eos: bool) -> Array | None:
        """float32: each sentence's log-probability, or a scalar for a string; or else None."""
        if (scalar := self._scalar) is None:
            return None
        try:
            if single := type(sentences) is str:
                text, out = sentences.rstrip("\n"), np.empty(1, np.float32)
            elif type(sentences) in (list, tuple) and 0 < len(sentences) <= _MOST:
                text, out = "\n".join(sentences), np.empty(len(sentences), np.float32)
            else:
                return None
            if len(text) > _LONGEST or not (kernel := scalar.text):
                return None
            data = text.encode()
        except (TypeError, UnicodeEncodeError):
            return None
        if not (self._keeps_ascii and text.isascii()):
            data = self._normalise(data)
        flags = LINE_SUMS | (OPENED if bos else 0) | (CLOSED if eos else 0)
        if kernel(data + CLOSING, flags, out, NO_ROWS)[1] < 0:
            return None
        return out.reshape(()) if single else out
