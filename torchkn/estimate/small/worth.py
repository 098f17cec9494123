"""Choosing the n-grams that are worth most.

An n-gram's worth is the log-likelihood that held-out text is expected to lose without it. That is
the relative entropy of its context with and without it, times how often the context occurs.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from torchkn.estimate.counts import Level, each_row
from torchkn.estimate.estimator import Order, shares
from torchkn.estimate.small.subset import revised
from torchkn.estimate.tabulate import Block, Smoothing, look_at_orders
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.shuffle import bincount
from torchkn.runtime.columns.workspace import Store, Workspace

_CHANCE = 0.8  # a context that was seen c times is expected c - 0.8 times in new text


def _worth(store: Store, block: Block, order: Order) -> Piece | None:
    if block.n == 1:
        return None
    (share, total), contexts = shares(block.recipe, block.parameters, order), order.contexts
    own = share * order.keep
    gamma = contexts.spread(1 - contexts.sum(own)) + own - share  # if this n-gram is kept
    share, gamma, lower = (
        x.astype(np.float32).clip(1e-12, None) for x in (share, gamma, order.lower)
    )
    rest = np.log1p(share / gamma)  # what the other words gain without it
    ratio, loss = np.log1p(share / (gamma * lower)), (share + gamma) * rest
    # The n-gram is expected as often as its share says. Where that gains nothing, the estimate
    # that also counts what it gets from the lower order still ranks it.
    gain = np.maximum(share * ratio - loss, ((share + gamma * lower) * ratio - loss) / 100)
    often = np.maximum(total, block.below.count.read()) - _CHANCE * (block.n > 2)
    worth = gain * contexts.spread(often.astype(np.float32))
    return store(worth.clip(1e-30, None) * (order.count > 0))


def worth_of(space: Workspace, smoothing: Smoothing) -> list[Column]:
    """float32 for orders 2 and up. No n-gram is worth less than one that it is a part of."""
    levels = smoothing.levels
    looked = look_at_orders(space, smoothing._replace(levels=revised(space, levels)), _worth)
    worth = [space.column(pieces, np.float32) for pieces in looked[1:]]
    for k in range(len(worth) - 1, 0, -1):
        size, own = len(worth[k - 1]), worth[k]
        for rows in (levels[k + 1].prefix, levels[k + 1].suffix):
            most = bincount(space, rows, size, own.dtype, own, combine=np.maximum)
            worth[k - 1] = each_row(space, np.maximum, worth[k - 1], most)
    return worth


def _histogram(_: Store, values: Column, high: int | None) -> Array:
    bits = values.read().view(np.int32)
    halves = bits >> 16 if high is None else bits[bits >> 16 == high] & 0xFFFF
    return np.bincount(halves, minlength=1 << 16)


def _threshold(space: Workspace, worth: Sequence[Column], most: int) -> np.float32:
    """The least value that at most so many lie above. Its high and low bits are found in turn."""
    halves: list[int] = []
    for _ in range(2):
        high = halves[0] if halves else None
        blocks = ((block, high) for each in worth for block in each.blocks(8 * space.block))
        counts = sum(space.map(_histogram, blocks), np.zeros(1 << 16, np.int64))
        above = counts.sum() - np.cumsum(counts)
        halves.append(int(np.argmax(above <= most)))
        most -= int(above[halves[-1]])
    return np.int32(halves[0] << 16 | halves[1]).view(np.float32)


def best(
    space: Workspace, levels: Sequence[Level], worth: Sequence[Column], most: int
) -> list[Level]:
    """With `keep` set for at most so many n-grams above the unigrams."""
    passes = partial(np.less, _threshold(space, worth, most))
    pairs = zip(levels[1:], worth, strict=True)
    return [levels[0], *(replace(level, keep=each_row(space, passes, own)) for level, own in pairs)]
