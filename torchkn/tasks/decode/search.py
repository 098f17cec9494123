"""The CTC prefix beam search, in compiled code.

A hypothesis is a text and its last label, known by a hash, so that all the ways of writing one
text are summed. Its two weights are the probabilities of the frames so far, ending in a blank or
in that label, times the exponential of its language score. They are plain probabilities, not
logs, and `PROGRESS.scale` keeps them near 1.
"""

import math
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.compiler.intrinsics import as_float, float_bits, i64
from torchkn.runtime.compiler.jit import inline, jit, subroutine
from torchkn.tasks.arguments import number, whole_number
from torchkn.tasks.spelling.reader import (
    FORBIDDEN,
    UNKNOWN,
    Language,
    Reading,
    end_score,
    read_label,
    score_of,
)
from torchkn.tasks.spelling.tree import ROOT

HYPOTHESIS = np.dtype(
    [
        ("blank", "f8"), ("label", "f8"),  # its weights after the last frame
        ("next_blank", "f8"), ("next_label", "f8"),  # and after this one
        ("entering", "f8"),  # the largest part of `next_label` that has just written the label
        ("language", "f8"), ("done", "f8"), ("letters", "f8"),
        ("text", "i8"),  # a hash of the text, without any closing space
        ("key", "i8"),  # of that, the closing space, the last label and `splits`
        ("splits", "i8"),  # of how the model cuts the text, where spaces do not show that
        ("future", "i8"),  # of all that later scores depend on
        ("node", "i4"), ("word", "i4"), ("phrase", "i4"), ("recent", "i4"),
        ("last", "i4"), ("variant", "i4"), ("spaced", "i4"),  # `variant` is of the last label
        # The likeliest alignment: the trace of the earlier labels, and the last one's frames.
        ("trace", "i4"), ("entered_from", "i4"), ("own_trace", "i4"),
        ("start", "i4"), ("end", "i4"), ("peak", "f4"), ("entered_at", "f4"),
    ],
    align=True,
)  # fmt: skip
TRACE = np.dtype(
    [("before", "i4"), ("label", "i4"), ("start", "i4"), ("end", "i4"), ("peak", "f4")]
)
# A label's text multiplies the hash by `factor` and adds `term`. The rows after the labels' own
# are their variants, which a lexicon with spellings needs.
LABEL = np.dtype(
    [
        ("factor", "i8"), ("term", "i8"),
        ("column", "i4"), ("next_variant", "i4"),  # its place in the logits; another row, or 0
        ("opens", "?"), ("closes", "?"),  # it starts, or ends, with a space
        ("writes", "?"),  # more than spaces
        ("splits", "?"),  # a word may end before it, with no space
    ],
    align=True,
)  # fmt: skip
PROGRESS = np.dtype(
    [
        ("scale", "f8"),
        ("count", "i8"),
        ("traces", "i8"),
        ("frame", "i8"),
        ("needed", "i8"),
        ("resting", "i8"),
    ]
)
BEAM_LIMIT = 1_000_000
LOGIT_LIMIT = 1e38
HASH_BASE = 0x5851F42D4C957F2D
DONE, FULL, NOT_A_NUMBER = range(3)  # why `advance` stopped
_CALL_WORK = 1 << 18  # hypotheses tried in one call of `advance`, which a signal cannot stop
_ODD = 0x2545F4914F6CDD1D
_NEGLIGIBLE = -12.0  # logits this far below the best add nothing to the softmax's sum
_STEEPEST = 500.0  # the most that one label changes a weight's log by
u = np.uint64


class Pruning(NamedTuple):
    beam: int
    ratio: float  # hypotheses below this share of the best are dropped
    least_logprob: float  # labels below this are not tried, unless they are the frame's best
    least_chance: float  # the same as a probability
    recombine: bool  # of hypotheses with the same future, keep only the best
    blank: int


class Beam(NamedTuple):
    progress: Array  # [1]
    hypotheses: Array
    states: Array  # int64 [hypotheses, width]: the model's
    table: Array  # int32: a hash table of hypotheses, with room for twice as many
    weights: Array  # float64 [hypotheses]: scratch
    traces: Array
    tried: Array  # int32 [labels]: this frame's labels
    chances: Array  # float64 [labels]: their probabilities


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
def _choose_labels(row: Array, ids: Array, pruning: Pruning, closed: bool, beam: Beam) -> int:
    """List a frame's likely labels, best first. With `ids` the row is some log-probabilities."""
    key = np.int32(-(2**31))
    for k in range(len(row)):  # as integers that sort like the floats, which vectorises
        bits = np.int32(float_bits(row[u(k)]))
        key = max(key, np.int32(bits ^ (bits >> 31) & 0x7FFFFFFF))
    best = np.float64(as_float(key ^ (key >> 31) & 0x7FFFFFFF))
    least = np.float32(best + min(pruning.least_logprob, _NEGLIGIBLE))
    count, total, tried, chances = 0, 0.0, beam.tried, beam.chances
    for k in range(len(row)):
        tried[u(count)] = k
        count += not row[u(k)] < least
    for k in range(count):
        value = np.float64(row[u(tried[u(k)])])
        chances[u(k)] = 1.0 if value == best else math.exp(value - best)
        total += chances[u(k)]
    if not (abs(best) < LOGIT_LIMIT and total >= 1):
        return -1
    total = math.exp(-best) if len(ids) else total
    floor, kept, has_blank = min(pruning.least_chance * total, 1.0), 0, False
    for k in range(count):
        chance, label = chances[u(k)], ids[u(tried[u(k)])] if len(ids) else tried[u(k)]
        if chance >= floor and chance > 0:
            first = chance == 1.0
            tried[u(kept)], chances[u(kept)] = (
                tried[0] if first else label,
                chances[0] if first else chance / total,
            )
            if first:
                tried[0], chances[0] = label, chance / total
            kept, has_blank = kept + 1, has_blank | (label == pruning.blank)
    if closed and not has_blank:  # so that some hypothesis always lives
        tried[kept], chances[kept] = pruning.blank, max(pruning.least_chance, 1e-30)
        kept += 1
    return kept


@inline
def _add_variants(labels: Array, beam: Beam, tried: int) -> int:
    """List the tried labels' variants after them. Returns the length of the list."""
    count = i64(tried)
    for k in range(tried):
        variant = i64(labels[u(beam.tried[u(k)])].next_variant)
        while variant:
            beam.tried[u(count)], beam.chances[u(count)] = variant, beam.chances[u(k)]
            count, variant = count + 1, i64(labels[u(variant)].next_variant)
    return count


@inline
def _mixed(one: int, other: int) -> int:
    product = (one ^ (one >> 29)) * _ODD + other
    return (product ^ (product >> 32)) * _ODD


@inline
def _clear(table: Array, entries: int) -> int:
    """Empty enough of the table for so many entries, and return its mask."""
    size = 8
    while size < 2 * entries:
        size *= 2
    for k in range(size):
        table[u(k)] = -1
    return size - 1


@inline
def _place(beam: Beam, mask: int, key: int, by_future: bool) -> int:
    """Where in the table the hypothesis with this key is, or belongs."""
    at = (key >> 32) & mask
    while beam.table[u(at)] >= 0:
        other = beam.hypotheses[u(beam.table[u(at)])]
        if (other.future if by_future else other.key) == key:
            break
        at = (at + 1) & mask
    return at


@inline
def _own_trace(beam: Beam, index: int) -> int:
    """The trace of a hypothesis with its last label, which is written when first needed."""
    own, progress = beam.hypotheses[u(index)], beam.progress[0]
    if own.own_trace < 0 and own.last >= 0:
        trace = beam.traces[u(progress.traces)]
        trace.before, trace.label, trace.peak = own.trace, own.variant, own.peak
        trace.start, trace.end = own.start, own.end
        own.own_trace = progress.traces
        progress.traces += 1
    return int(own.own_trace)


@subroutine
def _read(language: Language, beam: Beam, parent: int, to: int, label: int, split: bool) -> float:
    """Give hypothesis `to` the language of `parent` and one more label. Returns its score."""
    old, new, states = beam.hypotheses[u(parent)], beam.hypotheses[u(to)], beam.states
    for k in range(states.shape[1]):
        states[u(to), u(k)] = states[u(parent), u(k)]
    reading = Reading(
        i64(old.node), i64(old.word), i64(old.phrase), i64(old.recent),
        old.letters, old.done,
    )  # fmt: skip
    reading = read_label(language, reading, label, states[u(to)], split)
    new.node, new.word, new.phrase, new.recent, new.letters, new.done = reading
    return float(score_of(language, reading))


@inline
def _future(beam: Beam, index: int) -> int:
    own = beam.hypotheses[u(index)]
    key = _mixed(i64(own.node) << 32 | own.last, i64(own.phrase) << 32 | own.recent)
    key += own.word
    for k in range(beam.states.shape[1]):
        key = _mixed(key, beam.states[u(index), u(k)])
    return _mixed(key, 0)


@inline
def _extend(
    language: Language, labels: Array, pruning: Pruning, beam: Beam, tried: int, best: float
) -> int:
    """Add each tried label to each hypothesis. Returns how many hypotheses there then are."""
    hypotheses, old_count, count = beam.hypotheses, beam.progress[0].count, beam.progress[0].count
    mask = _clear(beam.table, old_count * (1 + 2 * tried))
    for index in range(old_count):
        beam.table[u(_place(beam, mask, hypotheses[u(index)].key, False))] = index
    for k in range(tried):
        label, chance = i64(beam.tried[u(k)]), beam.chances[u(k)]
        kind = labels[u(label)]
        for index in range(old_count if kind.writes or kind.closes else 0):
            old = hypotheses[u(index)]
            weight = (old.blank if old.last == kind.column else old.blank + old.label) * chance
            if weight == 0 or (old.spaced and not kind.writes):
                continue
            text = old.text
            if kind.writes:
                gap = text != 0 and (old.spaced != 0 or kind.opens)
                text = (text * HASH_BASE + 32 if gap else text) * kind.factor + kind.term
            for split in range(1 + (kind.splits and old.node != ROOT)):
                splits = _mixed(old.splits, old.text) if split else old.splits
                splits = _mixed(splits + 1, label) if language.tokens[u(label)] >= 0 else splits
                key = _mixed(_mixed(text, label), splits)
                at = _place(beam, mask, key, False)
                to = i64(beam.table[u(at)])
                if to >= 0:
                    score = hypotheses[u(to)].language
                else:
                    score = _read(language, beam, index, count, label, split == 1)
                gain = score - old.language
                added = weight * math.exp(min(max(gain, -_STEEPEST), _STEEPEST)) if gain else weight
                if to < 0:
                    if added < best * pruning.ratio or score < FORBIDDEN / 2:
                        continue
                    beam.table[u(at)] = to = count
                    count += 1
                    new = hypotheses[u(to)]
                    new.blank = new.label = new.next_blank = new.next_label = new.entering = 0.0
                    new.language, new.text, new.key, new.splits = score, text, key, splits
                    new.last, new.variant, new.spaced = kind.column, label, kind.closes
                    new.future = _future(beam, to)
                new = hypotheses[u(to)]
                new.next_label += added
                best = max(best, added)
                if added > new.entering:
                    new.entering, new.entered_at = added, chance
                    new.entered_from = _own_trace(beam, index)
    return count


@inline
def _stay(labels: Array, beam: Beam, tried: int) -> tuple[float, bool]:
    """Blanks and repeats. Returns the best weight so far, and whether any label writes."""
    silent, spaces, writes, best = 0.0, 0.0, False, 0.0
    for k in range(tried):
        kind = labels[u(beam.tried[u(k)])]
        silent += 0.0 if kind.writes or kind.closes else beam.chances[u(k)]
        spaces += beam.chances[u(k)] if kind.closes and not kind.writes else 0.0
        writes |= kind.writes or kind.closes
    for index in range(beam.progress[0].count):
        own, again = beam.hypotheses[u(index)], 0.0
        for k in range(tried):
            again += beam.chances[u(k)] if beam.tried[u(k)] == own.last else 0.0
        if own.spaced and (own.last < 0 or not labels[u(own.last)].writes):
            again = 0.0  # after a space, another is as a blank
        own.next_blank = (own.blank + own.label) * (silent + spaces * own.spaced)
        own.next_label, own.entering, own.entered_at = own.label * again, 0.0, again
        best = max(best, own.next_blank + own.next_label)
    return best, writes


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
def _settle(language: Language, pruning: Pruning, beam: Beam, count: int) -> None:
    """End a frame: take the new weights and alignments, and drop the weak hypotheses."""
    hypotheses, progress, best = beam.hypotheses, beam.progress[0], 0.0
    finishing, finishing_weight = -1, 0.0  # the best that a closed lexicon would let end here
    for index in range(count):
        own = hypotheses[u(index)]
        own.blank, own.label = own.next_blank, own.next_label
        if index >= progress.count or 2 * own.entering > own.blank + own.label:
            own.trace, own.own_trace, own.peak = own.entered_from, -1, own.entered_at
            own.start, own.end = progress.frame, progress.frame + 1
        elif own.label > own.blank and own.end == progress.frame:
            own.own_trace, own.end = -1, progress.frame + 1
            own.peak = max(own.peak, own.entered_at)
        weight = own.blank + own.label
        best = max(best, weight)
        if (
            language.closed
            and weight > finishing_weight
            and (own.node == ROOT or own.word != UNKNOWN)
        ):
            finishing, finishing_weight = index, weight
    least, alive = best * pruning.ratio, 0
    recombine = pruning.recombine and count > progress.count and count > 1
    mask = _clear(beam.table, count) if recombine else 0
    for index in range(count if recombine else 0):
        own = hypotheses[u(index)]
        if own.blank + own.label >= least:
            at = _place(beam, mask, own.future, True)
            rival = i64(beam.table[u(at)])
            other = hypotheses[u(max(rival, 0))]
            if rival < 0 or own.blank + own.label > other.blank + other.label:
                beam.table[u(at)], own = index, other
            if rival >= 0 and (own.entering > 0) == (hypotheses[u(beam.table[u(at)])].entering > 0):
                own.blank = own.label = 0.0
    if count > pruning.beam:
        for index in range(count):
            weight = hypotheses[u(index)].blank + hypotheses[u(index)].label
            beam.weights[u(alive)] = weight
            alive += weight >= least
        if alive > pruning.beam:
            least = _kth_largest(beam.weights, alive, pruning.beam - 1)
    scale = 1.0 if 1e-20 < best < 1e20 else 1 / best
    progress.scale -= math.log(scale) if scale != 1 else 0.0
    kept, room = 0, pruning.beam
    for index in range(count if alive > pruning.beam else 0):  # ties fill what room is left
        room -= hypotheses[u(index)].blank + hypotheses[u(index)].label > least
    for index in range(count):
        own = hypotheses[u(index)]
        weight = own.blank + own.label
        room -= weight == least
        if index == finishing:  # it stays, however far behind, and must not round to zero
            if weight < 1e-100 * best:
                own.blank = own.blank / weight * 1e-100 * best
                own.label = own.label / weight * 1e-100 * best
        elif weight == 0 or weight < least or (weight == least and room < 0):
            continue
        own.blank, own.label = own.blank * scale, own.label * scale
        if kept != index:
            hypotheses[u(kept)] = own
            for k in range(beam.states.shape[1]):
                beam.states[u(kept), u(k)] = beam.states[u(index), u(k)]
        kept += 1
    progress.count = kept


@jit
def advance(
    language: Language, labels: Array, pruning: Pruning, beam: Beam, logits: Array, ids: Array
) -> tuple[int, int]:
    """Take in some frames, as far as room and `_CALL_WORK` allow. Returns (how many, why)."""
    progress, work = beam.progress[0], 0
    for t in range(len(logits)):
        if work > _CALL_WORK:
            return t, DONE
        tried = _choose_labels(logits[t], ids[min(t, len(ids) - 1)], pruning, language.closed, beam)
        listed = _add_variants(labels, beam, tried)
        progress.needed = progress.count * (1 + 2 * listed) + 1
        full = progress.needed > len(beam.hypotheses)
        full |= progress.traces + 2 * progress.count > len(beam.traces)
        if tried < 0 or full:
            return t, NOT_A_NUMBER if tried < 0 else FULL
        only_blank = tried == 1 and beam.tried[0] == pruning.blank
        if only_blank and progress.resting:  # every weight would change alike
            progress.scale += math.log(beam.chances[0]) if beam.chances[0] != 1 else 0.0
        else:
            best, writes = _stay(labels, beam, tried)
            count = (
                _extend(language, labels, pruning, beam, listed, best) if writes else progress.count
            )
            _settle(language, pruning, beam, count)
        progress.resting = only_blank
        progress.frame += 1
        work += progress.needed + logits.shape[1] // 16
    return len(logits), DONE


@jit
def finish(language: Language, beam: Beam, final: bool, scores: Array, spare: int) -> None:
    """Each hypothesis's (total, language) log scores, or -inf for one that another has taken in.

    With `final` its last word and the text end. Hypotheses of one text are added up, or if they
    cut it into different words or tokens, the best stands for them.
    """
    hypotheses, progress = beam.hypotheses, beam.progress[0]
    mask, ending = _clear(beam.table, progress.count), len(language.tokens) - 1
    for index in range(progress.count):
        own, score = hypotheses[index], hypotheses[index].language
        if final:
            _read(language, beam, index, spare, ending, False)
            for k in range(beam.states.shape[1]):
                beam.states[index, k] = beam.states[spare, k]
            score = hypotheses[spare].done + end_score(language, beam.states[spare])
        _own_trace(beam, index)
        total = math.log(own.blank + own.label) + progress.scale - own.language + score
        scores[index, 0], scores[index, 1] = total if score > FORBIDDEN / 2 else -np.inf, score
        at = (_mixed(own.text, 0) >> 32) & mask
        while beam.table[at] >= 0 and hypotheses[beam.table[at]].text != own.text:
            at = (at + 1) & mask
        better, worse = index, i64(beam.table[at])
        if worse >= 0:
            if scores[worse, 0] >= scores[better, 0]:
                better, worse = worse, better
            if hypotheses[worse].splits == hypotheses[better].splits and scores[worse, 0] > -np.inf:
                scores[better, 0] += math.log1p(math.exp(scores[worse, 0] - scores[better, 0]))
            scores[worse, 0] = -np.inf
        beam.table[at] = better
