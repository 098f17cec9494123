"""Which counts SRILM smooths, and which n-grams it lists."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from torchkn.estimate.counts import Level, each_row, with_continuations
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.shuffle import bincount, take
from torchkn.runtime.columns.workspace import Workspace
from torchkn.text.vocabulary import UNK


def cut_off(
    space: Workspace, levels: Sequence[Level], recipes: Sequence[Recipe], predicted: Array
) -> list[Level]:
    """The levels, with the counts to smooth and the n-grams to list. Each has its own recipe.

    The thresholds apply to Kneser-Ney's counts, so a context may fall below its own. It is listed
    all the same, and so are its suffixes. If `<unk>` is not `predicted`, it is in no context.
    """
    rows, event = partial(each_row, space), Column.of(predicted)
    opening, known = event, Column.of((np.arange(len(predicted)) != UNK) | predicted[UNK])
    found = []
    for n, (level, recipe) in enumerate(zip(levels, recipes, strict=True), 1):
        opening = take(space, opening, level.prefix) if n > 1 else opening
        count = level.count
        if recipe.method.continuation and n < len(levels):
            count = with_continuations(space, levels[n - 1 : n + 1])[0].used
            count = rows(np.where, opening, count, level.count)
        count = rows(np.multiply, count, take(space, event, level.word))
        keep = rows(partial(np.less, recipe.prune[0]), count)
        if n > 1 and levels[0].count[:1].read()[0] * (not predicted[UNK]):
            keep = rows(np.logical_and, keep, known := take(space, known, level.prefix))
            known = rows(np.logical_and, known, rows(partial(np.not_equal, UNK), level.word))
        found.append(replace(level, adjusted=count, keep=keep, total=None))
    contexts = None
    for n in range(len(found) - 1, 1, -1):
        above, level, kind = found[n], found[n - 1], np.dtype(np.int64)
        own = bincount(space, above.prefix, len(level), kind, above.keep)
        shorter = contexts and bincount(space, above.suffix, len(level), kind, contexts)
        contexts = rows(np.logical_or, own, shorter or own)
        found[n - 1] = replace(level, keep=rows(np.logical_or, level.keep or own, contexts))
    return found
