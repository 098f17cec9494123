"""Matching words to a model's when the labels are in another case than the model.

The compiled search does this by itself. These are for pyctcdecode's own search.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.scorer.orthography import as_bytes, common_cases
from torchkn.text.phrases import fold_case


def has_prefix(words: Sequence[str], start: str) -> bool:
    """Whether one of the sorted words starts that way."""
    return (at := bisect_left(words, start)) < len(words) and words[at].startswith(start)


class CaseMap:
    """The known words of a model, with their unigram log-probabilities."""

    def __init__(self, words: Sequence[str], unigrams: Array) -> None:
        self._words, self._unigrams = words, unigrams
        lines = as_bytes("".join(f"{word}\n" for word in words))
        self._capitals, self._small = common_cases(lines, unigrams)

    def _likeliest(self, form: Callable[[str], str]) -> dict[str, str]:
        rising = map(self._words.__getitem__, np.argsort(self._unigrams, kind="stable").tolist())
        return {form(word): word for word in rising}

    @cached_property
    def _by_folded(self) -> dict[str, str]:
        return self._likeliest(fold_case)

    @cached_property
    def _folded(self) -> list[str]:
        return sorted(self._by_folded)

    def _may_fold(self, word: str) -> bool:
        """In a model with both cases, only a word in capitals may stand for another."""
        return not (self._capitals and self._small) or word.replace("ß", "").isupper()

    def spelling(self, word: str, known: bool) -> str:
        """The model's word for one that the labels wrote, which is `known` if the model has it."""
        usual = (self._capitals or word == word.lower()) and (self._small or word == word.upper())
        if (known and usual) or not self._may_fold(word):
            return word
        return self._by_folded.get(fold_case(word), word)

    def has_prefix(self, start: str) -> bool:
        return self._may_fold(start) and has_prefix(self._folded, fold_case(start))

    def renamed(self, as_labels_write: Callable[[str], str]) -> dict[str, str]:
        """New names for the words, so that the labels can spell them; or none, if few need one.

        The likeliest word gets each name, and gives its own to any word that had it.
        """
        names = {word: name for name, word in self._likeliest(as_labels_write).items()}
        names = {word: name for word, name in names.items() if word != name}
        share = np.exp(self._unigrams, dtype=np.float64)
        if share[[word in names for word in self._words]].sum() <= 0.02 * share.sum():
            return {}
        return {name: word for word, name in names.items()} | names
