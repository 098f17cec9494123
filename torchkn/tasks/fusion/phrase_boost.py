"""Boosting phrases inside `generate`."""

from typing import Any

from torch import Tensor

from torchkn.tasks.fusion.guide import guided, labels_of, tokenizer_of
from torchkn.tasks.fusion.neural import check_width
from torchkn.tasks.fusion.processor import Processor
from torchkn.tasks.spelling.language import Speller
from torchkn.tasks.spelling.phrases import weighted
from torchkn.tasks.spelling.word_model import open_word_model

_TRIED = 64  # the likeliest tokens that can be boosted
_STEEPNESS = 1.0


class PhraseBoost(Processor):
    """A logits processor that favours some phrases."""

    def __init__(self, phrases: Any, tokenizer: Any, weight: float = 4.0) -> None:
        labels, self._roles = labels_of(tokenizer_of(tokenizer))
        speller = Speller(labels, open_word_model(None, ""), prose=True)
        weights = speller.weights(0, 0, 0)
        self._language = speller.language(weights, weighted(phrases, weight), steepness=_STEEPNESS)

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        """Give the scores of the next token, with the boosts added."""
        check_width(self._roles[:-1], scores.shape[1])
        return guided(self._language, self._roles, input_ids, scores, _TRIED)
