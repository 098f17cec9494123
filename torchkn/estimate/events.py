"""Tokens to fit a model on, as rows of its levels: those of a text, or a sample of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchkn.estimate import expected
from torchkn.estimate.balance import sums_by
from torchkn.estimate.counts import Level, each_row, pick
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.text.packed import Packed

_OWN_TOKENS = 32_768


class Events(NamedTuple):
    """Both are int64 [orders, tokens], with -1 for what the levels lack."""

    contexts: Array  # each token's context, as a row of the level below; 0 for unigrams
    rows: Array  # its n-gram


def _find(_: Store, level: Level, first: int, wanted: Array, size: int) -> tuple[Array, Array]:
    keys = level.prefix.read().astype(np.int64) * size + level.word.read()
    near = np.arange(*np.searchsorted(wanted, [keys[0], keys[-1] + 1]))
    rows = np.searchsorted(keys, wanted[near])
    hit = keys[rows] == wanted[near]
    return near[hit], rows[hit] + first


def events_in(space: Workspace, levels: Sequence[Level], text: Packed, bos: int) -> Events:
    size, ids = len(levels[0]), text.ids.astype(np.int64)
    contexts, rows = [np.zeros_like(ids)], [ids]
    for level in levels[1:]:
        contexts.append(before := np.roll(rows[-1], 1))
        before[text.offsets[:-1]] = bos if len(rows) == 1 else -1
        wanted, index = np.unique(before * size + ids, return_inverse=True)
        found, starts = np.full(len(wanted), -1), range(0, len(level), space.block)
        tasks = ((level[s : s + space.block], s, wanted, size) for s in starts)
        for at, own in space.map(_find, tasks):
            found[at] = own
        rows.append(found[index])
    return Events(np.array(contexts), np.array(rows))


def _whole(counts: Array) -> Array:
    return np.rint(expected.mean(expected.opened(counts))).astype(np.int64)


def _surplus(count: Array, longer: Array) -> Array:
    return np.maximum(count - longer, 0)


def _sum(_: Store, weights: Column) -> int:
    return int(weights.read().sum(dtype=np.int64))


def _draw(_: Store, weights: Column, before: int, first: int, step: int) -> Array:
    ends = np.cumsum(weights.read(), dtype=np.int64)
    return np.searchsorted(ends, np.arange(-before % step, ends[-1], step), "right") + first


def sample_events(space: Workspace, levels: Sequence[Level], step: int) -> Events:
    """One in every `step` of the counted tokens, each with the longest n-gram that ends in it."""
    rows, above, found = np.zeros(0, np.int64), None, []
    for level in reversed(levels):
        count = level.count
        weights = count = each_row(space, _whole, count) if expected.is_expected(count) else count
        if above is not None:
            weights = each_row(space, _surplus, count, sums_by(space, *above, len(level)))
        blocks, starts = list(weights.blocks(space.block)), range(0, len(level), space.block)
        before = offsets_of(space.map(_sum, zip(blocks))).tolist()
        drawn = space.map(_draw, zip(blocks, before, starts, [step] * len(blocks), strict=False))
        rows = np.concatenate([rows, *drawn])
        found.append((pick(space, level.prefix, rows), rows))
        rows, above = pick(space, level.suffix, rows), (level.suffix, count)
    padded = np.full((2, len(levels), len(rows)), -1)
    for n, pair in enumerate(reversed(found)):
        padded[:, n, : len(pair[0])] = pair
    return Events(*padded)


def own_events(space: Workspace, levels: Sequence[Level]) -> Events:
    """Enough of the counted tokens to fit a few parameters on, by leaving each out in turn."""
    tokens = int(_whole(levels[0].count.read()).sum())
    return sample_events(space, levels, max(tokens // _OWN_TOKENS, 1))
