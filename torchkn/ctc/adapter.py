"""A language model for pyctcdecode's beam search that needs no `kenlm`."""

import math
from collections.abc import Collection
from importlib import import_module
from typing import Any

from torchkn import kenlm
from torchkn.runtime.extras import MissingExtra
from torchkn.runtime.files import PathLike
from torchkn.text.vocabulary import MARKERS

try:
    _Base: Any = import_module("pyctcdecode.language_model").LanguageModel
except ImportError as error:
    raise MissingExtra(
        f"this needs pyctcdecode ({error}), which pins an old NumPy that it does not need; "
        "run: pip install --no-deps pyctcdecode pygtrie"
    ) from None


class _Adapter(_Base):
    """Replaces the two methods in which pyctcdecode makes `kenlm`'s states."""

    def get_start_state(self) -> kenlm.State:
        state = kenlm.State()
        if self.score_boundary:
            self._kenlm_model.BeginSentenceWrite(state)
        return state

    def score(
        self, prev_state: kenlm.State, word: str, is_last_word: bool = False
    ) -> tuple[float, kenlm.State]:
        model, state = self._kenlm_model, kenlm.State()
        found = model.BaseFullScore(prev_state, word, state)
        unknown = found.oov or (bool(self._unigram_set) and word not in self._unigram_set)
        log10 = found.log_prob + self.unk_score_offset * unknown
        if is_last_word and self.score_boundary:
            log10 += model.BaseScore(state, "</s>", kenlm.State())
        return self.alpha * log10 * math.log(10) + self.beta, state


def adapt(path: PathLike, unigrams: Collection[str] | None, **weights: Any) -> Any:
    model = kenlm.Model(path)
    if unigrams is None:
        unigrams = list(model._ids._encoder.vocab)[len(MARKERS) :]
    return _Adapter(model, unigrams, **weights)
