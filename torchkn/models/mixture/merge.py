"""One backoff model that approximates a mixture, as SRILM's `ngram -mix-lm` makes it."""

from functools import partial

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.models.contract.kinds import kind_named, linear_parts, portable, tables_for
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import show_progress
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.assemble import Assembler, Keyed
from torchkn.tables.entries import Entries, scan, slots_of, words_of
from torchkn.tables.table import NEVER
from torchkn.text.vocabulary import match_words


def last_logprobs(model: Checkpoint, ids: Array) -> Array:
    """[M, n] ids -> [M] log-probabilities of the last words, in a model that has a host kernel."""
    kernel, n = kind_named(model.kind).host_kernel(model), ids.shape[1]
    assert kernel is not None
    return kernel(ids.ravel(), np.arange(0, ids.size + 1, n), False)[0][n - 1 :: n]


def merged(mixture: Checkpoint) -> Checkpoint:
    """Every model's n-grams, each with the mixture's probability, and new backoffs."""
    if mixture.body.get("cache"):
        raise TorchknError("a cache changes with the text, so it cannot be merged into one model")
    models, weights = linear_parts(mixture, "cannot merge")
    parts = [tables_for(portable(each), "cannot merge") for each in models]
    vocab, order = mixture.encoder.vocab, max(part.order for part in parts)
    inward = [match_words(vocab, each.encoder.vocab) for each in models]
    outward = [match_words(each.encoder.vocab, vocab) for each in models]

    def values(ids: Array) -> Array:
        """A model gives nothing to a word that it lacks, and reads it as <unk> in a context."""
        previous = ids[:, -2] if len(weights) > 1 and ids.shape[1] > 1 else -1
        total, found = np.zeros(len(ids)), np.zeros((len(ids), 2), np.float32)
        for model, known, weight in zip(models, inward, weights[previous].T, strict=True):
            own = known.take(ids)
            logprob = last_logprobs(model, np.where(own < 0, model.encoder.vocab.unk_id or 0, own))
            total += np.exp(logprob, dtype=np.float64) * weight * (own[:, -1] >= 0)
        found[:, 0] = np.log(total.clip(np.exp(NEVER), None))
        return found

    def new_ngrams(n: int, task: tuple[int, Entries]) -> Keyed:
        k, block = task
        ids = outward[k].take(words_of(parts[k], n, block))
        for earlier, known in zip(parts[:k], inward, strict=False):
            if earlier.order >= n:
                own = known.take(ids)
                ids = ids[(own < 0).any(1) | (slots_of(earlier, own.clip(0, None)) < 0)]
        return assembler.key(ids, values(ids))

    unigrams = values(np.arange(len(vocab), dtype=np.int32)[:, None])
    unigrams[~mixture.encoder.predicted(), 0] = NEVER
    assembler = Assembler(unigrams, order, normalise=True)
    for n in range(2, order + 1):
        show_progress(f"merging {n}-grams")
        tasks = ((k, b) for k, part in enumerate(parts) if part.order >= n for b in scan(part, n))
        assembler.add(ordered_map(partial(new_ngrams, n), tasks, thread_count()))
    about = mixture.about | {"smoothing": "merged mixture"}
    return backoff_checkpoint(mixture.encoder, assembler.tables, about)
