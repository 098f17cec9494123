"""Finishing Whisper's text: mending what a hotword did to it, and giving it times."""

import re
from collections.abc import Iterable, Iterator, Sequence
from difflib import SequenceMatcher
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.tasks.decode.recognise.inputs import FRAME_SECONDS
from torchkn.tasks.decode.recognise.whisper_model import Segment
from torchkn.tasks.decode.search.transcript import Transcript, Word
from torchkn.text.phrases import ALONE, PhraseMatcher, words_in
from torchkn.text.tokenizer import token_counts

_WORD = re.compile(rf"[{ALONE}][^\w\s]*|[^\s{ALONE}]+")  # with its marks
_ACRONYM = 5  # letters; a longer phrase in capitals is only how its list was typed
_LEFT_OVER = 3  # letters; a shorter word beside a hotword may be a real one, as in "Archy is"
_UNHEARD = 3  # words; with more than this outside all segments, the nearest one is stretched


def _replaced(text: str, changes: Iterable[tuple[int, int, str]]) -> str:
    for start, stop, new in sorted(changes, reverse=True):
        text = text[:start] + new + text[stop:]
    return text


def keep_words_whole(hotwords: PhraseMatcher, text: str, unboosted: str) -> str:
    """Put back each longer word that boosting cut into a hotword and a left-over word."""
    (spans, words), (others, plain) = words_in(text), words_in(unboosted)
    matches, changes = list(hotwords.find(text)), []
    boosted = [any(each.start <= start < each.end for each in matches) for start, _ in spans]
    for kind, a, b, c, d in SequenceMatcher(None, words, plain, False).get_opcodes():
        inside = "".join(words[k] for k in range(a, b) if boosted[k])
        rest = "".join(words[k] for k in range(a, b) if not boosted[k])
        if kind != "replace" or d - c != 1 or not inside or len(rest) < _LEFT_OVER:
            continue
        whole = SequenceMatcher(None, "".join(words[a:b]), plain[c]).ratio()
        cut = SequenceMatcher(None, inside, plain[c]).ratio()
        if whole > cut:  # the left-over word is a part of the longer one
            changes.append((spans[a][0], spans[b - 1][1], unboosted[slice(*others[c])]))
    return _replaced(text, changes)


def with_capitals(hotwords: PhraseMatcher, text: str, tokenizer: Any) -> str:
    """Give each hotword its own capitals, unless it is alone and a common word, as "Will" is.

    A word is common if it is one token in lower case.
    """
    changes = []
    for phrase, start, stop, _ in hotwords.find(text):
        own = [phrase[slice(*span)] for span in words_in(phrase)[0]]
        shouted = phrase.isupper() and len(phrase) > _ACRONYM
        if not shouted and (len(own) > 1 or token_counts(tokenizer, [f" {own[0].lower()}"]) != [1]):
            pairs = zip(words_in(text[start:stop])[0], own, strict=False)
            changes += [(start + a, start + b, new) for (a, b), new in pairs if new != new.lower()]
    return _replaced(text, changes)


def timed(whole: Segment, segments: Sequence[Segment]) -> list[Segment]:
    """Cut a text where another hearing of the same sound was cut, and give it those times."""
    (spans, words), heard = words_in(whole.text), [words_in(each.text)[1] for each in segments]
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


def _start_of(text: str, words: list[tuple[int, int]], at: int) -> int:
    """Where to cut before a word: at the space before it, so that its opening marks go with it."""
    if not 0 < at < len(words):
        return 0 if at == 0 else len(text)
    if (space := text.find(" ", words[at - 1][1], start := words[at][0])) >= 0:
        return space
    # A word such as "well-known" is not cut.
    return start if re.match(f"[{ALONE}]", text[start]) else _start_of(text, words, at + 1)


def _spread(segment: Segment) -> Iterator[Word]:
    """A segment's time is shared among its words by their letters."""
    text = segment.text.strip()
    for word in _WORD.finditer(text):
        seconds = np.interp(word.span(), (0, len(text)), segment[1:])
        start, end = (round(each / FRAME_SECONDS) for each in seconds.tolist())
        yield Word(word[0], start, end, None)


class WhisperTranscript(Transcript):
    """`segments` are None if times were not asked for."""

    def __init__(self, text: str, score: float, segments: list[Segment] | None) -> None:
        self.text, self.score, self.segments, self._others = text, score, segments, ()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return type(self), (self.text, self.score, self.segments)

    @cached_property
    def words(self) -> list[Word]:
        if self.segments is None:
            raise TorchknError("Whisper needs one more search to time its words; give times=True")
        return [word for each in self.segments for word in _spread(each)]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WhisperTranscript):
            return False
        return (self.text, self.score, self.segments) == (other.text, other.score, other.segments)

    __hash__ = Transcript.__hash__
