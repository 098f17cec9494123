"""The few counts that decide a held-out text's probabilities, under any smoother.

They are the successors of the contexts that occur in that text. Tuning and comparing run the
shared estimator on these alone, and so need no tables and no second count.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchkn.estimate import expected
from torchkn.estimate.counts import Level, pick
from torchkn.estimate.estimator import Contexts, Order, smooth, uniform
from torchkn.estimate.events import Events
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Store, Workspace


class Evidence(NamedTuple):
    """One order's share. The first five have a value for each n-gram."""

    context: Any
    raw: Any
    count: Any  # as the method counts
    keep: Any
    suffix: Any  # a row of the order below
    total: Any  # each context's count, where that is more than its n-grams have together
    token_context: Any  # for each token, or -1 if its context was never seen
    token_row: Any  # -1 if its n-gram was never seen


def _successors(_: Store, level: Level, first: int, wanted: Array) -> list[Array]:
    prefix = level.prefix.read()
    near = wanted[(wanted >= prefix[:1].sum()) & (wanted <= prefix[-1:].sum())]
    rows = np.flatnonzero(np.isin(prefix, near, kind="table"))
    keep = level.keep or Column.of(np.ones(len(level), np.bool_))
    columns = level.prefix, level.count, level.used, keep, level.suffix
    found = (expected.opened(column.read().take(rows)) for column in columns)
    return [rows + first, *(x.astype(np.int64) if x.dtype.kind == "i" else x for x in found)]


def _position(ordered: Array, values: Array) -> Array:
    """Where each value is in `ordered`, or -1."""
    at = np.searchsorted(ordered, values)
    return np.where((np.append(ordered, -1)[at] == values) & (values >= 0), at, -1)


def gather_evidence(space: Workspace, levels: Sequence[Level], events: Events) -> list[Evidence]:
    found, rows, totals = list[Evidence](), np.zeros(1, np.int64), None
    for level, before, token_row in zip(levels, *events, strict=True):
        wanted, starts = np.unique(before), range(0, max(len(level), 1), space.block)
        tasks = ((level[at : at + space.block], at, wanted) for at in starts)
        blocks = space.map(_successors, tasks)
        own, prefix, raw, count, keep, suffix = map(np.concatenate, zip(*blocks, strict=True))
        contexts, context = np.unique(prefix, return_inverse=True)
        total = np.zeros(len(contexts)) if totals is None else pick(space, totals, contexts) * 1.0
        suffix = np.searchsorted(rows, suffix) if found else own
        tokens = _position(contexts, before), _position(own, token_row)
        found.append(Evidence(context, raw, count, keep, suffix, total, *tokens))
        rows, totals = own, level.total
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
        keep = order.keep & (expected.mean(order.raw) > 0)
        keep = keep & convert(predicted) if n == 1 else keep
        own = Order(contexts, order.count, keep, rows[order.suffix], words, order.total)
        rows, weight = smooth(recipe, values, own, n == 1)
        if n == 1:
            tokens = rows[order.token_row]
            continue
        backed_off = contexts.where(order.token_context >= 0, weight[order.token_context], 1.0)
        tokens = contexts.where(order.token_row >= 0, rows[order.token_row], backed_off * tokens)
    return tokens
