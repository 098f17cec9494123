"""The hypotheses of a CTC search, with their hash table and their traces, in compiled code.

A hypothesis is a text and its last label. Its two weights are the probabilities of the frames so
far, ending in a blank or in that label, times the exponential of the text's score. They are plain
probabilities, not logs, and `PROGRESS.scale` keeps them near 1.
"""

from typing import Annotated, NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Float64s, Int32s
from torchkn.runtime.compiler.intrinsics import i64
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.tasks.decode.scorer.reader import Texts

HYPOTHESIS = np.dtype(
    [
        ("blank", "f8"), ("label", "f8"),  # its weights after the last frame
        ("next_blank", "f8"), ("next_label", "f8"),  # and after this one
        ("text", "i8"),  # a hash of the text, without any closing space
        ("splits", "i8"),  # of how the model cuts the text, where spaces do not show that
        ("key", "i8"),  # of those two and the last label, which together name the hypothesis
        ("future", "i8"),  # of all that later scores depend on
        ("last", "i4"),  # the last label's column in the logits, or -1
        ("variant", "i4"),  # its row among the `LABEL`s
        ("spaced", "i4"),  # whether the text ends with a space
        # The likeliest alignment: the trace of the earlier labels, and the last one's frames and
        # highest probability. `own_trace` holds all of that, once it has been written.
        ("trace", "i4"), ("own_trace", "i4"), ("start", "i4"), ("end", "i4"), ("peak", "f4"),
        ("share", "f4"),  # the most of the beam's weight that it has had
        # The largest part of `next_label` that writes the label anew in this frame, the trace
        # that it comes from, and the label's probability in this frame.
        ("entering", "f8"), ("entered_from", "i4"), ("chance", "f4"),
    ],
    align=True,
)  # fmt: skip
# One label of an alignment. `before` is the trace of the labels before it, or -1.
TRACE = np.dtype(
    [
        ("before", "i4"), ("label", "i4"), ("start", "i4"), ("end", "i4"), ("peak", "f4"),
        ("share", "f4"), ("score", "f4"),  # of the hypothesis that ends with it; its text's
    ]
)  # fmt: skip
PROGRESS = np.dtype(
    [
        ("scale", "f8"),  # the log of what every weight has been divided by
        ("count", "i8"),  # of hypotheses
        ("traces", "i8"),  # that are in use
        ("frame", "i8"),
        ("needed", "i8"),  # the room for hypotheses that this frame may need
        ("resting", "i8"),  # whether the last frame had only the blank
    ]
)
_Hypotheses = Annotated[Array, HYPOTHESIS, 1]
_Progress = Annotated[Array, PROGRESS, 1]
Traces = Annotated[Array, TRACE, 1]
u = np.uint64


class Beam(NamedTuple):
    progress: _Progress  # [1]
    hypotheses: _Hypotheses
    texts: Texts  # a row for each hypothesis
    traces: Traces
    table: Int32s  # a hash table of hypotheses, with room for twice as many
    weights: Float64s  # [hypotheses]: scratch


@inline
def clear_table(table: Array, entries: int) -> int:
    """Empty enough of the table for so many entries, and return its mask."""
    size = 8
    while size < 2 * entries:
        size *= 2
    for k in range(size):
        table[u(k)] = -1
    return size - 1


BY_KEY, BY_FUTURE, BY_TEXT = range(3)


@inline
def place_of(hypotheses: Array, table: Array, mask: int, by: int, value: int) -> int:
    """Where in the table the hypothesis with this key, future or text is, or belongs."""
    at = ((value * 0x2545F4914F6CDD1D if by == BY_TEXT else value) >> 32) & mask
    while table[u(at)] >= 0:
        other = hypotheses[u(table[u(at)])]
        if (
            other.key if by == BY_KEY else other.future if by == BY_FUTURE else other.text
        ) == value:
            break
        at = (at + 1) & mask
    return at


@inline
def own_trace(beam: Beam, index: int) -> int:
    """The trace of a hypothesis with its last label, which is written when first needed."""
    own, progress = beam.hypotheses[u(index)], beam.progress[0]
    if own.own_trace < 0 and own.last >= 0:
        trace = beam.traces[u(progress.traces)]
        trace.before, trace.label, trace.peak = own.trace, own.variant, own.peak
        trace.start, trace.end = own.start, own.end
        trace.share, trace.score = own.share, beam.texts.readings[u(index)].score
        own.own_trace = progress.traces
        progress.traces += 1
    return int(own.own_trace)


@jit
def collect_traces(beam: Beam, moved: Int32s) -> None:
    """Drop the traces that no hypothesis leads back to. `moved` is zeroed scratch."""
    hypotheses, traces, progress = beam.hypotheses, beam.traces, beam.progress[0]
    for index in range(progress.count):
        hypotheses[index].own_trace = -1
        moved[hypotheses[index].trace] = 1  # -1, for no trace, is a spare place at the end
    for at in range(progress.traces - 1, -1, -1):
        moved[traces[at].before] |= moved[at]
    kept, moved[-1] = 0, -1
    for at in range(progress.traces):
        if moved[at]:
            traces[kept] = traces[at]
            traces[kept].before, moved[at] = moved[traces[at].before], kept
            kept += 1
    for index in range(progress.count):
        hypotheses[index].trace = moved[hypotheses[index].trace]
    progress.traces = kept


@jit
def common_trace(beam: Beam) -> int:
    """The latest trace that every hypothesis leads back to, or -1. A trace follows its own past."""
    common = i64(beam.hypotheses[0].trace)
    for index in range(beam.progress[0].count):
        own = i64(beam.hypotheses[index].trace)
        while own != common:
            own, common = min(own, common), i64(beam.traces[max(own, common)].before)
    return common


@jit
def follow(traces: Traces, at: int, path: Traces) -> int:
    """Fill the end of `path` with the traces that lead to one, and return where they start."""
    start = len(path)
    while at >= 0:
        start -= 1
        path[start], at = traces[at], i64(traces[at].before)
    return start
