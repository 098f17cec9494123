"""What a decoder gives: a text, its scores, and its words with their frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.spelling.labels import Labels
from torchkn.text.normaliser import is_unspaced

# Where a code point's length in UTF-8 changes. The surrogates here stand for single stray bytes.
_UTF8_STEPS = (0x80, 0x800, 0xDC80, 0xDD00, 0x10000)


@dataclass(frozen=True)
class Word:
    """One word of a transcript. In a script without spaces, each label is a word.

    Attributes:
        text: The word, as the labels write it.
        start: Its first frame.
        end: The frame after its last.
        confidence: The acoustic probability of its least certain label, from 0 to 1.
    """

    text: str
    start: int
    end: int
    confidence: float


def _text(pieces: Any) -> str:
    return b" ".join(b"".join(pieces).split()).decode("utf-8", "replace")


class Transcript:
    """A text that `CTCDecoder` found.

    Attributes:
        text: The words as the labels write them, with single spaces between.
        score: The total: the acoustic score, the weighted language model, and any bonuses.
        acoustic_score: The natural log-probability of the text, summed over the alignments
            that the search kept.
        nbest: The best transcripts of the same utterance, starting with this one.
    """

    def __init__(
        self, labels: Labels, path: Array, score: float, acoustic_score: float, state: Array
    ) -> None:
        self.text = _text(map(labels.texts.__getitem__, path["label"].tolist()))
        self.score, self.acoustic_score = score, acoustic_score
        self._others: Sequence[Transcript] = ()
        self._labels, self._path, self._state = labels, path, state

    @property
    def nbest(self) -> list["Transcript"]:
        """The best transcripts of the same utterance, starting with this one."""
        return [self, *self._others]

    @cached_property
    def words(self) -> list[Word]:
        """Each word, with its frames and its confidence."""
        return words_of(self, split_unspaced=True)

    def __repr__(self) -> str:
        return f"Transcript({self.text!r}, score={self.score:.4f})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Transcript):
            return NotImplemented
        return (self.text, self.score, self.words) == (other.text, other.score, other.words)

    def __hash__(self) -> int:
        return hash((self.text, self.score))


def ranked(found: list[Transcript]) -> Transcript:
    """The first, with the others as its n-best list."""
    found[0]._others = found[1:]
    return found[0]


def final_state(transcript: Transcript) -> Array:
    """The model's state after the last word, from which another search can start."""
    return transcript._state


def word_columns(
    transcript: Transcript, split_unspaced: bool
) -> tuple[list[str], Array, Array, Array]:
    """Each word's text, first frame, end and confidence, with no loop over the labels."""
    path, labels = transcript._path, transcript._labels
    data = b"".join(map(labels.texts.__getitem__, path["label"].tolist()))
    owner = np.repeat(np.arange(len(path)), labels.sizes[path["label"]])  # of each byte
    solid = np.frombuffer(b" %s " % data, np.uint8) != 32
    joined = solid[:-1] & solid[1:]  # [bytes + 1]: whether a word goes on before each
    if split_unspaced and not data.isascii():
        text = data.decode("utf-8", "surrogateescape").encode("utf-32-le", "surrogatepass")
        codes = np.frombuffer(text, "<u4")
        sizes = np.array([1, 2, 3, 1, 3, 4])[np.searchsorted(_UTF8_STEPS, codes, "right")]
        alone = is_unspaced(codes)
        gaps = np.cumsum(sizes)[:-1][alone[:-1] | alone[1:]]
        joined[gaps[owner[gaps - 1] != owner[gaps]]] = False
    firsts, stops = np.flatnonzero(solid[1:] & ~joined), np.flatnonzero(solid[:-1] & ~joined)
    texts = transcript.text.split(" ")
    if len(texts) != len(firsts) or not transcript.text:
        spans = zip(firsts.tolist(), stops.tolist(), strict=True)
        texts = [data[first:stop].decode("utf-8", "replace") for first, stop in spans]
    peaks = np.minimum.reduceat(np.where(solid[1:-1], path["peak"][owner], 1), firsts)
    return texts, path["start"][owner[firsts]], path["end"][owner[stops - 1]], peaks.clip(0, 1)


def words_of(transcript: Transcript, split_unspaced: bool) -> list[Word]:
    texts, *numbers = word_columns(transcript, split_unspaced)
    return list(map(Word, texts, *(each.tolist() for each in numbers)))
