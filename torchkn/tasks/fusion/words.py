"""Fusing a model over words with a neural model that writes tokens."""

from typing import Any

from torch import Tensor

from torchkn.tasks.fusion.guide import guided, labels_of
from torchkn.tasks.spelling.language import Speller
from torchkn.tasks.spelling.word_model import open_word_model

_TRIED = 16  # the likeliest tokens that the model judges
# A word is judged against a typical one, so that neither longer nor shorter texts gain.
_TYPICAL = -6.0
_OOV_LOGPROB = -8.0
_CEILING, _FLOOR = 2.0, -8.0  # of a word's log-probability above the typical one's


class WordFusion:
    def __init__(self, lm: Any, tokenizer: Any) -> None:
        labels, self.roles = labels_of(tokenizer)
        self._speller = Speller(labels, open_word_model(lm, "cannot fuse this model"), prose=True)
        self._recent: Any = None

    def __call__(self, ids: Tensor, scores: Tensor, weight: float, bonus: float) -> Tensor:
        if self._recent is None or self._recent[0] != (weight, bonus):
            limits = {"ceiling": weight * _CEILING + bonus, "floor": weight * _FLOOR + bonus}
            weights = self._speller.weights(
                weight, bonus - weight * _TYPICAL, _OOV_LOGPROB, **limits
            )
            self._recent = (weight, bonus), self._speller.language(weights, {})
        return guided(self._recent[1], self.roles, ids, scores, _TRIED)
