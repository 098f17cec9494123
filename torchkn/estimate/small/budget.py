"""From a corpus's counts to the best model of a given number of n-grams."""

import numpy as np

from torchkn.estimate.counts import Level
from torchkn.estimate.events import Events, events_in, sample_events
from torchkn.estimate.small.network import Network, boosted, fit_network
from torchkn.estimate.small.subset import kept_only, revised, with_events
from torchkn.estimate.small.worth import best, worth_of
from torchkn.estimate.tabulate import Smoothing
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.progress import show_progress
from torchkn.text.packed import Packed

_TOKENS = 200_000  # the most that the discounts are learned on
_LEAST_TOKENS = 2000
_HELD_OUT = 20  # at most one token in so many is held out
_EXAMPLE_BYTES = 400  # for each token and order
_CANDIDATES = 3  # times the budget
_ROUNDS = 2


def reserve_for_learning(space: Workspace, order: int) -> None:
    space.set_aside(_EXAMPLE_BYTES * _TOKENS * order, "learning the discounts")


class Shrinker:
    """Makes models of any size from one corpus's counts.

    Args:
        space: Where the work is done.
        smoothing: Interpolated Kneser-Ney on the whole counts of whole sentences.
        valid: Held-out text and the id of `<s>`. Without it, some tokens are taken out of the
            counts while the n-grams are chosen and the discounts are learned.
        learn: Whether to learn the discounts.

    Attributes:
        learns: Whether it does so, for which there must be enough held-out tokens.
    """

    def __init__(
        self, space: Workspace, smoothing: Smoothing, valid: tuple[Packed, int] | None, learn: bool
    ) -> None:
        self._space, self._whole, levels = space, smoothing, smoothing.levels
        events = Events(*np.zeros((2, len(levels), 0), np.int64))
        if learn and valid is not None:
            events = events_in(space, levels, *valid)
            step = -(-events.rows.shape[1] // _TOKENS)
            events = Events(*(each[:, ::step].copy() for each in events))
        elif learn:
            tokens = int(levels[0].count.read().sum(dtype=np.int64))
            events = sample_events(space, levels, max(_HELD_OUT, -(-tokens // _TOKENS)))
        self.learns = events.rows.shape[1] >= _LEAST_TOKENS
        self._thinned = self.learns and valid is None
        self._levels = with_events(space, levels, events, -1) if self._thinned else levels
        self._events = events
        self._network: Network | None = None
        self._worth: list[Column] | None = None

    def _on(self, levels: list[Level]) -> Smoothing:
        return self._whole._replace(levels=levels)

    def within(self, most: int | None) -> Smoothing:
        """With at most so many n-grams above the unigrams."""
        space, levels, events = self._space, self._levels, self._events
        whole = most is None or most >= sum(map(len, levels[1:]))
        if most is not None and not whole:
            show_progress("choosing the n-grams")
            self._worth = worth = self._worth or worth_of(space, self._on(levels))
            candidates = best(space, levels, worth, _CANDIDATES * most)
            levels, events = kept_only(space, candidates, events)
            for _ in range(_ROUNDS):
                levels = best(space, levels, worth_of(space, self._on(levels)), most)
            levels, events = kept_only(space, levels, events)
        if self.learns and self._network is None:
            self._network = fit_network(space, self._on(revised(space, levels)), events)
        if self._thinned and not whole:
            levels = with_events(space, levels, events, 1)
        smoothing = self._on(list(self._whole.levels) if whole else revised(space, levels))
        return smoothing if self._network is None else boosted(space, smoothing, self._network)
