"""Measuring transcripts against references."""

import re
from collections.abc import Callable, Sequence
from difflib import SequenceMatcher
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array
from torchkn.tasks.evaluate import metrics
from torchkn.text.normaliser import Normaliser

IGNORED = ("nothing", "case", "punctuation", "both")
_SAMPLE = 2000  # texts that show a side's style
_BY_CHARACTER = Normaliser(characters=True)
_PUNCTUATION = re.compile(r"[.,?!;:](?!\S)")


def right_words(words: Sequence[Sequence[str]], references: Sequence[str]) -> Array:
    """Which of the utterances' words, end to end, are right. Case and punctuation do not count."""
    plain = Accuracy(list(references), "wer", "both")
    spelled = iter(plain.plain([word for own in words for word in own]))
    found = [np.zeros(0, np.bool_)]
    for own, reference in zip(words, plain.references, strict=True):
        parts = [_units(next(spelled)) for _ in own]
        units = [unit for part in parts for unit in part]
        right = np.zeros(len(units), np.bool_)
        matcher = SequenceMatcher(None, units, _units(reference), False)
        for at, _, size in matcher.get_matching_blocks():
            right[at : at + size] = True
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts))).astype(np.int64)
        found.append(np.bincount(owners[~right], minlength=len(parts)) == 0)
    return np.concatenate(found)


def _units(text: str) -> list[str]:
    """Words; in a script without spaces, characters."""
    return (text if text.isascii() else _BY_CHARACTER(text.encode()).decode()).split()


def _differ(test: Callable[[str], Any], one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether most texts on one side pass the test, and hardly any on the other."""
    filled = ([text for text in side[:_SAMPLE] if text] or [""] for side in (one, other))
    low, high = sorted(np.mean([bool(test(text)) for text in side]) for side in filled)
    return bool(low < 0.1 and high > 0.5)


class Accuracy:
    """`ignore` is one of `IGNORED`."""

    def __init__(self, references: Sequence[str], metric: str, ignore: str) -> None:
        self._name, self._case = metric, ignore not in ("case", "both")
        self._punctuation = ignore not in ("punctuation", "both")
        self.given, self.references = references, self.plain(references)

    def plain(self, texts: Sequence[str]) -> list[str]:
        """Without what is ignored."""
        if self._case and self._punctuation:
            return list(texts)
        text = "\n".join(" ".join(text.split()) for text in texts).replace("\u2019", "'")
        data = (text if self._case else text.casefold()).encode("utf-8", "replace")
        lines = Normaliser(strip_punctuation=not self._punctuation)(data).decode().split("\n")
        return [" ".join(line.split()) for line in lines]

    def check(self, texts: Sequence[str]) -> None:
        """Warn if the two sides differ in something that counts as an error."""
        tests = (lambda text: text != text.lower()), (lambda text: text != text.upper())
        case = self._case and any(_differ(test, texts, self.references) for test in tests)
        marks = self._punctuation and _differ(_PUNCTUATION.search, texts, self.references)
        if what := " and ".join(["case"] * case + ["punctuation"] * marks):
            both = (case or not self._case) and (marks or not self._punctuation)
            warn(
                f"the transcripts and the references differ in {what}, which counts as an error; "
                f"--ignore {'both' if both else what} leaves it out"
            )

    def measure(self, texts: Sequence[str], offsets: Array) -> metrics.Metric:
        return metrics.measure(self._name, self.plain(texts), self.references, offsets)

    def __call__(self, texts: list[str]) -> float:
        """The error rate, in percent."""
        return self.measure(texts, np.arange(len(texts) + 1)).of(np.arange(len(texts)))

    def gain(
        self, found: metrics.Metric, before: Array, after: Array, baseline: str, seed: int
    ) -> dict[str, Any]:
        """The part of a report that compares two choices of a hypothesis for each utterance."""
        return {
            "metric": self._name,
            self._name: found.of(after),
            f"{self._name}_{baseline}": found.of(before),
            "gain": found.sign * (found.of(after) - found.of(before)) + 0.0,
            "gain_interval": metrics.gain_interval(found, before, after, seed),
        }


def check_ignored(ignore: str) -> None:
    if ignore not in IGNORED:
        raise TorchknError(f"--ignore {ignore} is not one of {', '.join(IGNORED)}")
