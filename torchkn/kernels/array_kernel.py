"""The backoff rule in array operations, for NumPy and PyTorch alike. It specifies the others.

Every shape is fixed and nothing is read back, so CUDA graphs and `torch.compile` can capture it.
A library brings only its way to look keys up. `step.py` states the rule, and what a state holds.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torchkn.tables.probing import extend_key

_LOW = 0xFFFFFFFF
_extend_key = extend_key.py_func


class Found(NamedTuple):
    """The results of some searches. Where there is no hit, the rest means nothing."""

    hit: Any
    slot: Any
    values: tuple[Any, ...]  # float32: the log-probability, then the backoff if there is one


class Match(NamedTuple):
    """The n-grams of one order that end at some tokens."""

    hit: Any  # None for unigrams, which always match
    context: Any  # what finds the n-grams that start with this one
    key: Any  # what finds those that end in it
    values: tuple[Any, ...]


class SortedSearch(NamedTuple):
    """torchkn's tables, in which an n-gram is found by its context's slot and its last word."""

    xp: Any  # the module numpy or torch
    order: int
    unigrams: Callable[[Any], tuple[Any, ...]]  # words -> their two values
    look_up: Callable[[int, Any, Any, Any], Found]  # (n, contexts, words, wanted)
    backoffs: Callable[[int, Any], Any]  # (n, slots, which may not exist) -> their backoffs or 0

    def start(self, word: Any) -> Match:
        return Match(None, word, word, self.unigrams(word))

    def extend(self, n: int, context: Any, key: Any, wanted: Any) -> Match:
        hit, slot, values = self.look_up(n, context, key, wanted)
        return Match(hit, slot, key, values)

    def to_state(self, match: Match) -> Any:
        return match.context

    def context_in(self, column: Any) -> Any:
        return column

    def backoff_in(self, n: int, column: Any) -> Any:
        return self.backoffs(n, column)


class ProbingSearch(NamedTuple):
    """KenLM's tables, in which an n-gram is found by its suffix's key and its first word."""

    xp: Any
    order: int
    unigrams: Callable[[Any], tuple[Any, ...]]
    look_up: Callable[[int, Any, Any], Found]  # (n, keys, wanted)
    kenlm_ids: Any  # int64 [V]

    def start(self, word: Any) -> Match:
        ids = self.kenlm_ids.take(word)
        return Match(None, ids, ids, self.unigrams(word))

    def extend(self, n: int, context: Any, key: Any, wanted: Any) -> Match:
        hit, _, values = self.look_up(n, key := _extend_key(key, context), wanted)
        return Match(hit, context, key, values)

    def to_state(self, match: Match) -> Any:
        return (
            match.context << 32 | _cast(match.values[1].view(self.xp.int32), self.xp.int64) & _LOW
        )

    def context_in(self, column: Any) -> Any:
        return column >> 32

    def backoff_in(self, n: int, column: Any) -> Any:
        return _cast(column.clip(0, None), self.xp.int32).view(self.xp.float32)


Search = SortedSearch | ProbingSearch


def _cast(values: Any, kind: Any) -> Any:
    return values.astype(kind) if isinstance(values, np.ndarray) else values.to(kind)


def part(values: Any, start: int, stop: int = 0) -> Any:
    """`values[start : len(values) - stop]`. Fake CUDA tensors cannot be sliced."""
    size = len(values) - start - stop
    is_array = isinstance(values, np.ndarray)
    return values[start : start + size] if is_array else values.narrow(0, start, size)


def _back_off(xp: Any, match: Match, shorter: Any, backoff: Any) -> Any:
    """The rule itself: an n-gram's own score, or else its suffix's plus its context's backoff."""
    return xp.where(match.hit, match.values[0], shorter + backoff)


def score(search: Search, word: Any, first: Any, bos: int) -> tuple[Any, Any]:
    """(log-probabilities, matched lengths) of all but the first order - 1 tokens.

    `word` is int64 [T] or [T, M], with the tokens in order along the first dimension. `first` marks
    those that start a sentence. Each order drops one token from the front, so a token's context is
    only a view, and no n-gram is looked up that the results do not need.
    """
    xp, match = search.xp, search.start(word)
    logprob, matched = match.values[0], xp.ones_like(word, dtype=xp.int32)
    if search.order == 1:
        return logprob, matched
    first = part(first, 1)
    inside, before = (
        xp.logical_not(first),
        search.start(xp.where(first, max(bos, 0), part(word, 0, 1))),
    )
    context, backoff = before.context, before.values[1]
    if bos < 0:
        backoff = xp.where(first, 0, backoff)
    wanted = backoff.view(xp.int32) != 0  # a backoff of +0.0 marks a context with no successors
    for n in range(2, search.order + 1):
        match = search.extend(n, context, part(match.key, 1), wanted)
        logprob = _back_off(xp, match, part(logprob, 1), backoff)
        matched = part(matched, 1) + match.hit
        if n < search.order:  # each token's match becomes the context of the next token
            follows = part(match.hit, 0, 1) & part(inside, n - 1)
            bits = part(match.values[1], 0, 1).view(xp.int32) * follows
            context, backoff = part(match.context, 0, 1), bits.view(xp.float32)
            wanted = xp.logical_and(part(match.hit, 1), bits)
    return logprob, matched


def _matches(search: Search, columns: list[Any], word: Any) -> Iterator[Match]:
    """A word's match in each order, after a state."""
    yield (match := search.start(word))
    for n, column in enumerate(columns, 2):
        wanted = column >= 0 if match.hit is None else match.hit & (column >= 0)
        yield (match := search.extend(n, search.context_in(column), match.key, wanted))


def _in_state(search: Search, match: Match) -> Any:
    bits = match.values[1].view(search.xp.int32)
    kept = bits != 0 if match.hit is None else search.xp.logical_and(match.hit, bits)
    return search.xp.where(kept, search.to_state(match), -1)


def advance(search: Search, columns: list[Any], word: Any) -> list[Any]:
    """The columns of some states, and a word for each -> the columns of the next states."""
    return [_in_state(search, each) for each in _matches(search, columns[:-1], word)][
        : len(columns)
    ]


def step(search: Search, columns: list[Any], word: Any) -> tuple[Any, Any]:
    """(log-probabilities, matched lengths) of words after states. The two may broadcast."""
    matches = list(_matches(search, columns, word))
    logprob, matched = matches[0].values[0], 1
    for n, (match, column) in enumerate(zip(matches[1:], columns, strict=True), 1):
        logprob = _back_off(search.xp, match, logprob, search.backoff_in(n, column))
        matched = matched + match.hit
    return logprob, matched
