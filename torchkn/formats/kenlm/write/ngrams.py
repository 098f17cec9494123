"""A model's n-grams as KenLM has them: a first word, a link to the rest, and log10 values."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torchkn.formats.kenlm.levels import Level
from torchkn.runtime.arrays import LN10, Array
from torchkn.tables.links import Linked, linked
from torchkn.tables.table import NEVER, Tables


class Renumbered:
    """A model's n-grams under KenLM's ids.

    Args:
        tables: The model.
        listed: The word of each of KenLM's ids. Those past the model's own are added markers.
        opening: The model's `<s>`, and the word that stands for it at the start of an n-gram.
        advance: Is told of the n-grams that have been taken.

    Attributes:
        unigrams: float32 [V, 2], by KenLM's ids.
        clipped: How many probabilities were above 1.
    """

    def __init__(
        self,
        tables: Tables[Array],
        listed: Array,
        opening: tuple[int, int],
        advance: Callable[[float], Any],
    ) -> None:
        self._tables, self._advance, self.clipped = tables, advance, 0
        self.counts = [len(listed), *(table.layout.count for table in tables.higher)]
        self._ids = np.argsort(listed).astype(np.int32)
        self._first = self._ids.copy()  # the first word of each n-gram of the order below
        values = np.zeros((len(listed), 2), np.float32)
        values[:, 0] = NEVER
        values[: tables.words] = tables.unigrams.reshape(-1, 2)
        bos, own = opening
        if own != bos:
            values[own, 1], values[bos, 1], self._first[bos] = values[bos, 1], 0, self._ids[own]
        values[own, 0] = 0
        self.unigrams = self._converted(values[listed])

    def _converted(self, natural: Array) -> Array:
        """Each probability has its sign bit, and a zero backoff has the opposite of torchkn's."""
        values = natural / np.float32(LN10)
        self.clipped += int(np.count_nonzero(values[:, 0] > 1e-6))
        values[:, 0] = -np.abs(values[:, 0].clip(None, 0))
        values.view(np.uint32)[:, 1] ^= (values[:, 1] == 0).astype(np.uint32) << 31
        return values

    def _blocks(self, n: int, blocks: Iterator[Linked]) -> Iterator[Level]:
        firsts = [self._first[:0]]
        for block in blocks:
            first = self._first.take(block.prefix)
            firsts += [first] * (n < len(self.counts))
            suffix = self._ids.take(block.suffix) if n == 2 else block.suffix
            yield Level(first, suffix, self._converted(block.values))
            self._advance(len(first))
        self._first = np.concatenate(firsts)

    def orders(self) -> Iterator[Iterator[Level]]:
        """For each order from 2 up, its blocks. Read each order to its end."""
        return (self._blocks(n, blocks) for n, blocks in enumerate(linked(self._tables), 2))
