"""One word, or a few sentences, in one compiled call that allocates nothing.

Batches gain from going through one order at a time, but each pays some tens of microseconds to
set that up. These kernels go from text to scores word by word instead.
"""

from collections.abc import Callable
from functools import cached_property, partial
from types import GenericAlias
from typing import Annotated, Any, NamedTuple

import numpy as np

from torchkn.kernels.step import start_state, step
from torchkn.runtime.arrays import LN10, Array, Float32s, Int64Rows
from torchkn.runtime.compiler.intrinsics import (
    address_of,
    i64,
    on_stack,
    prefetch_near,
    row_as,
    tuple_with,
)
from torchkn.runtime.compiler.jit import brief
from torchkn.tables.descriptors import Unigrams
from torchkn.tables.probing import AnyTables
from torchkn.tables.table import ORDER_LIMIT
from torchkn.text.lexicon import Index, locate
from torchkn.text.vocabulary import BOS, EOS, UNK, Vocabulary, index_of
from torchkn.text.words import PADDING, split

Slots = tuple[int, ...]  # a state as in `step.py`, of at least one value
Text = Callable[[bytes, int, Array, Array], tuple[float, int]]
CLOSING = b"\n" + PADDING  # what must follow a text
TEXT_LIMIT = 4096  # its bytes, with `CLOSING`
# Flags of a text: it starts after <s>, it ends with </s>, and which output to fill.
OPENED, CLOSED, LINE_SUMS, TOKEN_ROWS = 1, 2, 4, 8
ROW = np.dtype([("log10", "<f8"), ("order", "<i4"), ("oov", "?")], align=True)
Rows = Annotated[Array, ROW, 1]
NO_SUMS, NO_ROWS = np.empty(0, np.float32), np.empty(0, ROW)
_PADDING_BYTES = len(PADDING)
u = np.uint64


class _Model(NamedTuple):
    descriptors: Int64Rows
    lexicon: Index
    opening: int  # the first value of the state after <s>


def _stepper(width: int) -> Any:
    def step_tuple(descriptors: Int64Rows, state: Slots, word: int) -> tuple[float, int, Slots]:
        own = on_stack(ORDER_LIMIT)
        for k in range(width):
            own[k] = state[k]
        logprob, matched = step(descriptors, own, word)
        for k in range(width):
            state = tuple_with(state, k, own[k])
        return logprob / LN10, matched, state

    step_tuple.__annotations__["state"] = GenericAlias(tuple, (int,) * width)
    return brief(step_tuple)


_STEPS = {width: _stepper(width) for width in range(1, ORDER_LIMIT)}  # by the size of a state


@brief
def _text(model: _Model, data: bytes, flags: int, sums: Float32s, rows: Rows) -> tuple[float, int]:
    """Score a text that ends in `CLOSING`. Returns (its natural log-probability, its tokens).

    With TOKEN_ROWS, each token gets one of the `rows`. With LINE_SUMS, each line is a sentence
    and gets one of the `sums`. The count is -1 if the text is past the limit; or if, with
    LINE_SUMS, it has a marker or more lines than there are sums.
    """
    if len(data) > TEXT_LIMIT:
        return 0.0, -1
    unigrams, state, base = (
        row_as(Unigrams, model.descriptors, 0),
        on_stack(ORDER_LIMIT),
        address_of(data),
    )
    edges, ends = on_stack(TEXT_LIMIT, np.int32), on_stack(TEXT_LIMIT, np.int32)
    found, lines = split(base, len(data) - _PADDING_BYTES, False, edges, ends)
    words, has_marker = edges, False  # each id takes the place of edges that have been read
    for k in range(found >> 1):
        start, stop = i64(edges[u(2 * k)]), i64(edges[u(2 * k + 1)])
        words[u(k)] = word = max(locate(model.lexicon, base + start, stop - start)[0], UNK)
        has_marker |= (word == BOS) | (word == EOS)
        prefetch_near(unigrams.address + 8 * word)
    if not flags & LINE_SUMS:
        ends[0], lines = found >> 1, 1
    elif has_marker or lines > len(sums):
        return 0.0, -1
    total, tokens, first = 0.0, 0, 0
    for line in range(lines):
        for column in range(unigrams.order):
            state[column] = model.opening if flags & OPENED and not column else -1
        for k in range(first, ends[line] + (flags & CLOSED != 0)):
            word = i64(words[u(k)]) if k < ends[line] else EOS
            logprob, matched = step(model.descriptors, state, word)
            if flags & TOKEN_ROWS:
                row = rows[tokens]
                row.log10, row.order, row.oov = logprob / LN10, matched, word == UNK
            total, tokens = total + logprob, tokens + 1
        first = ends[line]
        if flags & LINE_SUMS:
            sums[line], total = total, 0.0
    return total, tokens


class ScalarScorer:
    """The kernels for one model over words, with its arguments bound on first use."""

    def __init__(self, tables: AnyTables, vocab: Vocabulary) -> None:
        self._tables, self._vocab = tables, vocab
        self.null: Slots = (-1,) * max(tables.order - 1, 1)
        self.begin: Slots = tuple(start_state(tables, BOS)) or self.null

    @cached_property
    def step(self) -> Callable[[Slots, int], tuple[float, int, Slots]]:
        """(state, word) -> (log10 score, matched length, next state)."""
        descriptors = self._tables.descriptors
        return partial(_STEPS[len(self.null)].direct(descriptors, self.null, 0), descriptors)

    @cached_property
    def text(self) -> Text | None:
        """`_text`, from `data` on; or None if some words are known only by their hashes."""
        if (index := index_of(self._vocab)) is None:
            return None
        model = _Model(self._tables.descriptors, index, self.begin[0])
        return partial(_text.direct(model, CLOSING, 0, NO_SUMS, NO_ROWS), model)
