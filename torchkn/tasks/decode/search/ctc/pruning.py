"""What a CTC search leaves out, in compiled code: unlikely labels, and weak hypotheses."""

import math
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, Float64s, Int32s
from torchkn.runtime.compiler.intrinsics import as_float, float_bits, i64
from torchkn.runtime.compiler.jit import inline
from torchkn.tasks.arguments import number, whole_number
from torchkn.tasks.decode.scorer.reader import UNKNOWN, copy_text
from torchkn.tasks.decode.scorer.tree import ROOT
from torchkn.tasks.decode.search.ctc.beam import BY_FUTURE, Beam, clear_table, place_of

BEAM_LIMIT = 1_000_000
LOGIT_LIMIT = 1e38
_NEGLIGIBLE = -12.0  # logits this far below the best add nothing to the softmax's sum
u = np.uint64


class Pruning(NamedTuple):
    beam: int
    ratio: float  # hypotheses below this share of the best are dropped
    least_logprob: float  # labels below this are not tried, unless they are the frame's best
    least_chance: float  # the same as a probability
    recombine: bool  # of hypotheses with the same future, keep only the best
    blank: int
    summed: bool = True  # otherwise only each text's likeliest alignment counts
    most_gain: float = math.inf  # if known, the most that a text and a label score above `finished`


class Frame(NamedTuple):
    """The labels that are tried in one frame, the best first. The arrays have room for all."""

    labels: Int32s
    chances: Float64s  # their probabilities


def make_pruning(beam: int, margin: float, least_logprob: float, nbest: int, blank: int) -> Pruning:
    beam, nbest = whole_number("the beam", beam), whole_number("nbest", nbest)
    margin = number("beam_threshold", margin)
    least_logprob = number("label_threshold", least_logprob)
    if not (1 <= beam <= BEAM_LIMIT and nbest >= 1):
        raise TorchknError(f"the beam must be from 1 to {BEAM_LIMIT:,}, and nbest at least 1")
    if not (margin >= 0 and least_logprob <= 0):
        raise TorchknError("beam_threshold must be 0 or more, and label_threshold 0 or less")
    limits = math.exp(-margin), least_logprob, math.exp(least_logprob)
    return Pruning(beam, *limits, nbest == 1 and margin < math.inf, blank)


@inline
def _largest(row: Array) -> float:
    key = np.int32(-(2**31))
    for k in range(len(row)):  # as integers that sort like the floats, which vectorises
        bits = np.int32(float_bits(row[u(k)]))
        key = max(key, np.int32(bits ^ (bits >> 31) & 0x7FFFFFFF))
    return np.float64(as_float(key ^ (key >> 31) & 0x7FFFFFFF))


@inline
def choose_labels(row: Array, ids: Array, pruning: Pruning, closed: bool, frame: Frame) -> int:
    """List a row's likely labels, and return how many there are, or -1 if it is not finite.

    The row is logits; or, with `ids`, the log-probabilities of only those labels.
    """
    (labels, chances), best, count, total = frame, _largest(row), 0, 0.0
    least = np.float32(best + min(pruning.least_logprob, _NEGLIGIBLE))
    for k in range(len(row)):
        labels[u(count)] = k
        count += not row[u(k)] < least
    for k in range(count):
        value = np.float64(row[u(labels[u(k)])])
        chances[u(k)] = 1.0 if value == best else math.exp(value - best)
        total += chances[u(k)]
    if not (abs(best) < LOGIT_LIMIT and total >= 1):
        return -1
    total = math.exp(-best) if len(ids) else total
    floor, kept, has_blank = min(pruning.least_chance * total, 1.0), 0, False
    for k in range(count):
        chance, label = chances[u(k)], ids[u(labels[u(k)])] if len(ids) else labels[u(k)]
        if chance >= floor and chance > 0:
            at = u(0 if chance == 1.0 else kept)  # the best changes places with the first
            labels[u(kept)], chances[u(kept)] = labels[at], chances[at]
            labels[at], chances[at] = label, chance / total
            kept, has_blank = kept + 1, has_blank | (label == pruning.blank)
    if closed and not has_blank:  # so that some hypothesis always lives
        labels[kept], chances[kept] = pruning.blank, max(pruning.least_chance, 1e-30)
        kept += 1
    return kept


@inline
def _weight(hypotheses: Array, index: int) -> float:
    return float(hypotheses[u(index)].blank + hypotheses[u(index)].label)


@inline
def best_that_may_end(beam: Beam, count: int) -> int:
    """The best hypothesis that a closed lexicon would let end here, or -1."""
    found, most = -1, 0.0
    for index in range(count):
        reading, weight = beam.texts.readings[u(index)], _weight(beam.hypotheses, index)
        if weight > most and (reading.node == ROOT or reading.word != UNKNOWN):
            found, most = index, weight
    return found


@inline
def recombine(hypotheses: Array, table: Array, count: int, least: float) -> None:
    """Of two hypotheses with the same future, the worse can never win, and gets no weight.

    That does not hold if only one has just written its label: the other may still catch up.
    """
    mask = clear_table(table, count)
    for index in range(count):
        if _weight(hypotheses, index) < least:
            continue
        at = u(place_of(hypotheses, table, mask, BY_FUTURE, hypotheses[u(index)].future))
        better, worse = i64(table[at]), index
        if better < 0 or _weight(hypotheses, index) > _weight(hypotheses, better):
            table[at], better, worse = index, index, better
        if worse >= 0:
            loser = hypotheses[u(worse)]
            if (loser.entering > 0) == (hypotheses[u(better)].entering > 0):
                loser.blank = loser.label = 0.0


@inline
def _kth_largest(values: Array, count: int, k: int) -> float:
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[u((low + high) >> 1)], low, high
        while i <= j:
            while values[u(i)] > pivot:
                i += 1
            while values[u(j)] < pivot:
                j -= 1
            if i <= j:
                values[u(i)], values[u(j)] = values[u(j)], values[u(i)]
                i, j = i + 1, j - 1
        low, high = (low, j) if k <= j else (i, high) if k >= i else (k, k)
    return float(values[u(k)])


@inline
def cut_off(
    hypotheses: Array, scratch: Array, count: int, width: int, least: float
) -> tuple[float, int]:
    """(the least weight that stays in a beam of this width, how many of just that weight stay)."""
    alive, ties = 0, width
    for index in range(count if count > width else 0):
        scratch[u(alive)] = weight = _weight(hypotheses, index)
        alive += weight >= least
    if alive > width:
        least = _kth_largest(scratch, alive, width - 1)
        for index in range(count):
            ties -= _weight(hypotheses, index) > least
    return least, ties


@inline
def drop_weak(beam: Beam, count: int, cut: tuple[float, int], spared: int, best: float) -> None:
    """Close up the hypotheses that pass the cut-off, and the `spared` one, and rescale them."""
    (least, ties), hypotheses, progress, kept = cut, beam.hypotheses, beam.progress[0], 0
    scale = 1.0 if 1e-20 < best < 1e20 else 1 / best
    progress.scale -= math.log(scale) if scale != 1 else 0.0
    for index in range(count):
        own, weight = hypotheses[u(index)], _weight(hypotheses, index)
        ties -= weight == least
        if index == spared:  # it stays, however far behind, and must not round to zero
            if weight < 1e-100 * best:
                own.blank = own.blank / weight * 1e-100 * best
                own.label = own.label / weight * 1e-100 * best
        elif weight == 0 or weight < least or (weight == least and ties < 0):
            continue
        own.blank, own.label = own.blank * scale, own.label * scale
        if kept != index:
            hypotheses[u(kept)] = own
            copy_text(beam.texts, index, kept)
        kept += 1
    progress.count = kept
