"""pyctcdecode's score, in the terms of the compiled search."""

from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from torchkn import kenlm
from torchkn.ctc.language_model import LanguageModel, MultiLanguageModel, bounded
from torchkn.errors import TorchknError
from torchkn.runtime.arrays import LN10, Array
from torchkn.tasks.arguments import number
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.scorer.language import make_language, word_weights
from torchkn.tasks.decode.scorer.orthography import Marks
from torchkn.tasks.decode.scorer.phrases import weighted
from torchkn.tasks.decode.scorer.reader import Language
from torchkn.tasks.decode.scorer.speller import Speller
from torchkn.tasks.decode.scorer.word_model import open_word_model, weighted_sum
from torchkn.tasks.decode.search.label_table import label_table
from torchkn.text.vocabulary import unspelled_words

_HOTWORD_LIMIT = 200
_ACTION = "cannot decode with this model"


def parts_of(model: Any) -> list[LanguageModel]:
    """The single models in a decoder's. The search calls no Python, so none may change `score`."""
    parts = model._language_models if isinstance(model, MultiLanguageModel) else [model]
    for each in () if model is None else [model, *parts]:
        own = getattr(type(each), "score", None)
        multiple = each not in parts and own is MultiLanguageModel.score
        if own is not LanguageModel.score and not multiple:
            raise TorchknError(
                f"{_ACTION}: the compiled search takes torchkn.ctc's LanguageModel or "
                f"MultiLanguageModel, and cannot call the score of {type(each).__qualname__}"
            )
    return [] if model is None else parts


def fixed_weights(parts: Sequence[LanguageModel]) -> list[tuple[float, float]]:
    """Each model's (share of alpha, offset in natural log), which a `Scoring` has built in."""
    for each in parts:
        each._refuse_nan()
    weights = [each._weights for each in parts]
    total = sum(alpha for alpha, _, _ in weights)
    return [(a / total if total else 1 / len(parts), offset * LN10) for a, _, offset in weights]


class Scoring:
    def __init__(self, labels: Labels, parts: Sequence[LanguageModel]) -> None:
        self._parts, self.fixed = parts, fixed_weights(parts)
        self._offset = sum(share * offset for share, offset in self.fixed)
        models = [each._kenlm_model._checkpoint for each in parts]
        unspelled = [p for p in parts if unspelled_words(p._kenlm_model._encoder.vocab)]
        spellings = [word for each in unspelled for word in each._listed]
        if parts:
            model = weighted_sum(models, [share for share, _ in self.fixed], _ACTION, spellings)
        else:
            model = open_word_model(None, _ACTION)
        for k, each in enumerate(parts):
            model.parts.added[k] = np.where(each._known[model.parts.ids[k]], 0, self.fixed[k][1])
        self.speller = Speller(labels, model, marks=Marks.KEPT)
        self.table = label_table(self.speller)
        self._widths = [each.order - 1 for each in parts]
        self._recent: tuple[Any, Language] | None = None

    def language(self, hotwords: Iterable[str] | None, weight: float) -> Language:
        """Each word of a hotword earns the weight on its own, and does not pay the offset."""
        weight = bounded(number("hotword_weight", weight), _HOTWORD_LIMIT)
        words = [word for phrase in weighted(hotwords, weight) for word in phrase.split()]
        alpha = fmean([each._weights[0] for each in self._parts] or [0])
        beta = fmean([each._weights[1] for each in self._parts] or [0])
        boundaries = {each.score_boundary for each in self._parts}
        if len(boundaries) > 1:
            raise TorchknError("all the language models must have the same score_boundary")
        settings, recent = (alpha, beta, any(boundaries), words, weight), self._recent
        if recent is None or recent[0] != settings:
            weights = word_weights(self.speller, alpha, beta, 0)._replace(
                oov=0.0,
                oov_look_ahead=self.speller.unk_logprob,
                letters_kept=0.0,
                oov_in_phrase=-self._offset * (weight > 0),
            )
            phrases = dict.fromkeys(words, weight)
            language = make_language(self.speller, weights, phrases, any(boundaries))
            self._recent = recent = settings, language
        return recent[1]

    def states(self, joined: Array) -> Any:
        """The search's state as pyctcdecode gives it: None, one model's, or a list."""
        found, slots = [], joined.tolist()
        for width in self._widths:
            found.append(state := kenlm.State())
            state._slots, slots = tuple(slots[:width]), slots[width:]
        return found[0] if len(found) == 1 else found or None

    def joined(self, states: Any) -> Array | None:
        """The inverse of `states`."""
        if states is None or not self._parts:
            return None
        states = states if isinstance(states, list | tuple) else [states]
        if len(states) != len(self._widths) or not all(isinstance(s, kenlm.State) for s in states):
            raise TorchknError("lm_start_state must be a state that this decoder gave")
        padded = ([*s._slots, *[-1] * n][:n] for s, n in zip(states, self._widths, strict=True))
        return np.array([slot for each in padded for slot in each] or [-1], np.int64)
