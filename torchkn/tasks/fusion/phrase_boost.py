"""Boosting phrases inside `generate`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.runtime.arrays import Array
from torchkn.tasks.fusion.boosts import VECTORS, fill_vectors, find_boosts, spellings_of
from torchkn.tasks.fusion.processor import Processor, is_foreign_draft
from torchkn.tasks.fusion.tokens import tokens_of
from torchkn.tasks.spelling.phrases import build_phrases, weighted

_WEIGHT, _SHORT_LIST, _PER_TENFOLD = 6.0, 100, 1.0
_STEEPNESS = 1.0
_MEMORY = 64  # tokens that are read again, besides those that the longest phrase can take
_APOSTROPHES = str.maketrans("'\N{RIGHT SINGLE QUOTATION MARK}", "  ")


def default_weight(count: int) -> float:
    """The more phrases there are, the less likely each one is."""
    return _WEIGHT - _PER_TENFOLD * math.log10(max(count / _SHORT_LIST, 1))


class PhraseBoost(Processor):
    """A logits processor that makes `generate` more likely to write some names or terms.

    A text gains a phrase's weight each time that it holds the phrase as whole words, in any case
    and in any tokens. A part of the weight is given for each letter on the way, and is taken back
    if the phrase is not finished. It works with greedy search, sampling and beams.

    Args:
        phrases: Strings or `(string, weight)` pairs, a mapping from strings to weights, or the
            `Path` of a file with a phrase on each line, which a tab and a weight may follow.
        tokenizer: The neural model's tokenizer or processor, or its name or folder.
        weight: What a phrase without its own weight adds to a text's natural log-probability.
            The default is WEIGHTS.

    Raises:
        TorchknError: A phrase is not a string, or a weight is not a number from -200 to 200.

    Example:
        ```python
        boost = torchkn.PhraseBoost(["Risdon Graeme", ("lugger", 8.0)], processor)
        ids = model.generate(features, logits_processor=[boost], num_beams=3)
        ```
    """

    def __init__(self, phrases: Any, tokenizer: Any, weight: float | None = None) -> None:
        if weight is None:
            phrases = list(phrases) if hasattr(phrases, "__next__") else phrases
            weight = default_weight(len(weighted(phrases, 0)))
        given = {p.translate(_APOSTROPHES): w for p, w in weighted(phrases, weight).items()}
        self._phrases = build_phrases(given, steepness=_STEEPNESS)
        self._spellings = spellings_of(tokens_of(tokenizer))
        self._memory = _MEMORY + max((len(p.encode(errors="replace")) for p in given), default=0)
        self._count = len(given)
        self._prepare()

    def _prepare(self) -> None:
        self._vectors: Array = np.empty((VECTORS, len(self._spellings.starts)), np.float32)
        fill_vectors(self._phrases, self._spellings, self._vectors)
        self._placed: dict[tuple[torch.device, int], Tensor] = {}
        self._find = find_boosts.direct(
            self._phrases, self._spellings, np.empty((1, 1), np.int64), 1, np.empty(1)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_vectors", "_placed", "_find")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._prepare()

    def __repr__(self) -> str:
        return f"PhraseBoost({self._count:,} phrases)"

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        """Add the boosts to the scores of the next token.

        Args:
            input_ids: [B, T] the tokens so far.
            scores: [B, V] logits or log-probabilities, which are not changed.

        Returns:
            The new scores, of the same type and on the same device.
        """
        (count, width), size = scores.shape, self._vectors.shape[1] - 1
        if is_foreign_draft(range(size), width) or not self._count:
            return scores
        if (vectors := self._placed.get((scores.device, width))) is None:
            vectors = torch.from_numpy(self._vectors.take(np.arange(width), 1, mode="clip"))
            vectors = self._placed[scores.device, width] = vectors.to(scores.device)
        rows = np.ascontiguousarray(input_ids[:, -self._memory :].cpu().numpy(), np.int64)
        found, split = np.empty(count * 1024), count * VECTORS
        while (need := self._find(self._phrases, self._spellings, rows, width, found)) > len(found):
            found = np.empty(need)
        # One copy holds the weights, the gains, and the bits of the gains' places.
        pairs = (need - split) // 2
        packed = np.empty(2 * pairs + split + pairs, np.float32)
        packed[: 2 * pairs].view(np.int64)[:] = found[split:need:2]
        packed[2 * pairs :] = np.concatenate([found[:split], found[split + 1 : need : 2]])
        places, weights, gains = (
            torch.from_numpy(packed).to(scores.device).split([2 * pairs, split, pairs])
        )
        boosted = scores.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        boosted.addmm_(weights.view(count, VECTORS), vectors)
        if pairs:
            boosted.view(-1).index_add_(0, places.view(torch.int64), gains)
        return boosted.to(scores.dtype)
