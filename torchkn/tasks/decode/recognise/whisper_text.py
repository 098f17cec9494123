"""Finishing Whisper's text: mending what a hotword did to it, and giving it times."""

import re
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any

import numpy as np

from torchkn.tasks.decode.labels.tokens import token_counts
from torchkn.tasks.decode.recognise.result import Span
from torchkn.tasks.decode.scorer.phrases import fold_case

_WORD = re.compile(r"[\u0e00-\u0eff\u2e80-\u9fff]|[^\W_\u2e80-\u9fff]+")  # or a Chinese character
_ACRONYM = 5  # letters; a longer phrase in capitals is only how its list was typed
_LEFT_OVER = 3  # letters; a shorter word beside a hotword may be a real one, as in "Archy is"
_UNHEARD = 3  # words; with more than this outside all segments, the nearest one is stretched


def _words(text: str) -> tuple[list[re.Match[str]], list[str]]:
    found = list(_WORD.finditer(text))
    return found, [fold_case(each[0]) for each in found]


def _replaced(text: str, changes: Iterable[tuple[int, int, str]]) -> str:
    for start, stop, new in sorted(changes, reverse=True):
        text = text[:start] + new + text[stop:]
    return text


class Hotwords:
    """The phrases that are favoured, found in a text as whole words in any case."""

    def __init__(self, phrases: Iterable[str], tokenizer: Any) -> None:
        self._phrases = {tuple(_words(each)[1]): each for each in phrases if _WORD.search(each)}
        self._sizes, self._tokenizer = sorted(set(map(len, self._phrases))), tokenizer

    def _find(self, words: list[str]) -> dict[int, str]:
        """The place of each word that is part of a phrase, and the word as the phrase has it."""
        found = dict[int, str]()
        for size in self._sizes:
            for at in range(len(words) - size + 1):
                if phrase := self._phrases.get(tuple(words[at : at + size])):
                    shouted = phrase.isupper() and len(phrase) > _ACRONYM
                    found.update(
                        enumerate(_WORD.findall(phrase.lower() if shouted else phrase), at)
                    )
        return found

    def are_in(self, text: str) -> bool:
        return bool(self._find(_words(text)[1]))

    def keep_words_whole(self, text: str, unboosted: str) -> str:
        """Put back each longer word that boosting cut into a hotword and a left-over word."""
        (spans, words), (others, plain) = _words(text), _words(unboosted)
        boosted, changes = self._find(words), []
        for kind, a, b, c, d in SequenceMatcher(None, words, plain, False).get_opcodes():
            inside = "".join(words[k] for k in range(a, b) if k in boosted)
            rest = "".join(words[k] for k in range(a, b) if k not in boosted)
            if kind != "replace" or d - c != 1 or not inside or len(rest) < _LEFT_OVER:
                continue
            whole, cut = (
                SequenceMatcher(None, each, plain[c]).ratio()
                for each in ("".join(words[a:b]), inside)
            )
            if whole > cut:  # the left-over word is a part of the longer one
                changes.append((spans[a].start(), spans[b - 1].end(), others[c][0]))
        return _replaced(text, changes)

    def with_capitals(self, text: str) -> str:
        """Give each hotword its own capitals, unless it is alone and a common word, as "Will" is.

        A word is common if it is one token in lower case.
        """
        spans, words = _words(text)
        found = self._find(words)
        wanted = {at: own for at, own in found.items() if own != own.lower()}
        sizes = token_counts(self._tokenizer, [f" {own.lower()}" for own in wanted.values()])
        changes = [
            (*spans[at].span(), own)
            for (at, own), size in zip(wanted.items(), sizes, strict=True)
            if size > 1 or (words[at],) not in self._phrases
        ]
        return _replaced(text, changes)


def timed(whole: Span, segments: Sequence[Span]) -> list[Span]:
    """Cut a text where another hearing of the same sound was cut, and give it those times."""
    (spans, words), heard = _words(whole.text), [_words(each.text)[1] for each in segments]
    others = [word for each in heard for word in each]
    blocks = SequenceMatcher(None, others, words, False).get_matching_blocks()[:-1]
    if not blocks:
        return [whole]
    pairs = [(a + k, b + k) for a, b, size in blocks for k in (0, size)]
    anchors = np.array([(0, 0), *pairs, (len(others), len(words))]).T
    places = np.interp(np.cumsum(list(map(len, heard)))[:-1], *anchors).round().astype(int)
    cuts = [_start_of(whole.text, spans, at) for at in places.tolist()]
    parts = (whole.text[start:stop] for start, stop in pairwise([0, *cuts, len(whole.text)]))
    found = [s._replace(text=part) for s, part in zip(segments, parts, strict=True) if part.strip()]
    before, after = anchors[:, 1], anchors[:, -1] - anchors[:, -2]
    if before[1] - before[0] > _UNHEARD:
        found[0] = found[0]._replace(start=whole.start)
    if after[1] - after[0] > _UNHEARD:
        found[-1] = found[-1]._replace(end=whole.end)
    return found


def _start_of(text: str, words: list[re.Match[str]], at: int) -> int:
    """Where to cut before a word: at the space before it, so that its opening marks go with it."""
    if not 0 < at < len(words):
        return 0 if at == 0 else len(text)
    if (space := text.find(" ", words[at - 1].end(), words[at].start())) >= 0:
        return space
    # A word such as "don't" is not cut.
    return words[at].start() if words[at][0] >= "\u0e00" else _start_of(text, words, at + 1)
