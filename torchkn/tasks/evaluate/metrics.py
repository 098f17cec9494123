"""WER, CER and BLEU, each from statistics that add up over utterances. Values are percent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, Int32s, Int64s, offsets_of
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.extras import require
from torchkn.runtime.progress import progress
from torchkn.text.encoder import fresh_lexicon
from torchkn.text.normaliser import Normaliser
from torchkn.text.strings import join_sentences
from torchkn.text.words import split_words

METRICS = ("wer", "cer", "cer_nospace", "bleu")
_RESAMPLES = 1000
_CALL_CELLS = 1 << 24  # in one compiled call, which a signal cannot stop


class Metric(NamedTuple):
    statistics: Array  # [H, k] for each hypothesis
    value: Callable[[Array], float]  # of their sum over one hypothesis for each utterance
    merit: Array  # [H] by which the oracle chooses
    sign: int  # 1 if higher is better

    def of(self, chosen: Array) -> float:
        return self.value(self.statistics[chosen].sum(0))

    def gains(self, offsets: Array) -> Array:
        """[H] what each hypothesis is worth to the whole. BLEU is not a sum over sentences."""
        if self.sign < 0:
            return self.merit
        first = self.statistics[offsets[:-1]]
        others = first.sum(0) - np.repeat(first, np.diff(offsets), 0)
        return np.array(list(map(self.value, others + self.statistics)))


@jit
def _distances(
    tokens: Int32s, offsets: Int64s, reference: Int64s, distances: Int64s, costs: Int64s, at: Int64s
) -> None:
    """Levenshtein distance from each sequence to the one that `reference` names.

    It returns after some cells. `at` holds the sequence and the token to go on from, and `costs`
    the last row of that sequence's table.
    """
    cells = 0
    while at[0] < len(distances):
        row = at[0]
        one = tokens[offsets[row] : offsets[row + 1]]
        other = tokens[offsets[reference[row]] : offsets[reference[row] + 1]]
        while len(one) and len(other) and one[0] == other[0]:
            one, other = one[1:], other[1:]
        while len(one) and len(other) and one[-1] == other[-1]:
            one, other = one[:-1], other[:-1]
        for k in range(0 if at[1] else len(other) + 1):
            costs[k] = k
        for token in one[at[1] :]:
            if cells > _CALL_CELLS:
                return
            diagonal, cells = costs[0], cells + len(other) + 1
            at[1] += 1
            costs[0] += 1
            for k in range(len(other)):
                least = min(costs[k] + 1, costs[k + 1] + 1, diagonal + (token != other[k]))
                diagonal, costs[k + 1] = costs[k + 1], least
        distances[row], at[0], at[1] = costs[len(other)], row + 1, 0


def _percent(sums: Array) -> float:
    return float(100 * sums[0] / max(sums[1], 1))


def _error_rate(texts: list[str], references: list[str], group: Array, name: str) -> Metric:
    """Text is compared as written, but for composed accents. In `cer`, spaces are characters."""
    data = Normaliser()(join_sentences(texts + references).data)
    if name != "wer":
        lines = data.decode("utf-8", "replace").split("\n")[:-1]
        lines = [line.strip() if name == "cer" else "".join(line.split()) for line in lines]
        tokens = np.frombuffer("".join(lines).encode("utf-32-le"), np.int32).copy()
        offsets = offsets_of([len(line) for line in lines])
    else:
        text, edges, ends = split_words(data)
        tokens, offsets = fresh_lexicon().look_up(text, edges, grow=True), np.append(0, ends)
    errors, reference = np.empty(len(texts), np.int64), group + len(texts)
    costs, at = np.empty(int(np.diff(offsets).max(initial=0)) + 1, np.int64), np.zeros(2, np.int64)
    while at[0] < len(errors):
        _distances(tokens, offsets, reference, errors, costs, at)
    statistics = np.column_stack([errors, np.diff(offsets)[reference]]).astype(np.float64)
    return Metric(statistics, _percent, -statistics[:, 0], -1)


def _corpus_bleu(sums: Array) -> float:
    bleu, (length, reference, *counts) = require("sacrebleu", "bleu").BLEU, map(int, sums)
    return float(bleu.compute_bleu(counts[:4], counts[4:], length, reference, "exp").score)


def _bleu(texts: list[str], references: list[str], group: Array) -> Metric:
    """sacreBLEU's default. Its oracle is the best sentence BLEU, so it is close but not exact."""
    scorer = require("sacrebleu", "bleu").BLEU(effective_order=True)
    scores = []
    with progress("measuring", len(texts), " hypotheses") as advance:
        for text, k in zip(texts, group.tolist(), strict=True):
            scores.append(scorer.sentence_score(text, [references[k]]))
            advance(1)
    counts = [[each.sys_len, each.ref_len, *each.counts, *each.totals] for each in scores]
    merit = np.array([each.score for each in scores])
    return Metric(np.array(counts, np.float64), _corpus_bleu, merit, 1)


def check_metric(name: str) -> None:
    if name not in METRICS:
        raise TorchknError(f"--metric {name} is not one of {', '.join(METRICS)}")
    if name == "bleu":
        require("sacrebleu", "bleu")


def measure(name: str, texts: list[str], references: list[str], offsets: Array) -> Metric:
    group = np.repeat(np.arange(len(references)), np.diff(offsets))
    if name == "bleu":
        return _bleu(texts, references, group)
    return _error_rate(texts, references, group, name)


def gain_interval(metric: Metric, before: Array, after: Array, seed: int) -> tuple[float, float]:
    """The 95% interval of the gain, by a paired bootstrap over utterances (Koehn, 2004)."""
    random, size = np.random.default_rng(seed), len(before)
    old, new, gains = metric.statistics[before], metric.statistics[after], []
    for _ in range(_RESAMPLES):
        drawn = np.bincount(random.integers(size, size=size), minlength=size).astype(np.float64)
        gains.append(metric.sign * (metric.value(drawn @ new) - metric.value(drawn @ old)))
    low, high = np.percentile(gains, [2.5, 97.5]) + 0.0
    return float(low), float(high)
