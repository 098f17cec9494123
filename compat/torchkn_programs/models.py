"""ARPA files as SRILM reads, changes and writes them.

The tables here hold log10, and not natural logs, so that every number is rounded as SRILM's is.
A word that is in the vocabulary, but has no 1-gram, has -inf.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from torchkn.estimate.smoothing.method import SRILM_NOTHING
from torchkn.formats.arpa.read import BLOCK_BYTES, Reader, read_sections
from torchkn.formats.arpa.write import ArpaWriter, Rows
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint, backoff_tables
from torchkn.runtime.arrays import LN10, Array
from torchkn.runtime.columns.sort import sort_keys
from torchkn.runtime.threads import thread_count
from torchkn.tables import prune
from torchkn.tables.assemble import Assembler
from torchkn.tables.links import Linked
from torchkn.tables.table import Tables, mark_contexts
from torchkn.text.encoder import Encoder
from torchkn.text.lexicon import Lexicon
from torchkn.text.reader import Block, display_name, read_blocks
from torchkn.text.vocabulary import UNK, as_lines, select_words
from torchkn_programs.flags import Given
from torchkn_programs.text import encoder_of, events, first_words, ids_in

NEVER = -99.0  # stands for the log of 0
ZERO = -80  # anything below this is a NEVER, perhaps with some backoffs added


class Model:
    """A model as tables, for scoring, or as plain arrays, for all else, made when needed."""

    def __init__(self, encoder: Encoder, held: Tables[Array] | prune.Listing) -> None:
        self.encoder = encoder
        vars(self)["tables" if isinstance(held, Tables) else "ngrams"] = held

    @cached_property
    def tables(self) -> Tables[Array]:
        return prune.rebuilt(self.ngrams)

    @cached_property
    def ngrams(self) -> prune.Listing:
        return prune.listing(self.tables)._replace(unit=LN10)

    @property
    def checkpoint(self) -> Checkpoint:
        return backoff_checkpoint(self.encoder, self.tables, {})


class _Reader(Reader):
    """Takes each word as it is spelled, and gives exactly `order` orders."""

    def __init__(self, lexicon: Lexicon, order: int, name: str, counts: list[int]) -> None:
        super().__init__(name, counts + [0] * (order - len(counts)))
        self.lexicon, self.order, self.renumber, self.log10 = lexicon, order, None, True

    def unigrams(self, blocks: Iterator[Block], heading: int) -> None:
        ids, values, _ = self.unigram_rows(self.lexicon, blocks, heading)
        self.vocab = encoder_of(self.lexicon).vocab
        table = np.tile(np.float32([-np.inf, 0]), (len(self.vocab), 1))
        table[ids] = values.clip(NEVER, None)
        self.assembler = Assembler(table, self.order)

    def higher(self, n: int, blocks: Iterator[Block], heading: int) -> None:
        if n <= self.order:
            super().higher(n, blocks, heading)


def _read(path: str, order: int, lexicon: Lexicon) -> Model:
    with closing(read_blocks(path, size=BLOCK_BYTES, raw=True)) as blocks:
        read = read_sections(display_name(path), blocks, partial(_Reader, lexicon, order))
    return Model(read.encoder, backoff_tables(read))


def _renamed(model: prune.Listing, spelled: bytes, ids: Array, size: int) -> prune.Listing:
    """With other ids for its words. Of n-grams that become one, the last in a sorted file stays."""
    unigrams = np.tile(np.float32([-np.inf, 0]), (size, 1))
    ordered = np.argsort(np.array(spelled.split(b"\n")[:-1], object))
    listed, alphabet = ordered[model.unigrams[ordered, 0] > -np.inf], np.argsort(ordered)
    unigrams[ids[listed]] = model.unigrams[listed]
    found, rows, rank = prune.Listing(unigrams, [], [], LN10), ids, alphabet
    for (prefix, word, suffix, values), own in zip(model.orders, model.kept, strict=True):
        place = np.lexsort((alphabet[word], rank[prefix], own))
        keys = rows[prefix].astype(np.int64) * size + ids[word]
        different, new = np.unique(keys, return_inverse=True)
        last, rank = np.zeros(len(different), np.intp), np.argsort(place)
        last[new[place]] = place
        found.orders.append(Linked(*np.divmod(different, size), rows[suffix[last]], values[last]))
        found.kept.append(own[last])
        rows = new
    return found


def read_model(path: str, given: Given, lexicon: Lexicon) -> Model:
    """A model over the words of the lexicon, to which it adds its own."""
    if not given["tolower"]:
        return _read(path, given["order"], lexicon)
    model = _read(path, given["order"], first_words(given, b""))
    ids = ids_in(lexicon, (spelled := as_lines(model.encoder.vocab)).lower())
    same = np.array_equal(ids, np.arange(lexicon.count))
    return Model(
        encoder_of(lexicon),
        model.tables
        if same
        else prune.rebuilt(_renamed(model.ngrams, spelled, ids, lexicon.count)),
    )


def restricted(model: Model, listed: Array, vocab: Array) -> Model:
    """The n-grams of the `listed` words, with their old backoffs, over the words of `vocab`.

    Both are [V] masks, and the second includes the first.
    """
    ngrams, words = (
        prune.with_words(model.ngrams, listed),
        select_words(model.encoder.vocab, vocab)[0],
    )
    unigrams = np.where(listed[:, None], ngrams.unigrams, np.float32([-np.inf, 0]))
    return Model(
        replace(model.encoder, vocab=words),
        prune.rebuilt(ngrams._replace(unigrams=unigrams), vocab),
    )


def with_whole_unigrams(encoder: Encoder, ngrams: prune.Listing, given: Given) -> prune.Listing:
    """What the 1-grams lack of 1 goes to the words that have nothing, or else evenly to all."""
    unigrams, takers = ngrams.unigrams.copy(), events(encoder, given)
    chance = prune.chances(unigrams[:, 0], LN10)
    if (left := 1 - chance.sum()) > -SRILM_NOTHING:
        if (empty := takers & (unigrams[:, 0] < ZERO)).any():
            takers = empty
        share = left / takers.sum() if left >= SRILM_NOTHING else 0
        unigrams[takers, 0] = np.log10((chance[takers] + share).clip(10**NEVER))
    return ngrams._replace(unigrams=unigrams)


def normalised(encoder: Encoder, ngrams: prune.Listing, given: Given) -> Model:
    return Model(encoder, prune.normalised(with_whole_unigrams(encoder, ngrams, given)))


def with_contexts(model: prune.Listing) -> prune.Listing:
    """Also keep the context of every kept n-gram and, as SRILM does, every suffix of a context."""
    kept = list(model.kept)
    contexts = np.zeros(len(kept[-1]) if kept else 0, np.bool_)
    for k in range(len(kept) - 1, 0, -1):
        order, above, contexts = model.orders[k], contexts, np.zeros_like(kept[k - 1])
        contexts[order.prefix[kept[k]]] = contexts[order.suffix[above]] = True
        kept[k - 1] = kept[k - 1] | contexts
    return model._replace(kept=kept)


def pruned(model: Model, given: Given) -> Model:
    """As -prune and -minprune ask."""
    vocab = model.encoder.vocab
    ngrams, rises = prune.worth(model.tables, vocab.bos_id, vocab.eos_id, LN10)
    kept = [
        rise >= (given["prune"] if n >= given["minprune"] else 0) for n, rise in enumerate(rises, 2)
    ]
    return normalised(model.encoder, with_contexts(ngrams._replace(kept=kept)), given)


def _shown(logprob: Array, backoff: Array | None) -> tuple[Array, Array | None]:
    """What is no context has a backoff of +0.0, for which SRILM writes nothing."""
    if backoff is not None:
        backoff = np.where(backoff.view(np.int32) == 0, np.float32(np.nan), backoff.clip(NEVER))
    return logprob.clip(NEVER), backoff


class Writer(ArpaWriter):
    """`listed` is a [V] mask of the words that have 1-grams."""

    srilm = True

    def __init__(self, path: str, encoder: Encoder, listed: Array) -> None:
        super().__init__(path, encoder, {}, False)
        self.listed = listed

    def unigrams(self, given: Array, backoffs: bool) -> None:
        super().unigrams(np.column_stack(_shown(*given.T)), backoffs)

    def _format(self, task: Callable[[], Rows]) -> tuple[Array, int]:
        ids, *values = task()
        return super()._format(lambda: (ids, *_shown(*values)))


def write_model(path: str, model: Model, given: Given) -> None:
    """Straight from the plain arrays, which spares building tables."""
    unigrams, orders, kept, _ = model.ngrams
    marked = []  # for each order but the last, the mask of the contexts
    for values, order, own in zip(
        [unigrams, *(each.values for each in orders)], orders, kept, strict=False
    ):
        marked.append(np.zeros(len(values), np.bool_))
        marked[-1][order.prefix[own]] = True

    def block(n: int, rows: Array) -> Rows:
        values, ids = orders[n - 2].values.take(rows, 0), np.empty((len(rows), n), np.int32)
        backoff = (
            mark_contexts(values[:, 1], marked[n - 1].take(rows)) if n <= len(orders) else None
        )
        for k in range(n - 1, 0, -1):
            ids[:, k], rows = orders[k - 1].word.take(rows), orders[k - 1].prefix.take(rows)
        ids[:, 0] = rows
        return ids, values[:, 0], backoff

    listed, contexts = (
        unigrams[:, 0] > -np.inf,
        marked[0] if marked else np.zeros(len(unigrams), bool),
    )
    used = contexts[UNK] or any(
        own[o.word == UNK].any() for o, own in zip(orders[:1], kept, strict=False)
    )
    listed[UNK] &= given["unk"] or unigrams[UNK, 0] > ZERO or used
    writer, rank = Writer(path, model.encoder, listed), np.arange(len(unigrams))
    with writer.open(list(map(np.count_nonzero, kept))):
        writer.unigrams(
            np.column_stack([unigrams[:, 0], mark_contexts(unigrams[:, 1], contexts)]), bool(orders)
        )
        for n, (order, own) in enumerate(zip(orders, kept, strict=True), 2):
            rows, size = np.flatnonzero(own), writer.task_rows(n)
            keys = rank.take(order.prefix.take(rows)) * len(unigrams) + order.word.take(rows)
            rows = rows if (keys[:-1] < keys[1:]).all() else rows.take(sort_keys(keys)[1])
            rank = np.zeros(len(own), np.int64)
            rank[rows] = np.arange(len(rows))
            tasks = (partial(block, n, rows[at : at + size]) for at in range(0, len(rows), size))
            writer.higher(n, tasks, thread_count(), lambda _: None)
