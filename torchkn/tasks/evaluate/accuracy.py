"""Measuring transcripts against references, without regard to case."""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array
from torchkn.tasks.evaluate import metrics
from torchkn.tasks.evaluate.references import References
from torchkn.text.normaliser import Normaliser

_BY_CHARACTER = Normaliser(characters=True)
_PUNCTUATION = re.compile(r"[.,?!;:](?!\S)")


def read_references(path: str, ids: Sequence[str], encoding: str | None) -> list[str]:
    """One for each id."""
    if not len(lines := References(path, encoding)):
        raise TorchknError(f"{path}: there are no references in this file")
    known = lines.by_id(ids, recordings=True)
    if missing := [key for key in ids if key not in known]:
        raise TorchknError(
            f"{path}: no reference for {len(missing):,} of the {len(ids):,} utterances, such as "
            f"{missing[0]!r}; give lines of 'id text'"
        )
    if len(known) > len(ids):
        warn(f"{path}: {len(known) - len(ids):,} references have no utterance, and are left out")
    return [known[key] for key in ids]


def are_right(words: Sequence[str], reference: Sequence[str]) -> Array:
    """Which of the words are aligned to the same word of the reference."""
    right = np.zeros(len(words), np.bool_)
    for at, _, size in SequenceMatcher(None, words, reference, False).get_matching_blocks():
        right[at : at + size] = True
    return right


def right_words(words: Sequence[Sequence[str]], references: Sequence[str]) -> Array:
    """Which of the utterances' words, end to end, are right. Case and punctuation do not count."""
    plain = Accuracy(list(references), "wer", punctuation=False)
    spelled = iter(plain._plain([word for own in words for word in own]))
    found = [np.zeros(0, np.bool_)]
    for own, reference in zip(words, plain.references, strict=True):
        parts = [_units(next(spelled)) for _ in own]
        right = are_right([unit for part in parts for unit in part], _units(reference))
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts))).astype(np.int64)
        found.append(np.bincount(owners[~right], minlength=len(parts)) == 0)
    return np.concatenate(found)


def _units(text: str) -> list[str]:
    """Words; in a script without spaces, characters."""
    return (text if text.isascii() else _BY_CHARACTER(text.encode()).decode()).split()


class Accuracy:
    """Punctuation counts only with `punctuation`."""

    def __init__(self, references: list[str], metric: str, punctuation: bool = True) -> None:
        self._name, self._normaliser = metric, Normaliser(strip_punctuation=not punctuation)
        self.references = self._plain(references)

    def _plain(self, texts: Sequence[str]) -> list[str]:
        joined = "\n".join(" ".join(text.split()) for text in texts)
        folded = joined.casefold().replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
        lines = self._normaliser(folded.encode("utf-8", "replace")).decode().split("\n")
        return [" ".join(line.split()) for line in lines]

    def _measure(self, *systems: list[str]) -> metrics.Metric:
        texts = self._plain([text for row in zip(*systems, strict=True) for text in row])
        offsets = np.arange(0, len(texts) + 1, len(systems))
        return metrics.measure(self._name, texts, self.references, offsets)

    def __call__(self, texts: list[str]) -> float:
        """The error rate, in percent."""
        return self._measure(texts).of(np.arange(len(texts)))

    def report(self, greedy: list[str], texts: list[str], seed: int) -> dict[str, Any]:
        marked = sum(bool(_PUNCTUATION.search(each)) for each in self.references)
        if 2 * marked > len(texts) and not any(map(_PUNCTUATION.search, texts)):
            warn("only the references have punctuation, and it counts as an error")
        found, first = self._measure(greedy, texts), np.arange(0, 2 * len(texts), 2)
        before, after = found.of(first), found.of(first + 1)
        return {
            "metric": self._name,
            self._name: after,
            f"{self._name}_greedy": before,
            "gain": before - after,
            "gain_interval": metrics.gain_interval(found, first, first + 1, seed),
        }
