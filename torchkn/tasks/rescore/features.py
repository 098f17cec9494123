"""Scoring each hypothesis once, and choosing among hypotheses by weighted features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.models.running.engine import Engine, Scored
from torchkn.runtime.arrays import Array, Float64s, Int64s, offsets_of, segment_sums
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.progress import progress
from torchkn.runtime.threads import thread_count
from torchkn.tasks.rescore.nbest import NBest, each_of
from torchkn.tasks.rescore.weights import Weights
from torchkn.text.normaliser import Normaliser
from torchkn.text.reader import BLOCK_BYTES, Block, LineError
from torchkn.text.strings import join_sentences
from torchkn.text.words import split_words

_SUSPECT_OOV = 0.3
_FLOOR = -1e30  # for -inf, so that a weight of 0 cancels it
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
    columns: dict[str, Array]  # [H] each: lm0, lm1, ..., neural, words, oov, acoustic

    @property
    def models(self) -> list[str]:
        return [name for name in self.columns if name.startswith("lm")]

    def vector(self, weights: Weights) -> Array:
        models = self.models
        lm = (
            weights.lm
            if isinstance(weights.lm, tuple)
            else [weights.lm / max(len(models), 1)] * len(models)
        )
        if len(lm) != len(models):
            raise TorchknError(f"there are {len(lm)} weights for {len(models)} n-gram models")
        named = {"neural": weights.neural, "words": weights.word_bonus, "oov": weights.oov_penalty}
        named |= {"acoustic": weights.acoustic_scale, **dict(zip(models, lm, strict=True))}
        return np.array([named[name] for name in self.columns], np.float64)

    def weights(self, vector: Array) -> Weights:
        named = dict(zip(self.columns, vector.tolist(), strict=True))
        lm = tuple(named[name] for name in self.models)
        return Weights(
            lm, named.get("neural", 0.0), named["words"], named["oov"], named.get("acoustic", 1.0)
        )

    def totals(self, vector: Array) -> Array:
        totals = self.base.copy()
        for weight, column in zip(vector, self.columns.values(), strict=True):
            totals += weight * column
        return totals

    def best(self, totals: Array) -> Array:
        """[U] each utterance's highest; the earliest of equals."""
        chosen = np.empty(len(self.ids), np.int64)
        _best(totals, self.offsets, chosen)
        return chosen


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
    found, done = np.empty((3, len(texts))), 0
    with progress("scoring", len(texts), " hypotheses") as advance:
        for sums in engine.stream(_blocks(texts, engine.block_bytes), _sums):
            found[:, done : done + sums.shape[1]] = sums
            done += sums.shape[1]
            advance(sums.shape[1])
    return found


def _check_oov(name: str, engine: Engine, rate: float, texts: list[str]) -> None:
    if rate < _SUSPECT_OOV:
        return
    sample, vocab = " ".join(texts[:200]), engine.encoder.vocab
    words = sample.lower().split()
    if not engine.encoder.normaliser.lowercase and sum(w in vocab for w in words) > (
        1.1 - rate
    ) * len(words):
        advice = "the list is in capitals and the model is not; train the model with --lowercase"
    else:
        advice = "check that its text has the list's language, case, punctuation and tokens"
    warn(f"{name}: {rate:.0%} of the words are OOV for a model: {advice}")


def _neural_scores(neural: Any, texts: list[str]) -> Array:
    """A list without a small letter is read in lower case, which neural models know better.

    Space around a text, such as Whisper's leading one, would change its tokens, and is dropped.
    """
    texts = [text.strip() for text in texts]
    different = {text: index for index, text in enumerate(dict.fromkeys(texts))}
    encoder = replace(neural.encoder, normaliser=Normaliser("".join(different).isupper()))
    ids, offsets, _ = encoder.encode_sentences(list(different))
    return segment_sums(neural.score(ids, offsets), offsets)[[different[text] for text in texts]]


def score_list(
    nbest: NBest, engines: Sequence[Engine], neural: Any, acoustic_scale: float
) -> Features:
    texts, numbers = nbest.texts, dict.fromkeys(nbest.utterances, 0)
    numbers = dict(zip(numbers, range(len(numbers)), strict=True))
    group = np.fromiter(map(numbers.__getitem__, nbest.utterances), np.int64, len(texts))
    first = (
        nbest.scores if nbest.acoustic is None else nbest.scores + acoustic_scale * nbest.acoustic
    )
    rows, offsets = np.lexsort((-first, group)), offsets_of(np.bincount(group))
    if nbest.acoustic is not None:
        differ = np.mean(rows[offsets[:-1]] != np.unique(group, return_index=True)[1])
        if differ > 0.1:
            warn(
                f"{nbest.name}: by these costs, rank 1 is not the best in {differ:.0%} of "
                "the utterances; "
                "give the --acoustic-scale that made the list, such as 0.1"
            )
    # Neighbours then share their n-grams, in cache.
    texts = list(map(texts.__getitem__, each_of(rows)))
    columns, oovs = {}, []
    if not engines:
        words = np.concatenate(list(map(_word_counts, _blocks(texts, BLOCK_BYTES))))
    for index, engine in enumerate(engines):
        try:
            logprob, oov, words = _ngram_scores(engine, texts)
        except LineError as error:
            utterance = nbest.utterances[rows[error.line - 1]]
            raise TorchknError(f"{nbest.name}: in {utterance!r}, {error.cause}") from None
        _check_oov(nbest.name, engine, oov.sum() / max(words.sum(), 1), texts)
        columns[f"lm{index}"] = logprob.clip(_FLOOR, None)
        oovs.append(oov)
    if neural is not None:
        columns["neural"] = _neural_scores(neural, texts)
    columns |= {
        "words": words.astype(np.float64),
        "oov": -np.min(oovs or [np.zeros(len(texts))], 0),
    }
    if nbest.acoustic is not None:
        columns["acoustic"] = nbest.acoustic[rows]
    return Features(nbest, list(numbers), offsets, rows, nbest.scores[rows], columns)
