"""Completing the word that is being typed."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from torchkn.errors import TorchknError
from torchkn.models.contract.core import Core
from torchkn.models.module.generate import state_after
from torchkn.text.vocabulary import MARKERS, as_lines, need_spellings

_ROWS = 64  # distributions at a time


class Completer:
    """The model's words in the order of their bytes, so that those with one start lie together."""

    def __init__(self, core: Core) -> None:
        if not core.encoder.over_words:
            raise TorchknError("completing a word needs a model over words, not over tokens")
        need_spellings(core.vocab, "cannot complete words")
        words = as_lines(core.vocab).split(b"\n")
        ids = sorted(range(len(MARKERS), len(core.vocab)), key=words.__getitem__)
        self._core, self._ids, self._words = core, np.array(ids, np.int64), [words[k] for k in ids]

    def _split(self, text: str) -> tuple[str, bytes]:
        """(the whole words, the start of the last). A letter more shows where that one starts."""
        typed = self._core.encoder.normaliser(
            text.replace("\n", " ").encode("utf-8", "replace") + b"x\n"
        )
        *before, last = typed.split()
        return b" ".join(before).decode(), last[:-1]

    def __call__(self, texts: Sequence[str], k: int) -> list[list[tuple[str, float]]]:
        found = []
        for at in range(0, len(texts), _ROWS):
            contexts, starts = zip(*map(self._split, texts[at : at + _ROWS]), strict=True)
            rows = self._core.next_logprobs(state_after(self._core, contexts)).cpu().numpy()
            for row, start in zip(rows, starts, strict=True):
                ids = self._ids[
                    bisect_left(self._words, start) : bisect_left(self._words, start + b"\xff")
                ]
                if len(ids) > k:
                    ids = np.sort(ids[np.argpartition(-row.take(ids), k - 1)[:k]])
                ids = ids[np.argsort(-row[ids], kind="stable")]
                found.append([(self._core.vocab[word], float(row[word])) for word in ids.tolist()])
        return found
