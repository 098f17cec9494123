"""The CTC prefix beam search, in compiled code. It looks for the text y that maximises

    log (the sum of p(a | logits) over the alignments a that write y) + score(y)

where `spelling/reader.py` gives the score: the model's, the bonus for words, and the hotwords'.
Without `Pruning.summed`, the likeliest alignment stands in for the sum.
Each frame takes four steps:

1. `choose_labels` lists the labels that are likely enough to try.
2. `_stay` adds the ways in which each text stays as it is: a blank, or its last label again.
3. `_extend` adds each label to each text. Ways that reach the same hypothesis are summed.
4. `_settle` makes the new weights current, and prunes.

`beam.py` says what a hypothesis holds.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Float32Rows, Float64Rows, Int32Rows
from torchkn.runtime.compiler.intrinsics import i64
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.tasks.decode.scorer.reader import (
    FORBIDDEN,
    Language,
    extend_text,
    finish_text,
    future_of,
    mixed,
)
from torchkn.tasks.decode.scorer.tree import ROOT
from torchkn.tasks.decode.search.ctc.beam import (
    BY_KEY,
    BY_TEXT,
    Beam,
    clear_table,
    own_trace,
    place_of,
)
from torchkn.tasks.decode.search.ctc.pruning import (
    Frame,
    Pruning,
    best_that_may_end,
    choose_labels,
    cut_off,
    drop_weak,
    recombine,
)
from torchkn.tasks.decode.search.label_table import HASH_BASE, LABEL

DONE, FULL, NOT_A_NUMBER = range(3)  # why `advance` stopped
_CALL_WORK = 1 << 18  # hypotheses tried in one call of `advance`, which a signal cannot stop
_STEEPEST = 500.0  # the most that one label changes a weight's log by
u = np.uint64


class Setup(NamedTuple):
    """What stays the same through an utterance."""

    language: Language
    labels: Annotated[Array, LABEL, 1]
    pruning: Pruning


@inline
def _either(summed: bool, one: float, other: float) -> float:
    """The weight of two sets of alignments together."""
    return one + other if summed else max(one, other)


@inline
def _add_variants(labels: Array, frame: Frame, tried: int) -> int:
    """List the tried labels' variants after them. Returns the length of the list."""
    count = i64(tried)
    for k in range(tried):
        variant = i64(labels[u(frame.labels[u(k)])].next_variant)
        while variant:
            frame.labels[u(count)] = variant
            frame.chances[u(count)] = frame.chances[u(k)] * labels[u(variant)].odds
            count, variant = count + 1, i64(labels[u(variant)].next_variant)
    return count


@inline
def _stay(
    setup: Setup, hypotheses: Array, count: int, frame: Frame, tried: int
) -> tuple[float, bool]:
    """Returns the best weight so far, and whether any of the frame's labels writes something."""
    labels, summed = setup.labels, setup.pruning.summed
    silent, spaces, writes, best = 0.0, 0.0, False, 0.0
    for k in range(tried):
        kind = labels[u(frame.labels[u(k)])]
        silent += 0.0 if kind.writes or kind.closes else frame.chances[u(k)]
        spaces += frame.chances[u(k)] if kind.closes and not kind.writes else 0.0
        writes |= kind.writes or kind.closes
    for index in range(count):
        own, again = hypotheses[u(index)], 0.0
        for k in range(tried):
            again += frame.chances[u(k)] if frame.labels[u(k)] == own.last else 0.0
        if own.spaced and (own.last < 0 or not labels[u(own.last)].writes):
            again = 0.0  # after a space, another is as a blank
        own.next_blank = _either(summed, own.blank, own.label) * (silent + spaces * own.spaced)
        own.next_label, own.entering, own.chance = own.label * again, 0.0, again
        best = max(best, own.next_blank + own.next_label)
    return best, writes


@inline
def longer_text(text: int, spaced: bool, kind: np.void) -> int:
    """The hash of a text, which may end with a space, and one more label."""
    if not kind["writes"]:
        return text
    gap = text != 0 and (spaced or kind["opens"])
    return int((text * HASH_BASE + 32 if gap else text) * kind["factor"] + kind["term"])


@inline
def _mark_hopeless(pruning: Pruning, beam: Beam, count: int, best: float) -> None:
    """Put in `beam.weights` the weight at or below which each text's extensions would be pruned."""
    bounded, weakest = pruning.most_gain < np.inf, best * (count >= pruning.beam)
    for index in range(count if bounded else 0):
        own = beam.hypotheses[u(index)]
        weakest = min(weakest, own.next_blank + own.next_label)
    for index in range(count):
        beam.weights[u(index)] = 0.0
        if bounded:
            reading = beam.texts.readings[u(index)]
            gain = max(reading.finished + pruning.most_gain - reading.score, -_STEEPEST)
            beam.weights[u(index)] = max(weakest, best * pruning.ratio) * math.exp(-gain)


@inline
def _extend(setup: Setup, beam: Beam, frame: Frame, tried: int, best: float) -> int:
    """Returns how many hypotheses there then are. `best` is the largest weight so far."""
    hypotheses, readings, table = beam.hypotheses, beam.texts.readings, beam.table
    old_count = count = beam.progress[0].count
    summed = setup.pruning.summed
    _mark_hopeless(setup.pruning, beam, count, best)
    mask = clear_table(table, old_count * (1 + 2 * tried))
    for index in range(old_count):
        table[u(place_of(hypotheses, table, mask, BY_KEY, hypotheses[u(index)].key))] = index
    for k in range(tried):
        label, chance = i64(frame.labels[u(k)]), frame.chances[u(k)]
        kind, is_token = setup.labels[u(label)], setup.language.labels.tokens[u(label)] >= 0
        for index in range(old_count if kind.writes or kind.closes else 0):
            old = hypotheses[u(index)]  # a label is written twice only with a blank between
            weight = _either(summed, old.blank, old.label * (old.last != kind.column)) * chance
            if weight <= beam.weights[u(index)] or (old.spaced and not kind.writes):
                continue
            text = longer_text(old.text, old.spaced != 0, kind)
            for split in range(1 + (kind.splits and readings[u(index)].node != ROOT)):
                splits = mixed(old.splits, old.text) if split else old.splits
                splits = mixed(splits + 1, label) if is_token else splits
                key = mixed(mixed(text, label), splits)
                at = u(place_of(hypotheses, table, mask, BY_KEY, key))
                to = i64(table[at])
                if to >= 0:
                    score = readings[u(to)].score
                else:
                    score = extend_text(setup.language, beam.texts, index, count, label, split == 1)
                gain = score - readings[u(index)].score
                added = weight * math.exp(min(max(gain, -_STEEPEST), _STEEPEST)) if gain else weight
                if to < 0:
                    if added < best * setup.pruning.ratio or score < FORBIDDEN / 2:
                        continue
                    table[at] = to = count
                    new, count = hypotheses[u(to)], count + 1
                    new.blank = new.label = new.next_blank = new.next_label = new.entering = 0.0
                    new.text, new.splits, new.key = text, splits, key
                    new.last, new.variant, new.spaced = kind.column, label, kind.closes
                    new.future = mixed(future_of(beam.texts, to), i64(kind.column))
                new, best = hypotheses[u(to)], max(best, added)
                new.next_label = _either(summed, new.next_label, added)
                if added > new.entering:
                    new.entering, new.chance = added, chance
                    new.entered_from = own_trace(beam, index)
    return count


@inline
def _take_new_weights(beam: Beam, count: int, summed: bool) -> float:
    """Each hypothesis also takes the alignment that has most of its weight. Returns the best."""
    hypotheses, best = beam.hypotheses, 0.0
    old_count, frame, total = beam.progress[0].count, beam.progress[0].frame, 1e-300
    for index in range(count):
        total += hypotheses[u(index)].next_blank + hypotheses[u(index)].next_label
    scale = 1 / total
    for index in range(count):
        own = hypotheses[u(index)]
        own.blank, own.label = own.next_blank, own.next_label
        others = own.blank + own.label - own.entering if summed else own.blank
        leads = own.entering > others and (summed or own.entering == own.label)
        if index >= old_count or leads:  # its label starts here
            own.trace, own.own_trace, own.peak = own.entered_from, -1, own.chance
            own.start, own.end, own.share = frame, frame + 1, 0.0
        elif own.label > own.blank and own.end == frame:  # its label goes on
            own.own_trace, own.end, own.peak = -1, frame + 1, max(own.peak, own.chance)
        share = np.float32((own.blank + own.label) * scale)
        if share > own.share:
            own.own_trace, own.share = -1, share
        best = max(best, own.blank + own.label)
    return best


@inline
def _settle(pruning: Pruning, closed: bool, beam: Beam, count: int) -> None:
    hypotheses, progress = beam.hypotheses, beam.progress[0]
    best = _take_new_weights(beam, count, pruning.summed)
    spared = best_that_may_end(beam, count) if closed else -1
    if pruning.recombine and count > progress.count and count > 1:
        recombine(hypotheses, beam.table, count, best * pruning.ratio)
    cut = cut_off(hypotheses, beam.weights, count, pruning.beam, best * pruning.ratio)
    drop_weak(beam, count, cut, spared, best)


@jit
def advance(
    setup: Setup, beam: Beam, frame: Frame, logits: Float32Rows, ids: Int32Rows
) -> tuple[int, int]:
    """Take in some frames, as far as room and `_CALL_WORK` allow. Returns (how many, why)."""
    progress, pruning, work = beam.progress[0], setup.pruning, 0
    closed = setup.language.words.closed
    for t in range(len(logits)):
        if work > _CALL_WORK:
            return t, DONE
        tried = choose_labels(logits[t], ids[min(t, len(ids) - 1)], pruning, closed, frame)
        listed = _add_variants(setup.labels, frame, tried)
        progress.needed = progress.count * (1 + 2 * listed) + 1
        full = progress.needed > len(beam.hypotheses)
        full |= progress.traces + 2 * progress.count > len(beam.traces)
        if tried < 0 or full:
            return t, NOT_A_NUMBER if tried < 0 else FULL
        only_blank = tried == 1 and frame.labels[0] == pruning.blank
        if only_blank and progress.resting:  # every weight would change alike
            progress.scale += math.log(frame.chances[0]) if frame.chances[0] != 1 else 0.0
        else:
            best, writes = _stay(setup, beam.hypotheses, progress.count, frame, tried)
            count = _extend(setup, beam, frame, listed, best) if writes else progress.count
            _settle(pruning, closed, beam, count)
        progress.resting = only_blank
        progress.frame += 1
        work += progress.needed + logits.shape[1] // 16
    return len(logits), DONE


@jit
def finish(setup: Setup, beam: Beam, final: bool, scores: Float64Rows) -> None:
    """Each hypothesis's (total, text's) log scores, or -inf for one that another has taken in.

    With `final` its last word and the text end. Hypotheses of one text are added up, or if they
    cut it into different words or tokens, the best stands for them.
    """
    hypotheses, table, progress = beam.hypotheses, beam.table, beam.progress[0]
    language, summed = setup.language, setup.pruning.summed
    mask, spare = clear_table(table, progress.count), progress.count
    for index in range(progress.count):
        own = hypotheses[index]
        score = so_far = beam.texts.readings[index].score
        if final:
            score = finish_text(language, beam.texts, index, spare)
            # Its state stays before `</s>`, so that another search can go on from it.
            extend_text(language, beam.texts, index, index, len(language.labels.tokens) - 1, False)
            own.own_trace = -1  # it is written again, with the last word's score
        own_trace(beam, index)
        total = math.log(_either(summed, own.blank, own.label)) + progress.scale - so_far + score
        scores[index, 0], scores[index, 1] = total if score > FORBIDDEN / 2 else -np.inf, score
        at = place_of(hypotheses, table, mask, BY_TEXT, own.text)
        better, worse = index, i64(table[at])
        if worse >= 0:
            if scores[worse, 0] >= scores[better, 0]:
                better, worse = worse, better
            alike = hypotheses[worse].splits == hypotheses[better].splits
            if summed and alike and scores[worse, 0] > -np.inf:
                scores[better, 0] += math.log1p(math.exp(scores[worse, 0] - scores[better, 0]))
            scores[worse, 0] = -np.inf
        table[at] = better
