"""Checking that counts are those of whole sentences, and filling in those that follow from others.

In such counts, an n-gram occurs as often as its extensions to the right do together, unless it
ends in `</s>`. The same holds to the left, unless it starts with `<s>`. Cut-offs break both.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from torchkn.estimate.counts import Level, count_where, each_row
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.shuffle import bincount, take
from torchkn.runtime.columns.workspace import Workspace
from torchkn.text.vocabulary import Vocabulary

_WIDE = np.dtype(np.int64)


def sums_by(space: Workspace, rows: Column, counts: Column, size: int) -> Column:
    return bincount(space, rows, size, _WIDE, counts)


def _largest(*counts: Array) -> Array:
    return np.maximum.reduce(counts, dtype=np.int64)


def differs(spared: Array, count: Array, other: Array, slack: float = 0) -> Array:
    return (abs(count - other) > slack * count) & ~spared


def fill_in(
    space: Workspace, levels: Sequence[Level], vocab: Vocabulary
) -> tuple[list[Level], bool]:
    """(levels in which each count is at least what its extensions imply, whether they balance).

    If they do not, each level gets its `total`. Either way `<s>` ends with a count of 0, unless
    it also ends sentences.
    """
    opens = [each_row(space, partial(np.equal, vocab.bos_id), levels[0].word)]
    for level in levels[1:-1]:
        opens.append(take(space, opens[-1], level.prefix))
    found, faults = [levels[-1]], 0
    for level, opening in zip(levels[-2::-1], opens[::-1], strict=False):
        above = found[0]
        left, right = (
            sums_by(space, r, above.count, len(level)) for r in (above.suffix, above.prefix)
        )
        count = each_row(space, _largest, level.count, left, right)
        closing = each_row(space, partial(np.equal, vocab.eos_id), level.word)
        faults += count_where(space, differs, opening, count, left)
        faults += count_where(space, differs, closing, count, right)
        found.insert(0, replace(level, count=count))
    if faults:
        found = [replace(level, total=level.count) for level in found]
    unigrams = found[0].count.read().copy()
    unigrams[vocab.bos_id] *= vocab.bos_id == vocab.eos_id
    return [replace(found[0], count=Column.of(unigrams)), *found[1:]], not faults
