"""The few counts that decide a held-out text's probabilities, under any smoother.

They are the successors of the contexts that occur in that text. Tuning and comparing run the
shared estimator on these alone, and so need no tables and no second count.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchkn.estimate.counts import Level
from torchkn.estimate.estimator import Contexts, smooth, uniform
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.text.packed import Packed


class Evidence(NamedTuple):
    """One order's share. The first four have a value for each n-gram, the rest for each token."""

    context: Any
    raw: Any
    count: Any  # as the method counts
    suffix: Any  # a row of the order below
    token_context: Any  # -1 if the token's context was never seen
    token_row: Any  # -1 if its n-gram was never seen


def _successors(_: Store, columns: tuple[Column, ...], first: int, wanted: Array) -> list[Array]:
    prefix = columns[0].read()
    wanted = wanted[(wanted >= prefix[0]) & (wanted <= prefix[-1])]
    mask = np.zeros(int(prefix[-1] - prefix[0]) + 1, np.bool_)
    mask[wanted - prefix[0]] = True
    rows = np.flatnonzero(mask.take(prefix - prefix[0]))
    return [rows + first, *(column.read().take(rows).astype(np.int64) for column in columns)]


def _position(ordered: Array, values: Array) -> Array:
    """Where each value is in `ordered`, or -1."""
    at = np.searchsorted(ordered, values)
    return np.where((np.append(ordered, -1)[at] == values) & (values >= 0), at, -1)


def gather_evidence(
    space: Workspace, levels: Sequence[Level], counts: Sequence[Column], text: Packed, bos: int
) -> list[Evidence]:
    size, ids = len(levels[0]), text.ids.astype(np.int64)
    rows, nowhere = np.arange(size), np.zeros(size, np.int64)
    raw, count = (column.read().astype(np.int64) for column in (levels[0].count, counts[0]))
    found = [Evidence(nowhere, raw, count, rows, np.zeros_like(ids), ids)]
    for level, used in zip(levels[1:], counts[1:], strict=True):
        before = np.roll(np.append(rows, -1)[found[-1].token_row], 1)
        before[text.offsets[:-1]] = bos if len(found) == 1 else -1
        columns = level.prefix, level.word, level.suffix, level.count, used
        wanted = np.unique(before)
        tasks = (
            (tuple(column[at : at + space.block] for column in columns), at, wanted)
            for at in range(0, len(level), space.block)
        )
        blocks = [[nowhere[:0]] * 6, *space.map(_successors, tasks)]
        own, prefix, word, suffix, raw, count = map(np.concatenate, zip(*blocks, strict=True))
        contexts, context = np.unique(prefix, return_inverse=True)
        token_row = _position(prefix * size + word, before * size + ids)
        suffix = np.searchsorted(rows, suffix)
        found.append(Evidence(context, raw, count, suffix, _position(contexts, before), token_row))
        rows = own
    return found


def token_probabilities(
    evidence: Sequence[Evidence],
    recipe: Recipe,
    parameters: Sequence[Any],
    predicted: Array,
    grouping: Callable[[Any, int], Contexts] = Contexts,
    convert: Callable[[Array], Any] = np.asarray,
) -> Any:
    """[T] the probability of each held-out token, exactly as the model's tables would give it."""
    flat, words = uniform(predicted)
    rows = tokens = convert(flat)
    for n, (order, values) in enumerate(zip(evidence, parameters, strict=True), 1):
        if len(order.context) == 0:
            break
        contexts = grouping(order.context, int(order.context[-1]) + 1)
        keep = order.raw > recipe.threshold(n)
        keep = keep & convert(predicted) if n == 1 else keep
        lower = rows[order.suffix]
        rows, weight = smooth(recipe, values, contexts, order.count, keep, lower, words, n == 1)
        if n == 1:
            tokens = rows[order.token_row]
            continue
        backed_off = contexts.where(order.token_context >= 0, weight[order.token_context], 1.0)
        tokens = contexts.where(order.token_row >= 0, rows[order.token_row], backed_off * tokens)
    return tokens
