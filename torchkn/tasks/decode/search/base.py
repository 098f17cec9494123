"""What the decoders share: the labels, the model, the weights and the hotwords."""

import threading
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.tasks.arguments import number
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.labels.evidence import fit_logits
from torchkn.tasks.decode.scorer.hotwords import (
    Hotwords,
    Prepared,
    for_each,
    prepare,
    recently_used,
)
from torchkn.tasks.decode.scorer.language import word_weights
from torchkn.tasks.decode.scorer.lexicon import Lexicon, entries_of
from torchkn.tasks.decode.scorer.phrase_files import as_weight
from torchkn.tasks.decode.scorer.pickles import (
    HeldModel,
    PlainPickle,
    hold,
    labels_from_plain,
    labels_to_plain,
)
from torchkn.tasks.decode.scorer.speller import Speller
from torchkn.tasks.decode.scorer.word_model import open_word_model
from torchkn.tasks.decode.search import confidence
from torchkn.tasks.decode.search.label_table import label_table
from torchkn.tasks.decode.search.logits import sample_of
from torchkn.tasks.decode.search.outcome import Outcome
from torchkn.tasks.decode.search.transcript import Transcript, heard_text, word_features
from torchkn.tasks.evaluate.accuracy import right_words

FITTING = threading.Lock()  # held while the first logits change a decoder's labels
ACTION = "cannot decode with this model"


class Decoder(PlainPickle):
    alpha: float
    beta: float
    beam: int
    oov_penalty: float
    hotword_weight: float
    beam_threshold: float
    calibration: Sequence[float] = confidence.CALIBRATION
    _lexicon: Lexicon | None = None
    _closed = _fitted = False

    def _open(self, labels: Labels, lm: hints.Model | None) -> None:
        self._labels, self._outcome = labels, Outcome()
        self._model: HeldModel | None = None if lm is None else hold(lm, ACTION)
        self._build()

    def _build(self) -> None:
        entries = None if self._lexicon is None else entries_of(self._lexicon, self._labels)
        words = [word for word, _ in entries or ()]
        model = open_word_model(self._model and self._model.checkpoint, ACTION, words)
        self._speller = Speller(self._labels, model, entries, self._closed)
        self._table = label_table(self._speller)
        self._recent: dict[Any, Any] = {"none": Hotwords(), "lists": []}

    def _fit(self, logits: Any) -> None:
        """Let the first logits settle what the labels alone cannot."""
        if self._fitted or (sample := sample_of(logits)) is None:
            return
        with FITTING:
            before = vars(self).copy()
            if not self._fitted:
                self._labels = fit_logits(self._labels, sample)
            try:
                if self._labels is not before["_labels"]:
                    self._build()
            except BaseException:  # the tables must never be those of other labels
                vars(self).update(before)
                raise
            self._fitted = True

    def __getstate__(self) -> dict[str, Any]:
        """The tables' addresses mean nothing to another process."""
        built = "_speller", "_table", "_recent", "_outcome"
        return {name: value for name, value in vars(self).items() if name not in built} | {
            "_labels": labels_to_plain(self._labels),
            "_lexicon": self._lexicon and tuple(self._lexicon),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _outcome=Outcome(), _labels=labels_from_plain(state["_labels"]))
        self._lexicon = state["_lexicon"] and Lexicon(*state["_lexicon"])
        self._build()

    def __repr__(self) -> str:
        return (
            f"{self._public_name.partition(':')[2]}({len(self._labels.names):,} labels, "
            f"alpha={self.alpha}, beta={self.beta}, beam={self.beam})"
        )

    @property
    def description(self) -> str:
        """How the labels are read and why, in one line. CTC's first logits may change the blank."""
        unit = "words" if self._speller.over_words else "labels"
        return f"{self._labels}" + f"; the model scores {unit}" * bool(self._speller.model.tables)

    def calibrate(self, transcripts: Iterable[Transcript], references: Iterable[str]) -> None:
        """Fit `calibration`, so that each later word's `probability` is its chance of being right.

        Args:
            transcripts: What this decoder gave for some utterances, with its present weights.
            references: What was really said in each. Case and punctuation are ignored.
        """
        transcripts, references = list(transcripts), list(references)
        if len(transcripts) != len(references) or not transcripts:
            raise TorchknError(
                f"there are {len(references):,} references for {len(transcripts):,} transcripts"
            )
        heard = [[word.text for word in each.words] for each in transcripts]
        right = right_words(heard, references)
        features = np.concatenate(list(map(word_features, transcripts)))
        self.calibration = confidence.calibrated(features, right, confidence.CALIBRATION)

    def _calibration(self) -> tuple[float, ...]:
        weights = tuple(number("calibration", each) for each in self.calibration)
        if len(weights) != len(confidence.CALIBRATION) or not np.isfinite(weights).all():
            raise TorchknError(f"the calibration must be {len(confidence.CALIBRATION)} numbers")
        return weights

    def _check(self, found: list[Transcript]) -> None:
        speller = self._speller
        vocab = speller.model.vocab if speller.over_words and not speller.closed else None
        if speller.spellings is None:  # otherwise the lexicon wrote the text, not the labels
            self._outcome.check(map(heard_text, found), self._labels, vocab)

    def _listed(self, hotwords: Any) -> Hotwords:
        recent = self._recent
        return recent["none"] if hotwords is None else recently_used(hotwords, recent["lists"])

    def _prepared(self, hotwords: Any) -> Prepared:
        penalty = number("oov_penalty", self.oov_penalty)
        weights = word_weights(self._speller, self.alpha, self.beta, -penalty)
        usual = as_weight(self.hotword_weight, "the phrases")
        return prepare(self._listed(hotwords), self._speller, weights, usual)

    def _prepared_for_each(self, hotwords: Any, count: int) -> list[Prepared]:
        if (lists := for_each(hotwords, count)) is None:
            return [self._prepared(hotwords)] * count
        return list(map(self._prepared, lists))


def labels_of(decoder: Decoder) -> Labels:
    return decoder._labels


def model_of(decoder: Decoder) -> HeldModel | None:
    return decoder._model
