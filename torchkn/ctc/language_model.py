"""pyctcdecode's language models: a model's file, its list of words, and its weights."""

import json
import math
import os
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from numbers import Real
from pathlib import Path
from statistics import fmean
from typing import Any, Protocol

import numpy as np

from torchkn import kenlm
from torchkn.ctc import constants
from torchkn.ctc.casing import CaseMap, has_prefix
from torchkn.ctc.saving import save_model
from torchkn.errors import TorchknError, warn
from torchkn.models.files.model_file import ModelFile
from torchkn.runtime.arrays import LN10, Array
from torchkn.runtime.files import PathLike, check_named, replacing, write_lines
from torchkn.tasks.decode.recognise.folder import ATTR_NAMES, ATTRS, UNIGRAMS, model_in, read_attrs
from torchkn.tasks.decode.scorer.language import WEIGHT_LIMIT
from torchkn.tasks.decode.scorer.pickles import HeldModel, PlainPickle
from torchkn.tasks.decode.scorer.word_model import weighted_sum
from torchkn.text.reader import read_text
from torchkn.text.strings import as_list
from torchkn.text.vocabulary import EOS, MARKERS, UNK, translate, unspelled_words, vocabulary_of

_OFFSET_LIMIT = 1000  # log10; such an offset already outweighs any evidence
_USUAL_LENGTH = 6  # letters; a longer unknown word is charged in proportion while it is spelled


def load_unigram_set_from_arpa(arpa_path: PathLike) -> set[str]:
    """Give the words of a model's file."""
    return set(ModelFile(arpa_path).read().encoder.vocab)


def bounded(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


class _HasPath(Protocol):
    """A `Model` of either `kenlm` module."""

    path: bytes


class LanguageModel(PlainPickle):
    """An n-gram model with pyctcdecode's weights.

    A word's score is `alpha * ln(10) * log10_probability + beta`. An unknown word has
    `unk_score_offset` added to its log10 probability first. A word in capitals matches a model
    in lower case, and the other way round.

    Args:
        kenlm_model: A `torchkn.kenlm.Model`, a `kenlm.Model`, or a model's path.
        unigrams: The words that count as known, if the model has them too. By default all of the
            model's words do, even when it is a KenLM binary.
        alpha: The weight of the model.
        beta: The bonus for each word.
        unk_score_offset: What is added to the log10 probability of an unknown word.
        score_boundary: Whether a text starts after `<s>` and ends with `</s>`.
    """

    JSON_ATTRS = ATTR_NAMES
    _public_name = "torchkn.ctc:LanguageModel"
    alpha: float
    beta: float
    unk_score_offset: float
    score_boundary: bool

    def __init__(
        self,
        kenlm_model: PathLike | _HasPath,
        unigrams: Collection[str] | None = None,
        alpha: float = constants.DEFAULT_ALPHA,
        beta: float = constants.DEFAULT_BETA,
        unk_score_offset: float = constants.DEFAULT_UNK_LOGP_OFFSET,
        score_boundary: bool = constants.DEFAULT_SCORE_LM_BOUNDARY,
    ) -> None:
        if not isinstance(kenlm_model, kenlm.Model):
            kenlm_model = kenlm.Model(getattr(kenlm_model, "path", kenlm_model))  # type: ignore[arg-type]
        self._kenlm_model = kenlm_model
        self._unigram_set = set(() if unigrams is None else as_list(unigrams))
        self._set(alpha, beta, unk_score_offset, score_boundary)

    def __getstate__(self) -> dict[str, Any]:
        model, cached = self._kenlm_model, ("_listed", "_known", "_words", "_cases")
        held = HeldModel(model._checkpoint, ModelFile(os.fsdecode(model.path)), model._identity)
        kept = {name: value for name, value in vars(self).items() if name not in cached}
        return kept | {
            "_kenlm_model": (held, model.path, model._identity),
            "_unigram_set": sorted(self._unigram_set),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _unigram_set=set(state["_unigram_set"]))
        if isinstance(model := state["_kenlm_model"], tuple):  # an older pickle holds the object
            self._kenlm_model = object.__new__(kenlm.Model)
            self._kenlm_model._use(model[0].checkpoint, *model[1:])

    def _set(self, *values: Any) -> None:
        given = dict(zip(self.JSON_ATTRS, values, strict=True))
        if not isinstance(boundary := given.pop("score_boundary"), bool | np.bool_):
            raise TorchknError(f"score_boundary must be true or false, not {boundary!r}")
        for name, value in given.items():
            if not isinstance(value, Real):
                raise TorchknError(f"{name} must be a number, not {value!r}")
        self.alpha, self.beta, self.unk_score_offset = map(float, given.values())
        self.score_boundary = bool(boundary)

    def _refuse_nan(self) -> None:
        """pyctcdecode lets a weight be set to NaN, so it is refused only when it is needed."""
        for name, value in self.serializable_attrs.items():
            if math.isnan(value):
                raise TorchknError(f"{name} must be a number, not nan")

    @property
    def _weights(self) -> tuple[float, float, float]:
        """(alpha, beta, the offset), with finite stand-ins for huge and infinite ones."""
        alpha, beta = (bounded(each, WEIGHT_LIMIT) for each in (self.alpha, self.beta))
        return alpha, beta, bounded(self.unk_score_offset, _OFFSET_LIMIT)

    def reset_params(self, **params: float | None) -> None:
        """Change any of `alpha`, `beta`, `unk_score_offset` and `score_boundary`."""
        kept = self.serializable_attrs
        self._set(*(kept[name] if params.get(name) is None else params[name] for name in kept))

    @property
    def serializable_attrs(self) -> dict[str, Any]:
        """The weights, as `attrs.json` holds them."""
        return {name: getattr(self, name) for name in self.JSON_ATTRS}

    @property
    def order(self) -> int:
        """The length of the longest n-grams."""
        return int(self._kenlm_model.order)

    def _normalised(self, text: str) -> str:
        data = self._kenlm_model._encoder.normaliser(text.encode("utf-8", "replace"))
        return str(data.decode("utf-8", "replace"))

    @cached_property
    def _listed(self) -> list[str]:
        """The given words as the model spells them, in order."""
        return sorted(set(self._normalised("\n".join(self._unigram_set)).split()))

    @cached_property
    def _known(self) -> Array:
        """bool [V]: the model's words that do not pay the offset."""
        vocab = self._kenlm_model._encoder.vocab
        ids = translate(vocabulary_of(self._listed), vocab)
        known = np.zeros(len(vocab), np.bool_)
        known[ids[ids >= 0]] = True
        if not known[len(MARKERS) :].any():
            if self._listed:
                warn("none of the unigrams is a word of the model's, so they are not used")
            known[:] = True
        known[UNK], known[EOS] = False, True
        return known

    @cached_property
    def _words(self) -> list[str]:
        """The known words, in order."""
        if unspelled_words(vocab := self._kenlm_model._encoder.vocab):
            return self._listed
        return sorted(word for word, known in zip(vocab, self._known, strict=True) if known)

    @cached_property
    def _cases(self) -> CaseMap:
        checkpoint, words = self._kenlm_model._checkpoint, self._words
        words = [word for word in words if word not in MARKERS]
        spelled = words * bool(unspelled_words(checkpoint.encoder.vocab))
        model = weighted_sum([checkpoint], [1.0], "cannot use this model", spelled)
        return CaseMap(words, model.unigrams()[translate(vocabulary_of(words), model.vocab)])

    def get_start_state(self) -> kenlm.State:
        """Give the state at the start of a text."""
        state = kenlm.State()
        if self.score_boundary:
            self._kenlm_model.BeginSentenceWrite(state)
        return state

    def score(
        self, prev_state: kenlm.State, word: str, is_last_word: bool = False
    ) -> tuple[float, kenlm.State]:
        """Give a word's weighted score after a state, and the state after the word."""
        model, state = self._kenlm_model, kenlm.State()
        alpha, beta, offset = self._weights
        word = self._cases.spelling(word, self._known[model._ids[word]])
        log10 = model.BaseScore(prev_state, word, state)
        if not self._known[model._ids[word]]:
            log10 += offset
        if is_last_word and self.score_boundary:
            log10 += model.BaseScore(state, "</s>", kenlm.State())
        return alpha * LN10 * log10 + beta, state

    def score_partial_token(self, partial_token: str) -> float:
        """Give the penalty for the start of a word, which is 0 if a known word starts that way."""
        start = self._normalised(partial_token).strip()
        if has_prefix(self._words, start) or self._cases.has_prefix(start):
            return 0.0
        return self._weights[2] * max(len(partial_token) / _USUAL_LENGTH, 1)

    def save_to_dir(self, filepath: PathLike, unigram_encoding: str | None = None) -> None:
        """Write the weights, the words and the model. A checkpoint becomes a KenLM binary."""
        check_named(filepath, "the folder")
        self._save(Path(filepath), unigram_encoding)

    def _save(
        self,
        folder: Path,
        encoding: str | None = None,
        as_labels_write: Callable[[str], str] | None = None,
        binary: bool = False,
    ) -> None:
        """pyctcdecode matches words exactly, so the model is written in the labels' case."""
        names = self._cases.renamed(as_labels_write) if as_labels_write else {}
        names = save_model(self._kenlm_model, folder, names, binary)
        with replacing(folder / UNIGRAMS) as file:
            # A decoder lists the words even if none were given, as pyctcdecode needs them.
            listed = self._words if self._unigram_set or as_labels_write else ()
            words = (f"{names.get(word, word)}\n" for word in listed if word not in MARKERS)
            file.write("".join(words).encode(encoding or "utf-8"))
        write_lines(folder / ATTRS, [json.dumps(self.serializable_attrs)])

    @staticmethod
    def parse_directory_contents(filepath: PathLike) -> dict[str, str]:
        """Give the paths of a saved model's `json_attrs`, `unigrams` and `kenlm` files."""
        attrs, unigrams = (os.path.join(filepath, name) for name in (ATTRS, UNIGRAMS))
        return {"json_attrs": attrs, "unigrams": unigrams, "kenlm": model_in(filepath)}

    @classmethod
    def load_from_dir(
        cls, filepath: PathLike, unigram_encoding: str | None = None
    ) -> "LanguageModel":
        """Open a folder that `save_to_dir` wrote, here or in pyctcdecode."""
        paths = cls.parse_directory_contents(filepath)
        weights = read_attrs(paths["json_attrs"])
        words = read_text(paths["unigrams"], unigram_encoding)
        return cls(paths["kenlm"], list(filter(None, words.split("\n"))), *weights)


class MultiLanguageModel(PlainPickle):
    """Several language models. A word's score is the mean of their weighted scores.

    Args:
        language_models: Two or more of `LanguageModel`, each with its own weights.
    """

    _public_name = "torchkn.ctc:MultiLanguageModel"

    def __init__(self, language_models: Sequence[LanguageModel]) -> None:
        if len(language_models) < 2:
            raise TorchknError("MultiLanguageModel needs at least two language models")
        self._language_models = list(language_models)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    @property
    def order(self) -> int:
        """The highest of the models' orders."""
        return max(each.order for each in self._language_models)

    def reset_params(self, **params: float | None) -> None:
        """Do nothing, as in pyctcdecode. Reset each model's own weights instead."""

    def get_start_state(self) -> list[kenlm.State]:
        """Give each model's state at the start of a text."""
        return [each.get_start_state() for each in self._language_models]

    def score(
        self, prev_state: Sequence[kenlm.State], word: str, is_last_word: bool = False
    ) -> tuple[float, list[kenlm.State]]:
        """Give a word's mean score, and each model's state after it."""
        pairs = zip(self._language_models, prev_state, strict=True)
        scores, states = zip(*(lm.score(at, word, is_last_word) for lm, at in pairs), strict=True)
        return fmean(scores), list(states)

    def score_partial_token(self, partial_token: str) -> float:
        """Give the mean penalty for the start of a word."""
        return fmean(each.score_partial_token(partial_token) for each in self._language_models)

    def save_to_dir(self, filepath: PathLike) -> None:
        """Refuse, because a folder holds one model. Save each model on its own."""
        raise NotImplementedError("a folder holds one language model; save each on its own")
