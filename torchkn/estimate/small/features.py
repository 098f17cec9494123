"""What the learned discounts know of each n-gram, and the examples that they are fitted on."""

from functools import partial
from typing import NamedTuple

import numpy as np

from torchkn.estimate.counts import Level
from torchkn.estimate.estimator import Order, shares
from torchkn.estimate.events import Events
from torchkn.estimate.tabulate import Block, Smoothing, look_at_orders
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.workspace import Store, Workspace

FEATURES = 16
STEP = 1024  # the examples hold their features times this, as whole numbers
DRAWS = 5  # of a context's n-grams, from which its sum is estimated


class Described:
    """A block's n-grams, under the formula's discounts. `words` is the level of the unigrams."""

    def __init__(self, block: Block, order: Order, words: Level) -> None:
        share, total = shares(block.recipe, block.parameters, order)
        self.share, self._n, self._index = share * order.keep, block.n, order.contexts.index
        self.gamma = (1 - order.contexts.sum(self.share)).clip(1e-9, None)
        level, often = block.level, np.maximum(block.below.count.read(), total)
        self._own = order.count, level.count.read(), order.lower, self.share
        kept = order.contexts.sum(order.keep)
        self._contexts = total, often, kept, self.gamma
        self._word, self._words = level.word.read(), (words.count.read(), words.used.read())

    def features(self, rows: Array | slice) -> Array:
        """float32 [FEATURES, M], each of about the size of 1."""
        index, word = self._index[rows], self._word[rows]
        given = [
            *(each[rows] for each in self._own),
            *(each.take(index) for each in self._contexts),
            *(each.take(word) for each in self._words),
        ]
        logs = (np.log(np.maximum(each, 1e-9, dtype=np.float32)) for each in given)
        count, raw, lower, share, total, often, kept, gamma, seen, spread = logs
        found = np.zeros((FEATURES, len(index)), np.float32)
        features = (
            count / 2 - 1,
            np.exp(-count.clip(0, None)),
            raw - count,
            lower / 3 + 2,
            (share - gamma - lower) / 2 - 1,
            total / 3 - 1.5,
            often - total,
            kept / 2 - 1,
            gamma * 2 + 1,
            seen / 3 - 2.5,
            seen - spread - 1,
        )
        for k, feature in enumerate(features):
            found[k] = feature
        found[min(len(features) + self._n, FEATURES) - 1] = 1  # the rest stand for the orders
        return found


class Examples(NamedTuple):
    """One for each token and order at which the token's context has n-grams."""

    token: Array
    order: Array  # from 0
    context: Array
    share: Array  # of the token's own n-gram, or 0
    gamma: Array
    features: Array  # int16 [M, 1 + DRAWS, FEATURES]: its own, and those drawn by their shares


def _examples(events: Events, words: Level, _: Store, block: Block, order: Order) -> Examples:
    described, span = Described(block, order, words), block.contexts
    contexts, rows = (each[block.n - 1] for each in events)
    tokens = np.flatnonzero((contexts >= span.start) & (contexts < span.stop))
    tokens = tokens[described.gamma[contexts[tokens] - span.start] < 1 - 1e-9]
    context, row = contexts[tokens] - span.start, rows[tokens]
    ends = np.append(0, np.cumsum((described.share * 2**36).astype(np.int64)))  # exact in any block
    low = ends[np.searchsorted(order.contexts.index, context, "left")]
    high = ends[np.searchsorted(order.contexts.index, context, "right")]
    places = (np.arange(DRAWS) + (tokens[:, None] * 0.6180339887 % 1)) / DRAWS
    points = low[:, None] + (places * (high - low)[:, None]).astype(np.int64)
    drawn = np.searchsorted(ends, points, "right") - 1
    own = np.where(row < 0, drawn[:, 0], row - block.rows.start)
    features = described.features(np.column_stack([own, drawn]).ravel()).T
    features = (features * STEP).clip(-32767, 32767).astype(np.int16, order="C")
    return Examples(
        tokens,
        np.full(len(tokens), block.n - 1),
        context + span.start,
        described.share[own] * (row >= 0),
        described.gamma[context],
        features.reshape(len(tokens), 1 + DRAWS, FEATURES),
    )


def examples_of(space: Workspace, smoothing: Smoothing, events: Events) -> Examples:
    looked = look_at_orders(space, smoothing, partial(_examples, events, smoothing.levels[0]))
    blocks = [block for order in looked for block in order]
    return Examples(*map(np.concatenate, zip(*blocks, strict=True)))
