"""The backoff rule in tensor operations. It specifies the other kernels.

Every shape is fixed and nothing is read back, so CUDA graphs and `torch.compile` can capture it.
Sizes are read from `shape`, because `len` would make `torch.export` take them for constants.
`step.py` states the rule, and what a state holds.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkn.tables.probing import extend_key

_LOW = 0xFFFFFFFF
_extend_key = extend_key.py_func


class Found(NamedTuple):
    """The results of some searches. Where there is no hit, the rest means nothing."""

    hit: Tensor
    slot: Tensor
    values: tuple[Tensor, ...]  # float32: the log-probability, then the backoff if there is one


class Match(NamedTuple):
    """The n-grams of one order that end at some tokens."""

    hit: Any  # None for unigrams, which always match
    context: Tensor  # what finds the n-grams that start with this one
    key: Tensor  # what finds those that end in it
    values: tuple[Tensor, ...]


class SortedSearch(NamedTuple):
    """torchkn's tables, in which an n-gram is found by its context's slot and its last word."""

    order: int
    unigrams: Callable[[Tensor], tuple[Tensor, ...]]  # words -> their two values
    look_up: Callable[[int, Tensor, Tensor, Tensor], Found]  # (n, contexts, words, wanted)
    backoffs: Callable[
        [int, Tensor], Tensor
    ]  # (n, slots, which may not exist) -> their backoffs or 0

    def start(self, word: Tensor) -> Match:
        return Match(None, word, word, self.unigrams(word))

    def extend(self, n: int, context: Tensor, key: Tensor, wanted: Tensor) -> Match:
        hit, slot, values = self.look_up(n, context, key, wanted)
        return Match(hit, slot, key, values)

    def to_state(self, match: Match) -> Tensor:
        return match.context

    def context_in(self, column: Tensor) -> Tensor:
        return column

    def backoff_in(self, n: int, column: Tensor) -> Tensor:
        return self.backoffs(n, column)


class ProbingSearch(NamedTuple):
    """KenLM's tables, in which an n-gram is found by its suffix's key and its first word."""

    order: int
    unigrams: Callable[[Tensor], tuple[Tensor, ...]]
    look_up: Callable[[int, Tensor, Tensor], Found]  # (n, keys, wanted)
    kenlm_ids: Tensor  # int64 [V]

    def start(self, word: Tensor) -> Match:
        ids = self.kenlm_ids.take(word)
        return Match(None, ids, ids, self.unigrams(word))

    def extend(self, n: int, context: Tensor, key: Tensor, wanted: Tensor) -> Match:
        hit, _, values = self.look_up(n, key := _extend_key(key, context), wanted)
        return Match(hit, context, key, values)

    def to_state(self, match: Match) -> Tensor:
        return match.context << 32 | match.values[1].view(torch.int32).long() & _LOW

    def context_in(self, column: Tensor) -> Tensor:
        return column >> 32

    def backoff_in(self, n: int, column: Tensor) -> Tensor:
        return column.clamp(min=0).int().view(torch.float32)


Search = SortedSearch | ProbingSearch


def part(values: Tensor, start: int, stop: int = 0) -> Tensor:
    """`values[start : len(values) - stop]`. Fake CUDA tensors cannot be sliced."""
    return values.narrow(0, start, values.shape[0] - start - stop)


def _back_off(match: Match, shorter: Tensor, backoff: Tensor) -> Tensor:
    """The rule itself: an n-gram's own score, or else its suffix's plus its context's backoff."""
    return torch.where(match.hit, match.values[0], shorter + backoff)


def score(search: Search, word: Tensor, first: Tensor, bos: int) -> tuple[Tensor, Tensor]:
    """(log-probabilities, matched lengths) of all but the first order - 1 tokens.

    `word` is int64 [T] or [T, M], with the tokens in order along the first dimension. `first` marks
    those that start a sentence. Each order drops one token from the front, so a token's context is
    only a view, and no n-gram is looked up that the results do not need.
    """
    match = search.start(word)
    logprob, matched = match.values[0], torch.ones_like(word, dtype=torch.int32)
    if search.order == 1:
        return logprob, matched
    first = part(first, 1)
    inside = first.logical_not()
    before = search.start(torch.where(first, max(bos, 0), part(word, 0, 1)))
    context, backoff = before.context, before.values[1]
    if bos < 0:
        backoff = torch.where(first, 0, backoff)
    wanted = backoff.view(torch.int32) != 0  # a backoff of +0.0 marks a context with no successors
    for n in range(2, search.order + 1):
        match = search.extend(n, context, part(match.key, 1), wanted)
        logprob = _back_off(match, part(logprob, 1), backoff)
        matched = part(matched, 1) + match.hit
        if n < search.order:  # each token's match becomes the context of the next token
            follows = part(match.hit, 0, 1) & part(inside, n - 1)
            bits = part(match.values[1], 0, 1).view(torch.int32) * follows
            context, backoff = part(match.context, 0, 1), bits.view(torch.float32)
            wanted = torch.logical_and(part(match.hit, 1), bits)
    return logprob, matched


def _matches(search: Search, columns: list[Tensor], word: Tensor) -> Iterator[Match]:
    """A word's match in each order, after a state."""
    yield (match := search.start(word))
    for n, column in enumerate(columns, 2):
        wanted = column >= 0 if match.hit is None else match.hit & (column >= 0)
        yield (match := search.extend(n, search.context_in(column), match.key, wanted))


def _in_state(search: Search, match: Match) -> Tensor:
    bits = match.values[1].view(torch.int32)
    kept = bits != 0 if match.hit is None else torch.logical_and(match.hit, bits)
    return torch.where(kept, search.to_state(match), -1)


def advance(search: Search, columns: list[Tensor], word: Tensor) -> list[Tensor]:
    """The columns of some states, and a word for each -> the columns of the next states."""
    matches = _matches(search, columns[:-1], word) if columns else ()
    return [_in_state(search, each) for each in matches]


def step(search: Search, columns: list[Tensor], word: Tensor) -> Tensor:
    """The log-probabilities of words after states. The two may broadcast."""
    matches = list(_matches(search, columns, word))
    logprob = matches[0].values[0]
    for n, (match, column) in enumerate(zip(matches[1:], columns, strict=True), 1):
        logprob = _back_off(match, logprob, search.backoff_in(n, column))
    return logprob
