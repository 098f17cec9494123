"""pyctcdecode's language models: a model's file, its list of words, and its weights."""

import json
import math
import os
import shutil
from bisect import bisect_left
from collections.abc import Collection, Sequence
from functools import cached_property
from numbers import Real
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from torchkn import kenlm
from torchkn.ctc import constants
from torchkn.errors import TorchknError, warn
from torchkn.models.model_file import naming
from torchkn.runtime.arrays import LN10, Array
from torchkn.runtime.files import PathLike, replacing, write_lines
from torchkn.text.reader import read_text
from torchkn.text.vocabulary import EOS, MARKERS, UNK, translate, unspelled_words, vocabulary_of

_ATTRS, _UNIGRAMS = "attrs.json", "unigrams.txt"
_USUAL_LENGTH = 6  # letters; a longer unknown word is charged in proportion while it is spelled


def load_unigram_set_from_arpa(arpa_path: PathLike) -> set[str]:
    """Give the words of a model's file."""
    return set(kenlm.Model(arpa_path)._encoder.vocab)


def visible_files(folder: PathLike) -> list[str]:
    return sorted(name for name in os.listdir(folder) if not name.startswith((".", "__")))


class LanguageModel:
    """An n-gram model with pyctcdecode's weights.

    A word's score is `alpha * ln(10) * log10_probability + beta`. An unknown word has
    `unk_score_offset` added to its log10 probability first.

    Args:
        kenlm_model: A `torchkn.kenlm.Model`, a `kenlm.Model`, or a model's path.
        unigrams: The words that count as known, if the model has them too. By default all of the
            model's words do, even when it is a KenLM binary.
        alpha: The weight of the model.
        beta: The bonus for each word.
        unk_score_offset: What is added to the log10 probability of an unknown word.
        score_boundary: Whether a text starts after `<s>` and ends with `</s>`.
    """

    JSON_ATTRS = ("alpha", "beta", "unk_score_offset", "score_boundary")
    alpha: float
    beta: float
    unk_score_offset: float
    score_boundary: bool

    def __init__(
        self,
        kenlm_model: Any,
        unigrams: Collection[str] | None = None,
        alpha: float = constants.DEFAULT_ALPHA,
        beta: float = constants.DEFAULT_BETA,
        unk_score_offset: float = constants.DEFAULT_UNK_LOGP_OFFSET,
        score_boundary: bool = constants.DEFAULT_SCORE_LM_BOUNDARY,
    ) -> None:
        if not isinstance(kenlm_model, kenlm.Model):
            kenlm_model = kenlm.Model(getattr(kenlm_model, "path", kenlm_model))
        self._kenlm_model = kenlm_model
        self._unigram_set = set(() if unigrams is None else unigrams)
        self._set(alpha, beta, unk_score_offset, score_boundary)

    def _set(self, *values: Any) -> None:
        given = dict(zip(self.JSON_ATTRS, values, strict=True))
        if not isinstance(boundary := given.pop("score_boundary"), bool | np.bool_):
            raise TorchknError(f"score_boundary must be true or false, not {boundary!r}")
        for name, value in given.items():
            if not (isinstance(value, Real) and math.isfinite(value)):
                raise TorchknError(f"{name} must be a number, not {value!r}")
        self.alpha, self.beta, self.unk_score_offset = map(float, given.values())
        self.score_boundary = bool(boundary)

    def reset_params(self, **params: Any) -> None:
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
        log10 = model.BaseScore(prev_state, word, state)
        if not self._known[model._ids[word]]:
            log10 += self.unk_score_offset
        if is_last_word and self.score_boundary:
            log10 += model.BaseScore(state, "</s>", kenlm.State())
        return self.alpha * LN10 * log10 + self.beta, state

    def score_partial_token(self, partial_token: str) -> float:
        """Give the penalty for the start of a word, which is 0 if a known word starts that way."""
        start, words = self._normalised(partial_token).strip(), self._words
        if (at := bisect_left(words, start)) < len(words) and words[at].startswith(start):
            return 0.0
        return self.unk_score_offset * max(len(partial_token) / _USUAL_LENGTH, 1)

    def save_to_dir(self, filepath: PathLike, unigram_encoding: str | None = None) -> None:
        """Write the weights, the words and a copy of the model's file into a folder."""
        source, folder = Path(os.fsdecode(self._kenlm_model.path)), Path(filepath)
        folder.mkdir(parents=True, exist_ok=True)
        for other in set(visible_files(folder)) - {_ATTRS, _UNIGRAMS, source.name}:
            raise TorchknError(f"{folder / other}: the folder holds one model; save to another")
        if not ((copy := folder / source.name).exists() and copy.samefile(source)):
            with open(source, "rb") as original, replacing(copy) as file:
                shutil.copyfileobj(original, file, 1 << 23)
        with replacing(folder / _UNIGRAMS) as file:
            words = (f"{word}\n" for word in self._words if word not in MARKERS)
            file.write("".join(words).encode(unigram_encoding or "utf-8"))
        write_lines(folder / _ATTRS, [json.dumps(self.serializable_attrs)])

    @staticmethod
    def parse_directory_contents(filepath: PathLike) -> dict[str, str]:
        """Give the paths of a saved model's `json_attrs`, `unigrams` and `kenlm` files."""
        names = visible_files(filepath)
        models = [name for name in names if name not in (_ATTRS, _UNIGRAMS)]
        if len(names) != 3 or len(models) != 1:
            raise TorchknError(
                f"{filepath}: expected {_ATTRS}, {_UNIGRAMS} and one model, but found "
                f"{', '.join(names[:6]) or 'nothing'}"
            )
        found = {"json_attrs": _ATTRS, "unigrams": _UNIGRAMS, "kenlm": models[0]}
        return {key: os.path.join(filepath, name) for key, name in found.items()}

    @classmethod
    def load_from_dir(
        cls, filepath: PathLike, unigram_encoding: str | None = None
    ) -> "LanguageModel":
        """Open a folder that `save_to_dir` wrote, here or in pyctcdecode."""
        paths = cls.parse_directory_contents(filepath)
        text, words = read_text(paths["json_attrs"]), read_text(paths["unigrams"], unigram_encoding)
        model = cls(paths["kenlm"], words.split("\n") if words.strip() else None)
        with naming(paths["json_attrs"]):
            try:
                saved = json.loads(text)
                values = [saved[name] for name in cls.JSON_ATTRS]
            except (ValueError, TypeError, KeyError, RecursionError):
                raise TorchknError(
                    f"expected a JSON object of {', '.join(cls.JSON_ATTRS)}"
                ) from None
            model._set(*values)
        return model


class MultiLanguageModel:
    """Several language models. A word's score is the mean of their weighted scores.

    Args:
        language_models: Two or more of `LanguageModel`, each with its own weights.
    """

    def __init__(self, language_models: Sequence[LanguageModel]) -> None:
        if len(language_models) < 2:
            raise TorchknError("MultiLanguageModel needs at least two language models")
        self._language_models = list(language_models)

    @property
    def order(self) -> int:
        """The highest of the models' orders."""
        return max(each.order for each in self._language_models)

    def reset_params(self, **params: Any) -> None:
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
