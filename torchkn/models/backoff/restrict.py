"""A backoff model cut down to a lower order, to some of its words, or to its likely n-grams."""

from dataclasses import replace

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.estimate.batches import Source
from torchkn.estimate.corpus import listed_words
from torchkn.estimate.options import parse_order
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint, bits_of
from torchkn.models.backoff.shrink import quantised, without_bits
from torchkn.models.contract.kinds import portable, tables_for
from torchkn.runtime.arrays import Array
from torchkn.tables import prune
from torchkn.tables.table import Tables
from torchkn.text.encoder import Encoder
from torchkn.text.vocabulary import MARKERS, need_spellings, select_words, translate


def _remade(model: Checkpoint, encoder: Encoder, tables: Tables[Array], note: str) -> Checkpoint:
    """A quantised model stays quantised."""
    made = backoff_checkpoint(encoder, tables, without_bits(model.about) | {"cut_to": note})
    return made if (bits := bits_of(model)) is None else quantised(made, bits)


def with_order(model: Checkpoint, order: int) -> Checkpoint:
    tables = tables_for(model := portable(model), "cannot lower the order")
    if (wanted := parse_order(order)) is None or wanted > tables.order:
        raise TorchknError(f"the model has the order {tables.order}, which cannot grow")
    if wanted == tables.order:
        return model
    lower = prune.rebuilt(prune.listing(tables, wanted))
    return _remade(model, model.encoder, lower, "a lower order")


def without_low_probs(model: Checkpoint) -> Checkpoint:
    """A decoding graph may back off at any time, so it would never use the n-grams that go."""
    if not model.normalised:
        raise TorchknError("--low-probs is for a model that has probabilities")
    whole = prune.listing(tables_for(model := portable(model), "cannot prune"))
    kept = prune.rebuilt(prune.without_low_probs(whole))
    return _remade(model, model.encoder, kept, "no low probabilities")


def with_words(model: Checkpoint, words: Source, encoding: str | None = None) -> Checkpoint:
    """The markers and the unknown word always stay. The other words' probability is shared out:
    in proportion among the unigrams, and through the backoff in each longer context."""
    tables, encoder = tables_for(model := portable(model), "cannot drop words"), model.encoder
    if not encoder.over_words or not model.normalised:
        raise TorchknError("--words is for a model over words that has probabilities")
    need_spellings(encoder.vocab, "cannot drop words")
    listed = listed_words(words, encoding, encoder.normaliser)
    keep = translate(encoder.vocab, listed) >= 0
    keep[: len(MARKERS)] = True
    if not keep[len(MARKERS) :].any():
        raise TorchknError("the model has none of the listed words; check their case")
    if missing := int((translate(listed, encoder.vocab)[len(MARKERS) :] < 0).sum()):
        warn(f"{missing:,} listed words are not in the model, and are not added")
    logprobs, predicted = tables.unigrams[::2].copy(), encoder.predicted() & keep
    logprobs[predicted] -= np.log(np.exp(logprobs[predicted], dtype=np.float64).sum())
    whole = prune.listing(tables)._replace(unigrams=np.column_stack([logprobs, logprobs]))
    kept = prune.rebuilt(prune.normalised(prune.with_words(whole, keep)), keep)
    vocab, _ = select_words(encoder.vocab, keep)
    return _remade(model, replace(encoder, vocab=vocab), kept, "fewer words")
