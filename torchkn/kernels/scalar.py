"""One word, or a few sentences, in one compiled call that allocates nothing.

Batches gain from going through one order at a time, but each pays some tens of microseconds to
set that up. These kernels go from text to scores word by word instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchkn.kernels import numpy_kernel
from torchkn.kernels.step import start_state, step
from torchkn.runtime.arrays import LN10, Array
from torchkn.runtime.intrinsics import (
    address_of,
    double_bits,
    load_i64,
    load_u32,
    prefetch_near,
    stack_words,
    store_i64,
    tuple_with,
)
from torchkn.runtime.jit import brief, inline
from torchkn.tables.probe import spec_of
from torchkn.text.lexicon import PADDING, Lexicon, locate
from torchkn.text.vocabulary import BOS, EOS, UNK, Vocabulary

Slots = tuple[int, ...]  # a state as in `step.py`, of at least one value
Text = Callable[[bytes, int, Array], tuple[float, int]]
CLOSING = b"\n" + PADDING[:15]  # what must follow a text
# Flags of a text: it starts after <s>, it ends with </s>, and what to write to `out`.
OPENED, CLOSED, LINE_SUMS, TOKEN_ROWS = 1, 2, 4, 8
ROW = np.dtype([("log10", "<f8"), ("order", "<i4"), ("oov", "?")], align=True)
NO_OUTPUT = np.empty(0, np.float32)
_TRAILING = len(CLOSING) - 1
_LINE_END = -1
# A program that has made some hundreds of single calls will make many more, so each counts as
# several times what it takes in NumPy.
_CALL_SECONDS = 4e-3
_CHUNK = 64  # words that are looked up before any is scored


@brief
def _step(plan: int, state: Slots, word: int) -> tuple[float, int, Slots]:
    own = stack_words()
    for k in range(len(state)):
        store_i64(own + 8 * k, state[k])
    logprob, matched = step(plan, own, word, own)
    for k in range(len(state)):
        state = tuple_with(state, k, load_i64(own + 8 * k))
    return logprob / LN10, matched, state


@inline
def _is_space(address: int) -> bool:
    byte = load_u32(address) & 255
    return bool((byte == 32) | (byte >= 9) & (byte <= 13))


@brief
def _text(
    plan: int,
    opening: int,
    entries: Array,
    spelling: Array,
    offsets: Array,
    data: bytes,
    flags: int,
    out: Array,
) -> tuple[float, int]:
    """Score a text that ends in `CLOSING`. Returns (its natural log-probability, its tokens).

    With TOKEN_ROWS, `out` gets a `ROW` in four values for each token. With LINE_SUMS, each
    line is a sentence and `out` gets their float32 sums; the count is then -1 if the text has a
    marker in it, or more lines than `out` has room for.
    """
    at, unigrams, words, state = address_of(data), spec_of(plan, 1), stack_words(), stack_words()
    end, total, tokens, lines, fresh = at + len(data) - _TRAILING, 0.0, 0, 0, True
    while at < end:
        count = 0
        while at < end and count < _CHUNK:
            start, word = at, _LINE_END
            while not _is_space(at):
                at += 1
            if at > start:
                word = max(locate(entries, spelling, offsets, start, at - start)[0], UNK)
                prefetch_near(unigrams.address + 8 * word)
                at += load_u32(at) & 255 == 32
            else:
                at += 1
                if load_u32(start) & 255 != 10 or (at < end and not flags & LINE_SUMS):
                    continue
            store_i64(words + 8 * count, word)
            count += 1
        for k in range(count):
            if fresh:
                for column in range(unigrams.entries):
                    store_i64(state + 8 * column, opening if flags & OPENED and not column else -1)
            word = load_i64(words + 8 * k)
            fresh = word == _LINE_END
            if flags & LINE_SUMS and (lines == len(out) or (word == BOS) | (word == EOS)):
                return total, -1
            if not fresh or flags & CLOSED:
                logprob, matched = step(plan, state, EOS if fresh else word, state)
                if flags & TOKEN_ROWS:
                    store_i64(address_of(out) + 16 * tokens, double_bits(logprob / LN10))
                    store_i64(address_of(out) + 16 * tokens + 8, matched | (word == UNK) << 32)
                total, tokens = total + logprob, tokens + 1
            if fresh and flags & LINE_SUMS:
                out[lines], total, lines = total, 0.0, lines + 1
    return total, tokens


class ScalarScorer:
    """The kernels for one model over words, with its arguments bound.

    Attributes:
        step: (state, word) -> (log10 score, matched length, next state).
        text: `_text`, from `data` on. It is None until `compile` has given it.
    """

    def __init__(self, tables: Any, vocab: Vocabulary) -> None:
        self._tables, self._vocab = tables, vocab
        self.null: Slots = (-1,) * max(tables.order - 1, 1)
        self.begin: Slots = tuple(start_state(tables, BOS)) or self.null
        self.step: Callable[[Slots, int], tuple[float, int, Slots]] = self._early_step
        self.text: Text | None = None

    def _early_step(self, state: Slots, word: int) -> tuple[float, int, Slots]:
        if _step.pays(_CALL_SECONDS):
            plan = self._tables.plan
            self.step = partial(_step.direct(plan, self.null, 0), plan)
            return self.step(state, word)
        logprob, matched, after = numpy_kernel.step(self._tables, state, word)
        return logprob / LN10, matched, after or self.null

    def compile(self) -> Text | None:
        """`text`, once it pays. Until then the caller scores in the usual way."""
        if (
            self.text is None
            and _text.pays(_CALL_SECONDS)
            and isinstance(self._vocab._lexicon, Lexicon)
        ):
            bound = self._tables.plan, self.begin[0], *self._vocab._lexicon.table()
            self.text = partial(_text.direct(*bound, CLOSING, 0, NO_OUTPUT), *bound)
        return self.text
