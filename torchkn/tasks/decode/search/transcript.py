"""What a decoder gives: a text, its scores, and its words with their frames."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.scorer.pickles import PlainPickle, labels_from_plain, labels_to_plain
from torchkn.tasks.decode.scorer.rewriting import Rewriter
from torchkn.tasks.decode.scorer.spellings import Spellings
from torchkn.tasks.decode.search.confidence import CALIBRATION, features_of, probabilities
from torchkn.text.normaliser import is_unspaced

# Where a code point's length in UTF-8 changes. The surrogates here stand for single stray bytes.
_UTF8_STEPS = (0x80, 0x800, 0xDC80, 0xDD00, 0x10000)


@dataclass(frozen=True)
class Word:
    """One word of a transcript. In a script without spaces, each label is a word.

    Attributes:
        text: The word, as the labels or the lexicon write it.
        start: Its first frame.
        end: The frame after its last.
        confidence: The acoustic probability of its least certain label, from 0 to 1. Whisper
            gives neither this nor `probability`.
        probability: The chance that the word is right. It also weighs the search's other
            hypotheses and the language model, as the decoder's `calibration` says.
    """

    text: str
    start: int
    end: int
    confidence: float | None
    probability: float | None = field(default=None, compare=False, repr=False)


class Writing(NamedTuple):
    """How a search's labels become words."""

    spellings: Spellings | None = None
    rewriter: Rewriter | None = None
    calibration: Sequence[float] = CALIBRATION


def joined(words: Sequence[str]) -> str:
    """With a space between two words, unless both are in a script that has no spaces."""
    edges = np.array([ord(word[at]) for word in words for at in (0, -1)], np.uint32)
    glued = np.append(is_unspaced(edges[1:-1]).reshape(-1, 2).all(1), True).tolist()
    return "".join(word + " " * (not g) for word, g in zip(words, glued, strict=False))


class Transcript(PlainPickle):
    """A text that a decoder found.

    Attributes:
        text: The words as the labels or the lexicon write them, with single spaces between.
        score: The total: the acoustic score, the weighted language model, and any bonuses.
        acoustic_score: The natural log-probability of the text, summed over the alignments
            that the search kept. Whisper's transcripts do not have it.
        nbest: The best transcripts of the same utterance, starting with this one.
    """

    _public_name = "torchkn:Transcript"
    _written: list[str] | None = None  # the words, if a lexicon's spellings wrote them
    _rewritten: tuple[list[str], Array, Array] | None = None  # as a `Rewriter` gives them
    _calibration: Sequence[float] | None = None
    _heard: str

    def __init__(
        self,
        labels: Labels,
        path: Array,
        score: float,
        acoustic_score: float,
        state: Array,
        writing: Writing | None = None,
    ) -> None:
        spellings, rewriter, self._calibration = writing or (None, None, None)
        heard = b"".join(map(labels.texts.__getitem__, path["label"].tolist())).split()
        if spellings is None:
            self.text = b" ".join(heard).decode("utf-8", "replace")
        else:
            self._written = list(map(spellings.write, heard))
            self.text = joined(self._written)
        self.score, self.acoustic_score = score, acoustic_score
        self._others: Sequence[Transcript] = ()
        self._labels, self._path, self._state = labels, path, state
        if rewriter is not None:
            texts = _heard_words(self, split_unspaced=True)[0]
            if (rewritten := rewriter(texts))[0] != texts:
                self._rewritten, self._heard, self.text = rewritten, self.text, joined(rewritten[0])

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name != "words"}
        return kept | {"_labels": labels_to_plain(self._labels)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _labels=labels_from_plain(state["_labels"]))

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


def heard_text(transcript: Transcript) -> str:
    """The text before any hotword was rewritten."""
    return transcript.text if transcript._rewritten is None else transcript._heard


def alignment(transcript: Transcript) -> Array:
    """A `TRACE` for each label that was written."""
    return transcript._path


def _heard_words(transcript: Transcript, split_unspaced: bool) -> tuple[list[str], Array, Array]:
    """Each word's text and its first and last label, with no loop over the labels."""
    path, labels = transcript._path, transcript._labels
    data = b"".join(map(labels.texts.__getitem__, path["label"].tolist()))
    owner = np.repeat(np.arange(len(path)), labels.sizes[path["label"]])  # of each byte
    solid = np.frombuffer(b" %s " % data, np.uint8) != 32
    inside = solid[:-1] & solid[1:]  # [bytes + 1]: whether a word goes on before each
    if split_unspaced and transcript._written is None and not data.isascii():
        text = data.decode("utf-8", "surrogateescape").encode("utf-32-le", "surrogatepass")
        codes = np.frombuffer(text, "<u4")
        sizes = np.array([1, 2, 3, 1, 3, 4])[np.searchsorted(_UTF8_STEPS, codes, "right")]
        alone = is_unspaced(codes)
        gaps = np.cumsum(sizes)[:-1][alone[:-1] | alone[1:]]
        inside[gaps[owner[gaps - 1] != owner[gaps]]] = False
    firsts, stops = np.flatnonzero(solid[1:] & ~inside), np.flatnonzero(solid[:-1] & ~inside)
    heard = heard_text(transcript)
    texts = transcript._written or heard.split(" ")
    if len(texts) != len(firsts) or not heard:
        spans = zip(firsts.tolist(), stops.tolist(), strict=True)
        texts = [data[first:stop].decode("utf-8", "replace") for first, stop in spans]
    return texts, owner[firsts], owner[stops - 1]


def _columns(path: Array, first: Array, last: Array) -> tuple[Array, Array, Array]:
    bounds = np.column_stack([first, last + 1]).ravel()
    peaks = np.minimum.reduceat(np.append(path["peak"], np.float32(1)), bounds)[::2]
    return path["start"][first], path["end"][last], peaks.clip(0, 1)


def word_columns(
    transcript: Transcript, split_unspaced: bool
) -> tuple[list[str], Array, Array, Array]:
    """Each word's text, first frame, end and confidence, as it was heard."""
    texts, first, last = _heard_words(transcript, split_unspaced)
    return texts, *_columns(transcript._path, first, last)


def _written_words(transcript: Transcript, split_unspaced: bool) -> tuple[list[str], Array, Array]:
    texts, first, last = _heard_words(transcript, split_unspaced)
    if (rewritten := transcript._rewritten) is None:
        return texts, first, last
    return rewritten[0], first[rewritten[1]], last[rewritten[2]]


def word_features(transcript: Transcript) -> Array:
    return features_of(transcript._path, *_written_words(transcript, True)[1:])


def words_of(transcript: Transcript, split_unspaced: bool) -> list[Word]:
    (texts, first, last), path = _written_words(transcript, split_unspaced), transcript._path
    numbers = list(_columns(path, first, last))
    if transcript._calibration is not None and texts:
        features = features_of(path, first, last)
        numbers.append(probabilities(features, transcript._calibration))
    return list(map(Word, texts, *(each.tolist() for each in numbers)))
