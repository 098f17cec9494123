"""Tables from n-grams that are each a first word and a link to their suffix, as KenLM's are."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchkn.formats.kenlm.header import damaged
from torchkn.runtime.arrays import Array
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.assemble import Assembler, Keyed
from torchkn.tables.build import DuplicateKey
from torchkn.tables.table import Tables

_ROWS = 1 << 16


class Level(NamedTuple):
    """The n-grams of one order."""

    first: Array  # int32 [M]: the id of the first word
    suffix: Array  # [M] the row of the other words in the level below; for bigrams, their id
    values: Array  # float32 [M, 2]


def assemble(unigrams: Array, order: int, levels: Iterable[Level]) -> Tables[Array]:
    assembler, links = Assembler(unigrams, order), list[tuple[Array, Array]]()

    def key(block: Level) -> Keyed:
        ids, rows = np.empty((len(block.first), len(links) + 2), np.int32), block.suffix
        ids[:, 0] = block.first
        for column, (first, suffix) in enumerate(reversed(links), 1):
            ids[:, column], rows = first[rows], suffix[rows]
        ids[:, -1] = rows
        return assembler.key(ids, block.values)

    for level in levels:
        if np.isnan(level.values).any():
            raise damaged("a probability is not a number")
        starts = range(0, max(len(level.first), 1), _ROWS)
        blocks = (Level(*(each[at : at + _ROWS] for each in level)) for at in starts)
        try:
            assembler.add(ordered_map(key, blocks, thread_count()))
        except DuplicateKey:
            raise damaged("an n-gram is listed twice") from None
        links.append(level[:2])
    return assembler.tables
