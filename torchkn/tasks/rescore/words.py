"""The columns that come from a hypothesis's words, whatever their context in it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchkn.models.running.engine import Engine
from torchkn.runtime.arrays import Array, segment_sums
from torchkn.runtime.columns.sort import sort_keys
from torchkn.text.encoder import fresh_lexicon
from torchkn.text.normaliser import Normaliser
from torchkn.text.strings import join_sentences
from torchkn.text.vocabulary import MARKERS, Vocabulary
from torchkn.text.words import split_words

_HOTWORD_WEIGHT = 5.0  # as in decoding
_RECORDING_SHARE, _LEAST_LOGPROB = 0.1, -16.0
_START, _END = MARKERS.index("<s>"), MARKERS.index("</s>")


def distinct(keys: Array) -> tuple[Array, Array]:
    """`np.unique` with the inverse, several times faster."""
    keys, order = sort_keys(keys)
    new = np.diff(keys, prepend=-1) != 0
    (inverse := np.empty(len(keys), np.int64))[order] = np.cumsum(new) - 1
    return keys[new], inverse


class Words(NamedTuple):
    """The words of all hypotheses, end to end."""

    spellings: list[str]  # of the distinct words
    ids: Array
    offsets: Array

    @classmethod
    def of(cls, texts: list[str], normaliser: Normaliser) -> "Words":
        text, edges, ends = split_words(normaliser(join_sentences(texts).data))
        ids = (lexicon := fresh_lexicon()).look_up(text, edges, grow=True)
        return cls(list(Vocabulary(*lexicon.contents())), ids, np.append(0, ends).astype(np.int64))

    def rows(self) -> Array:
        """The hypothesis that each word is in."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def sums(self, values: Array) -> Array:
        """For each hypothesis, from a value for each distinct word."""
        return segment_sums(values[self.ids], self.offsets)

    def logprobs(self, engines: Sequence[Engine]) -> Array:
        """Of each distinct word with no context: the mean of the models'."""
        found = np.zeros(len(self.spellings))
        for engine in engines:
            ids, offsets, _ = engine.encoder.encode_sentences(self.spellings, False, False)
            found += segment_sums(engine.score(ids, offsets, False).logprob.clip(-1e3), offsets)
        return found / len(engines)

    def ngrams(self) -> tuple[list[str], Array, Array]:
        """(the distinct words and pairs; the hypothesis of each that occurs; which it is)."""
        size, ids, rows = len(self.spellings), self.ids.astype(np.int64), self.rows()
        left = np.insert(ids, self.offsets[:-1], _START)
        pairs, which = distinct(left * size + np.insert(ids, self.offsets[1:], _END))
        spelled = np.array(self.spellings, object)
        names = self.spellings + (spelled[pairs // size] + " " + spelled[pairs % size]).tolist()
        owners = np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets) + 1)
        return names, np.append(rows, owners), np.append(ids, which + size)


def ngram_scores(words: Words, weights: Mapping[str, float]) -> Array:
    names, rows, which = words.ngrams()
    known = np.array([weights.get(name, 0.0) for name in names])
    return np.bincount(rows, known[which], len(words.offsets) - 1)


def recording_scores(
    words: Words, logprobs: Array, posteriors: Array, utterances: Array, recordings: Array
) -> Array:
    """How much likelier the recording's other utterances make each hypothesis's words.

    Those count each hypothesis by its posterior. `recordings` has one for each utterance.
    """
    rows, size = words.rows(), len(words.spellings)
    owner, shares = utterances[rows], posteriors[rows]
    keys, which = distinct(owner * size + words.ids)
    utterance, word, own = *np.divmod(keys, size), np.bincount(which, shares)
    together = distinct(recordings[utterance] * size + word)[1]
    counts = np.bincount(together, own)[together] - own
    totals = np.bincount(utterance, own, len(recordings))
    totals = np.bincount(recordings, totals)[recordings] - totals
    priors = np.exp(logprobs.clip(_LEAST_LOGPROB))
    ratios = counts.clip(0) / totals[utterance].clip(1) / priors[word]
    return segment_sums(np.log1p(_RECORDING_SHARE * ratios)[which], words.offsets)


def hotword_scores(texts: list[str], hotwords: Any) -> Array:
    """Only the texts in which a phrase may start are searched."""
    from torchkn.tasks.decode.scorer.hotwords import term_matcher, weights_of

    matcher, weights = term_matcher(hotwords), weights_of(hotwords, _HOTWORD_WEIGHT)
    words, found = Words.of(texts, Normaliser()), np.zeros(len(texts))
    starts = np.array(list(map(matcher.may_start_in, words.spellings)), np.float64)
    for row in np.flatnonzero(words.sums(starts)).tolist():
        found[row] = sum(weights[each.value] for each in matcher.find(texts[row]))
    return found
