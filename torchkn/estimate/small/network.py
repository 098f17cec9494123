"""The learned discounts: a small network that says what to multiply each n-gram's share by.

It is fitted by Adam to the likelihood of held-out tokens. With s the share of a token's n-gram,
b its boost and Z = gamma + the sum of s b over its context, p(w|h) = (s b + gamma p(w|h')) / Z.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchkn.estimate.counts import Level
from torchkn.estimate.estimator import Order
from torchkn.estimate.events import Events
from torchkn.estimate.small.features import DRAWS, FEATURES, STEP, Described, Examples, examples_of
from torchkn.estimate.tabulate import Block, Smoothing, look_at_orders
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Piece
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.runtime.progress import show_progress

_UNITS = 16
_BATCH = 512  # tokens
_STEPS, _EPOCHS = 1200, 8  # at most
_RATE = 0.025
_ROWS = 256  # in each matrix product; so few run on one thread
_LIMIT = 4.0  # of a boost's logarithm
# A context's sum is estimated from a few draws, which flatters boosts that lie far apart. So each
# draw costs this times the square of its boost's logarithm.
_CAUTION = 0.0005


class Network(NamedTuple):
    hidden: Array  # float32 [FEATURES, units]; the features for the order serve as biases
    output: Array  # [units]

    def __call__(self, features: Array) -> tuple[Array, Array]:
        """[stacks, _ROWS, FEATURES] -> (the flat boosts, the units' values)."""
        units = features @ self.hidden
        np.tanh(units, out=units)
        return np.exp((units @ self.output).clip(-_LIMIT, _LIMIT)).ravel(), units


def _stacked(rows: Array, skip: int = 0) -> Array:
    """float32 [stacks, _ROWS, width], with zeros before and after the rows."""
    end = skip + len(rows)
    found = np.zeros((end + -end % _ROWS, rows.shape[1]), np.float32)
    found[skip:end] = rows
    return found.reshape(-1, _ROWS, rows.shape[1])


def _gradients(network: Network, batch: Examples, orders: int, words: int) -> tuple[Array, Array]:
    """Of the batch's mean log-likelihood. Its contexts and tokens are numbered from 0."""
    features = _stacked(batch.features.reshape(-1, FEATURES)) * (1 / STEP)
    boost, units = network(features)
    boost = boost[: batch.features.size // FEATURES].reshape(-1, 1 + DRAWS)
    uses = np.bincount(batch.context) * DRAWS
    mean = (np.bincount(batch.context, boost[:, 1:].sum(1)) / uses)[batch.context]
    first, at = batch.order == 0, (batch.order, batch.token)
    norm = np.where(first, mean, batch.gamma + (1 - batch.gamma) * mean)
    own, passed = (np.full((orders, batch.token.max() + 1), value) for value in (0.0, 1.0))
    own[at], passed[at] = batch.share * boost[:, 0] / norm, batch.gamma / np.where(first, 1, norm)
    through = np.cumprod(passed[::-1], 0)[::-1]  # the weight of all that lies below each order
    own[:-1] *= through[1:]
    reaching = through[0] / words + np.cumsum(own, 0)
    stopped, reached = (own / reaching[-1])[at], (reaching / reaching[-1])[at]
    pull = np.where(first, stopped, reached * (1 - batch.gamma)) / norm
    slope = boost * -(np.bincount(batch.context, pull) / uses)[batch.context, None]
    slope -= 2 * _CAUTION * np.log(boost)
    slope[:, 0] = stopped
    slope = _stacked(slope.reshape(-1, 1) / own.shape[1]).swapaxes(1, 2)
    output = (slope @ units).sum(0)[0]
    units *= units
    np.subtract(1, units, out=units)
    return ((features.swapaxes(1, 2) * slope) @ units).sum(0) * network.output, output


def _batches(examples: Examples, tokens: int, draw: np.random.Generator) -> list[Examples]:
    batch, token = np.divmod(draw.permutation(tokens)[examples.token], _BATCH)
    rows = np.lexsort((examples.order, token, batch))
    batches = []
    for own in np.split(rows, np.flatnonzero(np.diff(batch[rows])) + 1):
        part = Examples(*(each[own] for each in examples))
        context = np.unique(part.context * 32 + part.order, return_inverse=True)[1]
        batches.append(part._replace(token=token[own], context=context))
    return batches


def fit_network(space: Workspace, smoothing: Smoothing, events: Events) -> Network:
    show_progress("learning the discounts")
    draw, (orders, tokens) = np.random.default_rng(0), events.rows.shape
    batches = _batches(examples_of(space, smoothing, events), tokens, draw)
    hidden = draw.normal(0, FEATURES**-0.5, (FEATURES, _UNITS)).astype(np.float32)
    network, words = Network(hidden, np.zeros(_UNITS, np.float32)), int(smoothing.predicted.sum())
    moments = [np.zeros((2, *each.shape), np.float32) for each in network]
    steps = min(_STEPS, _EPOCHS * len(batches))
    for step in range(1, steps + 1):
        slopes = _gradients(network, batches[step % len(batches)], orders, words)
        rate = _RATE * (1 - step / (steps + 1)) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        for weights, (mean, square), slope in zip(network, moments, slopes, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope * slope - square)
            weights += rate * mean / (np.sqrt(square) + 1e-8)
    return network


def _boosts(network: Network, words: Level, store: Store, block: Block, order: Order) -> Piece:
    described, size = Described(block, order, words), len(block.level)
    boosts = np.empty(size, np.float32)
    skip = block.rows.start % _ROWS  # a row's place in a product decides how it is rounded
    for start in range(0, size, 32 * _ROWS):
        features = described.features(rows := slice(start, start + 32 * _ROWS)).T
        boosts[rows] = network(_stacked(features, skip))[0][skip : skip + len(features)]
    return store(boosts)


def boosted(space: Workspace, smoothing: Smoothing, network: Network) -> Smoothing:
    looked = look_at_orders(space, smoothing, partial(_boosts, network, smoothing.levels[0]))
    pairs = zip(smoothing.levels, looked, strict=True)
    levels = [replace(level, boost=space.column(own, np.float32)) for level, own in pairs]
    return smoothing._replace(levels=levels)
