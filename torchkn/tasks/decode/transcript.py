"""What a decoder gives: a text, its scores, and its words with their frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.spelling.labels import Labels
from torchkn.text.normaliser import is_unspaced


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


def words_of(transcript: Transcript, split_unspaced: bool) -> list[Word]:
    groups: list[list[tuple[bytes, int, int, float]]] = []
    between = True
    for _, label, start, end, peak in transcript._path.tolist():
        for k, piece in enumerate(transcript._labels.texts[label].split(b" ")):
            between |= k > 0
            if piece:
                first = (
                    piece.decode(errors="ignore")[:1] if split_unspaced and piece[0] >= 0xE0 else ""
                )
                if between or (first and is_unspaced(np.array([ord(first)]))[0]):
                    groups.append([])
                groups[-1].append((piece, start, end, peak))
                between = False
    return [
        Word(_text(pieces), starts[0], ends[-1], min(*peaks, 1.0))
        for pieces, starts, ends, peaks in (zip(*group, strict=True) for group in groups)
    ]
