"""Scoring each hypothesis once, and choosing among hypotheses by weighted features."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.models.running.engine import Engine, Scored
from torchkn.runtime.arrays import Array, Float64s, Int64s, offsets_of, segment_sums
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.progress import progress
from torchkn.runtime.threads import thread_count
from torchkn.tasks.rescore.nbest import WRITTEN, NBest
from torchkn.tasks.rescore.weights import Weights
from torchkn.tasks.rescore.words import Words, recording_scores
from torchkn.text.normaliser import Normaliser
from torchkn.text.reader import BLOCK_BYTES, Block, LineError
from torchkn.text.strings import join_sentences
from torchkn.text.words import split_words

_SUSPECT_OOV = 0.3
FLOOR = -1e30  # for -inf, so that a weight of 0 cancels it
FIELDS = {  # the field of `Weights` for each of these columns
    "words": "word_bonus",
    "oov": "oov_penalty",
    "acoustic": "acoustic_scale",
    **{name: name for name in ("prior", "recording", "recombined", "hotwords")},
}
RESERVED = re.compile(f"{WRITTEN}|lm|words|oov|acoustic|id|text|first_pass|total")
_LEAST_HYPOTHESES = 64
_HYPOTHESIS_BYTES = 96  # a guess, to size blocks


@jit
def _best(totals: Float64s, offsets: Int64s, chosen: Int64s) -> None:
    for group in range(len(chosen)):
        best = offsets[group]
        for row in range(best + 1, offsets[group + 1]):
            best = row if totals[row] > totals[best] else best
        chosen[group] = best


@dataclass
class Features:
    """Hypotheses by utterance, each utterance's in the order of the first pass."""

    nbest: NBest
    ids: list[Any]  # of the utterances
    offsets: Array  # [U + 1]
    rows: Array  # [H] each hypothesis's place in `nbest`
    base: Array  # [H] the part of the score that has no weight
    columns: dict[str, Array]  # [H] each
    normaliser: Normaliser | None = None  # which gives the words
    scale: float = 1.0  # of the acoustic scores in the first pass

    @cached_property
    def texts(self) -> list[str]:
        return list(map(self.nbest.texts.__getitem__, self.rows.tolist()))

    def first_pass(self) -> Array:
        return first_pass(self.nbest, self.scale)[self.rows]

    def groups(self) -> Array:
        """[H] each hypothesis's utterance."""
        return np.repeat(np.arange(len(self.ids)), np.diff(self.offsets))

    def words(self) -> Words:
        return Words.of(self.texts, self.normaliser or Normaliser())

    def named(self, kind: str) -> list[str]:
        """The columns of the n-gram models, or of the neural ones."""
        return [name for name in self.columns if re.fullmatch(rf"{kind}\d*", name)]

    def add(self, name: str, scorer: Callable[[list[str]], Any]) -> None:
        """The column that a function of the texts gives."""
        found = scorer(list(self.texts))
        try:
            values = np.array(found.tolist() if hasattr(found, "tolist") else list(found), float)
        except (TypeError, ValueError):
            raise TorchknError(f"the scorer {name!r} must return a number for each text") from None
        if values.shape != self.rows.shape:
            raise TorchknError(
                f"the scorer {name!r} returned the shape {list(values.shape)} for "
                f"{len(self.rows):,} texts"
            )
        for at in np.flatnonzero(~(values < np.inf))[:1]:
            where = f"{self.nbest.name}: in {self.nbest.utterances[self.rows[at]]!r}"
            raise TorchknError(f"{where}, the scorer {name!r} returned {values[at]}")
        self.columns[name] = values.clip(FLOOR)

    def add_words(self, engines: list[Engine], recordings: Array | None) -> None:
        """The columns of the prior, and of each utterance's recording."""
        logprobs = (words := self.words()).logprobs(engines)
        self.columns["prior"] = words.sums(logprobs)
        if recordings is not None:
            shares = self.posteriors(self.first_pass())
            scores = recording_scores(words, logprobs, shares, self.groups(), recordings)
            self.columns["recording"] = scores

    def weights_by_column(self, weights: Weights) -> dict[str, float]:
        named = {column: getattr(weights, name) for column, name in FIELDS.items()}
        for kind, what in (("lm", "n-gram models"), ("neural", "neural models")):
            columns, given = self.named(kind), getattr(weights, kind)
            shared = not isinstance(given, tuple)
            own = [given / len(columns) for _ in columns] if shared else given
            if len(own) != len(columns):
                raise TorchknError(f"there are {len(own)} weights for {len(columns)} {what}")
            named |= zip(columns, own, strict=True)
        named |= {"ngrams": 1.0, **(weights.features or {})}
        return {name: named[name] for name in self.columns if name in named}

    def weights(self, named: Mapping[str, float], ngrams: Mapping[str, float] | None) -> Weights:
        neural = tuple(named[name] for name in self.named("neural"))
        # These columns were made from the first pass, so the weights need its scale to repeat them.
        made = "recombined" in named or "recording" in named
        moved = named.get("acoustic", self.scale) != self.scale
        return Weights(
            lm=tuple(named[name] for name in self.named("lm")),
            neural=neural if len(neural) > 1 else float(sum(neural)),
            features={name: w for name, w in named.items() if not RESERVED.fullmatch(name)} or None,
            ngrams=ngrams or None,
            first_pass_scale=self.scale if made and moved else None,
            **{name: named[column] for column, name in FIELDS.items() if column in named},
        )

    def totals(self, named: Mapping[str, float]) -> Array:
        totals = self.base.copy()
        for name, weight in named.items():
            totals += weight * self.columns[name]
        return totals

    def best(self, totals: Array) -> Array:
        """[U] each utterance's highest; the earliest of equals."""
        chosen = np.empty(len(self.ids), np.int64)
        _best(totals, self.offsets, chosen)
        return chosen

    def posteriors(self, totals: Array) -> Array:
        """[H] the softmax within each utterance."""
        sizes, totals = np.diff(self.offsets), totals.clip(FLOOR)
        shares = np.exp(totals - np.repeat(totals[self.best(totals)], sizes))
        return np.asarray(shares / np.repeat(segment_sums(shares, self.offsets), sizes))


def _word_counts(block: Block) -> Array:
    return np.diff(split_words(block.data).line_ends, prepend=0)


def _sums(block: Block, scored: Scored) -> Array:
    """[3, sentences] the log-probability, the OOV words and the words."""
    sums = [segment_sums(each, scored.offsets) for each in (scored.logprob, scored.oov)]
    return np.array([*sums, _word_counts(block)])


def _blocks(texts: list[str], size: int) -> Iterator[Block]:
    step = min(size // _HYPOTHESIS_BYTES, len(texts) // (2 * thread_count()) + _LEAST_HYPOTHESES)
    return (join_sentences(texts[at : at + step], at + 1) for at in range(0, len(texts), step))


def _ngram_scores(engine: Engine, texts: list[str]) -> Array:
    """`_sums` of all the texts."""
    found = []
    with progress("scoring", len(texts), " hypotheses") as advance:
        for sums in engine.stream(_blocks(texts, engine.block_bytes), _sums):
            found.append(sums)
            advance(sums.shape[1])
    return np.concatenate(found, 1, dtype=np.float64)


def _check_oov(name: str, engine: Engine, rate: float, texts: list[str]) -> None:
    if rate < _SUSPECT_OOV:
        return
    sample, vocab = " ".join(texts[:200]), engine.encoder.vocab
    words = sample.lower().split()
    known_in_lower_case = sum(word in vocab for word in words) > (1.1 - rate) * len(words)
    if known_in_lower_case and not engine.encoder.normaliser.lowercase:
        advice = "the list is in capitals and the model is not; train the model with --lowercase"
    else:
        advice = "check that its text has the list's language, case, punctuation and tokens"
    warn(f"{name}: {rate:.0%} of the words are OOV for a model: {advice}")


def first_pass(nbest: NBest, acoustic_scale: float) -> Array:
    acoustic = nbest.acoustic
    return nbest.scores if acoustic is None else nbest.scores + acoustic_scale * acoustic


def arranged(nbest: NBest, scale: float) -> Features:
    """With the columns that the list itself has. Recombined hypotheses come after the others."""
    numbers = dict(zip(dict.fromkeys(nbest.utterances), count()))
    group = np.fromiter(map(numbers.__getitem__, nbest.utterances), np.int64, len(nbest.texts))
    first, offsets = first_pass(nbest, scale), offsets_of(np.bincount(group))
    columns = dict(nbest.fields or {})
    if nbest.bases is not None:
        columns["recombined"] = (nbest.bases != np.arange(len(group))).astype(np.float64)
    rows = np.lexsort((-first, 2 * group + (columns.get("recombined", 0) > 0)))
    if nbest.acoustic is not None:
        columns["acoustic"] = nbest.acoustic
        differ = np.mean(rows[offsets[:-1]] != np.unique(group, return_index=True)[1])
        if differ > 0.1 and nbest.bases is None:
            warn(
                f"{nbest.name}: by these costs, rank 1 is not the best in {differ:.0%} of "
                "the utterances; give the --acoustic-scale that made the list, such as 0.1"
            )
    columns = {name: each[rows] for name, each in columns.items()}
    return Features(nbest, list(numbers), offsets, rows, nbest.scores[rows], columns, scale=scale)


def add_models(features: Features, engines: Sequence[Engine]) -> None:
    """Neighbours in this order share their n-grams, in cache."""
    nbest, texts, oovs = features.nbest, features.texts, []
    if not engines:
        words = np.concatenate(list(map(_word_counts, _blocks(texts, BLOCK_BYTES))))
    for index, engine in enumerate(engines):
        try:
            logprob, oov, words = _ngram_scores(engine, texts)
        except LineError as error:
            utterance = nbest.utterances[features.rows[error.line - 1]]
            raise TorchknError(f"{nbest.name}: in {utterance!r}, {error.cause}") from None
        _check_oov(nbest.name, engine, oov.sum() / max(words.sum(), 1), texts)
        features.columns[f"lm{index}"] = logprob.clip(FLOOR, None)
        features.normaliser = features.normaliser or engine.encoder.normaliser
        oovs.append(oov)
    features.columns["words"] = words.astype(np.float64)
    features.columns["oov"] = -np.min(oovs or [np.zeros(len(texts))], 0)
