"""Fusing a model over words with a neural model that writes tokens.

A text's score is that of its finished words, plus the best that its last word can still come to.
Each of the likeliest next tokens gains what it would change that score by.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.tasks.decode.labels.tokens import Tokens
from torchkn.tasks.decode.scorer.language import make_language, word_weights
from torchkn.tasks.decode.scorer.orthography import Marks
from torchkn.tasks.decode.scorer.reader import Language, new_texts, start_text
from torchkn.tasks.decode.scorer.speller import Speller
from torchkn.tasks.decode.scorer.word_model import open_word_model
from torchkn.tasks.decode.search.generate.processor import hold_back_end
from torchkn.tasks.decode.search.generate.word_changes import EMPTY, Scratch, judge, likeliest

_TRIED = 16  # the likeliest tokens, which the model judges
_MEMORY = 128  # the most tokens of a row that are read
_SCALE = 0.5  # of the weight, whose default is that of a model over tokens
# A word is judged against a typical one, so that neither longer nor shorter texts gain.
_TYPICAL = -6.0
_CEILING, _FLOOR = 2.0, -12.0  # of a word's log-probability above the typical one's
_FREQUENCY = 0.75  # the share of a word's unigram score that the neural model has counted already
_OOV_LOGPROB = -8.0  # before the cost of its letters
_LEAST = -99.0  # in place of the log of zero
_LOOP = 6.0  # what a token loses, in the same units, for each time that it has been repeated


def _for_fusion(language: Language, speller: Speller) -> Language:
    """Two changes to what the CTC search uses.

    A part of each word's unigram score is taken away, because the neural model has counted it
    already. And the look-ahead is over longer words only, since `_value` tries the word itself.
    """
    words, model = language.words, language.model
    if not words.scored:
        return language
    first, best = words.tree.first, words.look_ahead.clip(_LEAST, None)
    longer = np.full_like(best, _LEAST)
    np.maximum.at(longer, np.repeat(np.arange(len(best)), np.diff(first)), best[first[0] :])
    change = _FREQUENCY * (_TYPICAL - speller.model.unigrams())
    change[words.unk_id] = 0
    return language._replace(
        words=words._replace(look_ahead=longer + _FREQUENCY * (_TYPICAL - best)),
        model=model._replace(parts=model.parts._replace(added=model.parts.added + change)),
    )


class WordFusion:
    """The tables stay on the CPU. A GPU gives one small tensor for each step, and gets one back."""

    def __init__(self, lm: Any, tokens: Tokens) -> None:
        self._lm, self.tokens = lm, tokens
        model = open_word_model(lm, "cannot fuse this model")
        self._speller = Speller(tokens.labels, model, marks=Marks.PROSE)
        self._recent: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The tables' addresses mean nothing to another process."""
        return WordFusion, (self._lm, self.tokens)

    def _prepared(self, weight: float, bonus: float) -> Language:
        if (recent := self._recent) is None or recent[0] != (weight, bonus):
            alpha = _SCALE * weight
            weights = word_weights(self._speller, alpha, 0, _OOV_LOGPROB)._replace(
                beta=bonus - alpha * _TYPICAL,
                ceiling=alpha * _CEILING + bonus,
                floor=alpha * _FLOOR + bonus,
            )
            language = _for_fusion(make_language(self._speller, weights, {}), self._speller)
            recent = self._recent = (weight, bonus), language
        return recent[1]

    def __call__(self, ids: Tensor, scores: Tensor, weight: float, bonus: float) -> Tensor:
        language = self._prepared(weight, bonus)
        ids, tried = ids[:, -_MEMORY:], min(_TRIED, scores.shape[1])
        if scores.is_cpu and scores.dtype == torch.float32:
            rows, nexts = ids.cpu().numpy(), np.empty((len(scores), tried), np.int64)
            likeliest(np.ascontiguousarray(scores.detach().numpy()), nexts)
            chosen = torch.from_numpy(nexts)
        else:
            chosen = scores.topk(tried, sorted=False).indices
            both = torch.cat([chosen, ids.to(chosen)], 1).cpu().numpy()
            rows, nexts = both[:, tried:], np.ascontiguousarray(both[:, :tried])
        rows, changes = np.ascontiguousarray(rows, np.int64), np.empty((len(rows), tried + 1), "f")
        scratch = Scratch(new_texts(language, 3), np.empty(rows.shape[1], np.int64))
        start_text(language, scratch.texts, EMPTY)
        loop = float(_SCALE * weight * _LOOP)
        judge(language, self.tokens.roles, (rows, nexts), loop, scratch, changes)
        least, above = torch.from_numpy(changes).to(scores).split([1, tried], 1)
        fused = (scores + least).scatter_add_(1, chosen, above)
        return hold_back_end(scores, fused, self.tokens.end)
