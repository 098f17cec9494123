"""A corpus's n-gram counts, for their own sake."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from torchkn._options import TextOptions
from torchkn.errors import TorchknError
from torchkn.estimate.batches import Source
from torchkn.estimate.counted import count_corpus, spell
from torchkn.estimate.counts import Level
from torchkn.estimate.options import Options
from torchkn.models.backoff.update import advising
from torchkn.models.trainer import read_inputs, workspace_for
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.progress import progress_line
from torchkn.text.encoder import Encoder

COUNTING_OPTIONS = {each.name for each in fields(TextOptions)}
COUNTING_OPTIONS |= {"memory", "temp_dir", "threads", "workers", "scheduler"}


class Found(NamedTuple):
    space: Workspace
    encoder: Encoder
    levels: list[Level]

    def rows(self, n: int, rows: slice) -> tuple[Array, Array]:
        """(int32 [M, n] ids, int64 counts) of those among some rows of order `n` that occur."""
        counts = self.levels[n - 1].count[rows].read().astype(np.int64)
        ids = spell(self.levels[:n], rows)
        return (ids.copy(), counts) if counts.all() else (ids[counts > 0], counts[counts > 0])

    def spans(self, n: int, size: int) -> list[slice]:
        return [slice(at, at + size) for at in range(0, len(self.levels[n - 1]), size)]

    def commonest(self, n: int, most: int) -> tuple[Array, Array]:
        """As `rows`, for the most frequent n-grams. Among equal counts, lower ids come first."""
        ids, counts = self.rows(n, slice(0))
        for span in self.spans(n, self.space.block):
            if len(counts) < most or self.levels[n - 1].count[span].read().max() > counts[-1]:
                more, own = self.rows(n, span)
                ids, counts = np.concatenate([ids, more]), np.concatenate([counts, own])
                order = np.argsort(-counts, kind="stable")[:most]
                ids, counts = ids[order], counts[order]
        return ids, counts


@contextmanager
def counting(source: Source, options: Options) -> Iterator[Found]:
    """The counts, in which `<s>` occurs once for each sentence, as it does in SRILM's."""
    if options.finite_order is None:
        raise TorchknError("counts need a limit; give --order a number")
    with progress_line(), workspace_for(options) as space, advising(options):
        options, corpus, _, _ = read_inputs(space, source, options)
        first, *higher = count_corpus(space, corpus, options.finite_order or 1).levels
        vocab, unigrams, total = corpus.encoder.vocab, first.count.read().copy(), first.total
        sentences = unigrams[vocab.eos_id] if total is None else total.read()[vocab.bos_id]
        unigrams[vocab.bos_id] = sentences
        yield Found(space, corpus.encoder, [replace(first, count=Column.of(unigrams)), *higher])
