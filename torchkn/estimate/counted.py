"""From a corpus of any make-up to its counts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.estimate import expected
from torchkn.estimate.balance import fill_in
from torchkn.estimate.corpus import Corpus
from torchkn.estimate.counts import Level, Source, count_ngrams, count_where, each_row
from torchkn.estimate.recover import recover_counts
from torchkn.estimate.sources import ListSource, TableSource, TextSource
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.workspace import Workspace


class Counted(NamedTuple):
    levels: list[Level]
    balanced: bool  # they are the counts of whole sentences, with nothing cut off
    discounts: Sequence[tuple[Array, Array]] = ()  # those of an earlier model, as in `Recovered`

    @property
    def tokens(self) -> int:
        return round(expected.mean(expected.opened(self.levels[0].count.read())).sum())


def _fractional(weights: Array) -> Array:
    return weights != np.floor(weights)


def count_corpus(space: Workspace, corpus: Corpus, order: int, distinct: int = 0) -> Counted:
    """Fractional weights give distributions that tell the counts up to `distinct` apart."""
    vocab, earlier, weights = corpus.encoder.vocab, corpus.earlier, corpus.weights
    sources: list[Source] = [ListSource(n, *own) for n, own in corpus.listed.items()]
    counted = max(order, *corpus.listed, 0 if earlier is None else earlier.tables.order)
    if (longest := max(corpus.listed, default=order)) < order:
        if earlier is not None or len(corpus.stream) > 1:
            raise TorchknError(f"the counts end at {longest}-grams, so give -o {longest}")
        warn(f"the counts end at {longest}-grams, so the model has that order")
        counted = order = longest
    if earlier is not None and counted > earlier.tables.order:
        raise TorchknError(
            f"the model to update has the order {earlier.tables.order}, which cannot grow"
        )
    distribution = None
    if weights is not None and count_where(space, _fractional, weights):
        if not distinct:
            raise TorchknError("fractional weights give no whole counts; train on the text itself")
        if corpus.listed:
            raise TorchknError("fractional weights cannot be added to --counts; mix two models")
        distribution = expected.dtype_for(distinct)
    text = TextSource(corpus.stream, vocab, weights, distribution)
    if earlier is None:
        levels = list(count_ngrams(space, [*sources, text], len(vocab), counted))
    else:
        table = TableSource(earlier.tables)
        levels = list(count_ngrams(space, [*sources, table, text], len(vocab), counted))
        counts, discounts = recover_counts(space, levels, table.stored, earlier, vocab)
        del table
        if corpus.listed:
            levels, balanced = fill_in(space, levels, vocab)
            if not balanced:
                raise TorchknError("counts with cut-offs cannot update a model; mix two models")
        plus = np.add if distribution is None else expected.plus
        pairs = zip(levels[:order], counts, strict=False)
        levels = [replace(a, count=each_row(space, plus, a.count, b)) for a, b in pairs]
        return Counted(levels, True, discounts)
    levels, balanced = fill_in(space, levels, vocab) if corpus.listed else (levels, True)
    return Counted(levels[:order], balanced)


def spell(levels: list[Level], rows: slice) -> Array:
    """int32 [M, n]: the ids of some rows of the last of these levels."""
    word = levels[-1].word[rows].read()[:, None]
    if len(levels) == 1 or not len(word):
        return word.repeat(len(levels), 1)
    prefix = levels[-1].prefix[rows].read()
    contexts = spell(levels[:-1], slice(int(prefix[0]), int(prefix[-1]) + 1))
    return np.hstack([contexts.take(prefix - prefix[0], 0), word])
