"""Sentences as the rows of a neural model's batch, in which they may share their prefixes."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkn.runtime.arrays import Array, offsets_of


class Window(NamedTuple):
    inputs: Array
    scored: Array  # the places in the text that its last inputs predict


class Tree(NamedTuple):
    """Prefixes in depth-first order. Plain scoring is the case of a tree with one branch."""

    tokens: Array  # [N] the last token of each prefix
    depths: Array  # [N] the position of that token in its window
    scored: Array  # [M] places in the text
    nodes: Array  # [M] the prefix that predicts each of them


def windows_of(ids: Array, offsets: Array, bos_id: int, limit: int) -> Iterator[Window]:
    """A sentence longer than the model's limit is scored in windows that overlap by half."""
    for start, stop in pairwise(offsets.tolist()):
        inputs = np.append(bos_id, ids[start : stop - 1])
        step = limit // 2 if len(inputs) > limit else limit
        for at in range(0, stop - start, step):
            end = min(at + step, len(inputs))
            yield Window(inputs[max(end - limit, 0) : end], start + np.arange(at, end))


def tree_of(windows: Sequence[Window], shared: Sequence[int]) -> Tree:
    """Each window has its first `shared` inputs in common with the one before it."""
    parts, path, size = [], np.arange(0), 0
    for (inputs, scored), common in zip(windows, shared, strict=True):
        depths = np.arange(common, len(inputs))
        path, size = np.append(path[:common], size + depths - common), size + len(depths)
        parts.append((inputs[common:], depths, scored, path[-len(scored) :]))
    return Tree(*map(np.concatenate, zip(*parts, strict=True)))


def shared_trees(windows: Sequence[Window], width: int) -> Iterator[Tree]:
    """Trees of at most `width` nodes. The next one starts where it has the least to repeat."""
    windows = sorted(windows, key=lambda each: each.inputs.tobytes())
    inputs = [each.inputs for each in windows]
    common = [np.cumprod(a[: len(b)] == b[: len(a)]).sum() for a, b in pairwise(inputs)]
    shared = np.array([0, *common, 0])
    sizes, start = offsets_of(np.array(list(map(len, inputs))) - shared[:-1]), 0
    while start < len(windows):
        room = sizes[start] - shared[start] + np.array([width // 2, width])
        half, full = np.searchsorted(sizes, room, "right") - 1
        stop = full - shared[max(half, start + 1) : full + 1][::-1].argmin()
        yield tree_of(windows[start:stop], [0, *shared[start + 1 : stop]])
        start = stop


def tree_mask(depths: Tensor, dtype: torch.dtype) -> Tensor:
    """[B, N] depths to the additive [B, 1, N, N] mask that shows each node only its own prefix."""
    order = torch.arange(depths.shape[1], device=depths.device)
    later = order[:, None] > order  # [query, key]
    # A key's branch ends at the first later node that is no deeper than it.
    ended = (later & (depths[:, :, None] <= depths[:, None, :])).cumsum(1) > 0
    return (ended | later.T)[:, None].to(dtype) * torch.finfo(dtype).min
