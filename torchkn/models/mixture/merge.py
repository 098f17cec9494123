"""One backoff model that approximates a mixture, as SRILM's `ngram -mix-lm` makes it."""

from collections.abc import Sequence

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.models.contract.kinds import kind_named, linear_parts, portable, tables_for
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.sort import group_keys
from torchkn.runtime.progress import show_progress
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.links import Linked
from torchkn.tables.prune import Listing, chances, listing, normalised, rebuilt
from torchkn.tables.table import NEVER
from torchkn.text.vocabulary import Vocabulary, match_words


def last_logprobs(model: Checkpoint, ids: Array) -> Array:
    """[M, n] ids -> [M] log-probabilities of the last words, in a model that has a host kernel."""
    kernel, n = kind_named(model.kind).host_kernel(model), ids.shape[1]
    assert kernel is not None
    return kernel(ids.ravel(), np.arange(0, ids.size + 1, n), False)[0][n - 1 :: n]


class _Part:
    """One model's values for the n-grams of all the models, an order at a time."""

    def __init__(self, model: Checkpoint, vocab: Vocabulary) -> None:
        self.model, self.own = model, listing(tables_for(portable(model), "cannot merge"))
        self.inward = match_words(vocab, model.encoder.vocab)
        self.rows = self.outward = match_words(model.encoder.vocab, vocab)  # of its own n-grams
        self.values = np.full((len(vocab), 2), [-np.inf, 0], np.float32)
        self.values[self.rows] = self.own.unigrams

    def advance(self, union: Listing, rows: Array) -> None:
        """Go on to the union's last order, in which this model's n-grams have these rows."""
        below, (prefix, word, suffix, _) = self.values, union.orders[-1]
        self.rows, self.values = rows, np.zeros((len(word), 2), np.float32)
        self.values[:, 0] = below[:, 1].take(prefix) + below[:, 0].take(suffix)
        if self.own.orders:  # a pair of float32 moves faster as one number
            self.values.view(np.int64)[rows, 0] = self.own.orders.pop(0).values.view(np.int64)[:, 0]
            union.kept[-1][rows[self.own.kept.pop(0)]] = True
        unk = self.model.encoder.vocab.unk_id or 0
        if union.unit == 1 and self.inward.min() < 0 and self.own.unigrams[unk, 1:].view(np.int32):
            ids = np.arange(len(self.inward))[:, None]
            for order in union.orders:
                ids = np.column_stack([ids.take(order.prefix, 0), order.word])
            strange = ((ids := self.inward.take(ids)) < 0).any(1) & (ids[:, -1] >= 0)
            ids = np.where(ids[strange] < 0, unk, ids[strange])
            self.values[strange, 0] = last_logprobs(self.model, ids)


def union_of(
    models: Sequence[Checkpoint], weights: Array, vocab: Vocabulary, unit: float = 1.0
) -> Listing:
    """Every model's n-grams, each with the mixture's probability, but no backoffs. A model gives
    nothing to a word that it lacks. In a context that is `<unk>`, except with SRILM's `unit`."""
    parts, size = [_Part(model, vocab) for model in models], len(vocab)

    def mixed(previous: Array | int) -> Array:
        shares = zip(parts, weights[previous if len(weights) > 1 else -1].T, strict=True)
        total = sum(chances(part.values[:, 0], unit) * share for part, share in shares)
        logprob = np.log(np.maximum(total, np.exp(NEVER))) / unit
        return logprob.astype(np.float32).repeat(2).reshape(-1, 2)

    union, last = Listing(mixed(-1), [], [], unit), np.arange(size)
    while going := [(part, part.own.orders[0]) for part in parts if part.own.orders]:
        show_progress(f"merging {len(union.orders) + 2}-grams")
        keys = [p.rows.take(o.prefix) * np.int64(size) + p.outward.take(o.word) for p, o in going]
        groups = group_keys(np.concatenate(keys))
        suffix = np.concatenate([p.rows.take(o.suffix) for p, o in going]).take(groups.rows)
        prefix, word = np.divmod(groups.keys, size)
        union.orders.append(Linked(prefix, word, suffix, word))
        union.kept.append(np.zeros(len(word), np.bool_))
        rows = iter(np.split(groups.inverse, np.cumsum(list(map(len, keys)))))
        tasks = [(part, next(rows) if part.own.orders else word[:0]) for part in parts]
        list(ordered_map(lambda task: task[0].advance(union, task[1]), tasks, thread_count()))
        union.orders[-1], last = Linked(prefix, word, suffix, mixed(last.take(prefix))), word
    return union


def merged(mixture: Checkpoint) -> Checkpoint:
    if mixture.body.get("cache"):
        raise TorchknError("a cache changes with the text, so it cannot be merged into one model")
    union = union_of(*linear_parts(mixture, "cannot merge"), mixture.encoder.vocab)
    union.unigrams[~mixture.encoder.predicted(), 0] = NEVER
    tables = rebuilt(normalised(union._replace(kept=[np.ones_like(mask) for mask in union.kept])))
    about = mixture.about | {"smoothing": "merged mixture"}
    return backoff_checkpoint(mixture.encoder, tables, about)
