"""Making a mixture: its vocabulary, its weights, and one merged model that approximates it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import torch

from torchkn.errors import TorchknError, warn
from torchkn.estimate.batches import Source, read_held_out
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.models.contract.core import Core
from torchkn.models.contract.kinds import portable, tables_for
from torchkn.models.mixture import components
from torchkn.models.mixture.core import CACHE_LIMIT, MixtureCore, own_ids
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import show_progress
from torchkn.tables.assemble import Assembler, Keyed
from torchkn.tables.entries import scan, slots_of, words_of
from torchkn.tables.table import NEVER, Tables
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import Normaliser
from torchkn.text.packed import Packed
from torchkn.text.vocabulary import need_spellings, translate, vocabulary_of

_STEPS = 300
_TOLERANCE = 1e-5
_CLASS_PRIOR, _WORD_PRIOR = 10.0, 30.0  # tokens' worth of belief in the coarser weights
_RATIO_CLASSES = 8


def _joint_normaliser(normalisers: Sequence[Normaliser]) -> Normaliser:
    recipes = {each.recipe for each in normalisers} - {None}
    if len(recipes) > 1:
        raise TorchknError(
            "the models were trained with different recipes, so they cannot be mixed"
        )
    if len({replace(each, nfc=False) for each in normalisers}) > 1:
        warn(
            "the models differ in --lowercase, --strip-punctuation, --characters or --recipe; "
            "the mixture applies them to all"
        )
    return Normaliser(
        any(each.lowercase for each in normalisers),
        any(each.strip_punctuation for each in normalisers),
        any(each.nfc for each in normalisers),
        any(each.characters for each in normalisers),
        next(iter(recipes), None),
    )


def _joint_encoder(encoders: Sequence[Encoder]) -> Encoder:
    normaliser = _joint_normaliser([each.normaliser for each in encoders])
    first, closed = encoders[0], all(each.closed for each in encoders)
    same_tokenizer = all(each.subwords == first.subwords for each in encoders)
    if same_tokenizer and all(each.vocab == first.vocab for each in encoders):
        return replace(first, normaliser=normaliser, closed=closed)
    attached = same_tokenizer and all(
        each.token_ids is not None and each.spelled == first.spelled for each in encoders
    )
    if not all(
        (replace(each, subwords=None) if attached else each).over_words for each in encoders
    ):
        raise TorchknError("models over a tokenizer's ids mix only with models over the same ids")
    for each in encoders:
        need_spellings(each.vocab, "cannot mix")
    vocab = vocabulary_of(dict.fromkeys(chain.from_iterable(each.vocab for each in encoders)))
    if not attached:
        return Encoder(vocab, normaliser, closed)
    # <unk> has the lowest id, so a token is known if any model knows it.
    token_ids = np.max([translate(each.vocab, vocab)[each.token_ids] for each in encoders], 0)
    return Encoder(vocab, normaliser, closed, first.subwords, token_ids, first.spelled)


def _em(p: Array, used: Array, group: Array, prior: Array, strength: float) -> Array:
    """[G, K] weights for groups of tokens, drawn toward `prior`.

    `p` is [T, K] probabilities. `used` is 0 where a component takes no part, as an empty cache.
    """
    weights = prior
    for _ in range(_STEPS):
        own = weights[group]
        share = own * p / (own * p).sum(1, keepdims=True).clip(1e-300, None)
        share += own * (1 - used) / (own * used).sum(1, keepdims=True)  # draws that were refused
        counts = np.stack([np.bincount(group, column, len(prior)) for column in share.T], 1)
        believed = counts + strength * prior
        before, weights = weights, believed / believed.sum(1, keepdims=True)
        if np.abs(weights - before).max() < _TOLERANCE:
            break
    return weights


def _word_classes(mixture: MixtureCore) -> Array:
    """[V + 1]: by the model in which a word is likeliest, and by how far. The last is no word."""
    ids = torch.arange(len(mixture.vocab))
    scores = mixture.components(ids, torch.arange(len(ids) + 1), False, False)[0]
    unigrams = scores[:, : len(mixture.parts)].clamp(min=NEVER).numpy()
    ranked = np.sort(unigrams, 1)
    lead = ranked[:, -1] - ranked[:, max(ranked.shape[1] - 2, 0)]
    classes = (
        2 + unigrams.argmax(1) * _RATIO_CLASSES + lead.clip(0, _RATIO_CLASSES - 1).astype(np.int64)
    )
    classes[mixture.vocab.bos_id] = 1
    return np.append(classes, 0)


def _fit(mixture: MixtureCore, text: Packed, by_context: bool) -> tuple[Array, Array]:
    """([K] constant weights, the table of weights)."""
    show_progress("fitting the weights")
    ids, offsets = map(torch.from_numpy, text[:2])
    scores, _, previous, empty = mixture.components(ids, offsets, True, True)
    p = (scores - scores.amax(1, True).clamp(min=-1e30)).double().exp().numpy()
    used = np.ones_like(p)
    if empty is not None:
        used[:, -1] = ~empty.numpy()
    even = np.full((1, p.shape[1]), 1 / p.shape[1])
    constant = _em(p, used, np.zeros(len(p), np.intp), even, 1e-3)
    if not by_context:
        return constant[0], constant
    classes, words = _word_classes(mixture), previous.numpy()
    coarse = _em(p, used, classes[words], constant.repeat(classes.max() + 1, 0), _CLASS_PRIOR)
    table = coarse[classes]
    seen, group = np.unique(words, return_inverse=True)
    table[seen] = _em(p, used, group, table[seen], _WORD_PRIOR)
    return constant[0], table


def _on_cpu(mixture: Checkpoint) -> MixtureCore:
    return MixtureCore(mixture, torch.device("cpu"), components(mixture))


def make_mixture(
    models: Sequence[Checkpoint],
    weights: Sequence[float] | None,
    valid: Source | None,
    by_context: bool,
    cache: int,
    encoding: str | None,
) -> Checkpoint:
    size = len(models) + (cache > 0)
    if not 0 <= cache <= CACHE_LIMIT:
        raise TorchknError(f"--cache must be from 1 to {CACHE_LIMIT:,} tokens")
    if not models or size < 2:
        raise TorchknError("mixing needs two models, or one and --cache")
    if (weights is None) == (valid is None) or (by_context and valid is None):
        raise TorchknError(
            "give either --weights, or --valid to fit them on (--by-context needs it)"
        )
    given = np.array([1.0] * size if weights is None else weights, np.float64)
    if (
        given.shape != (size,)
        or not (np.isfinite(given) & (given >= 0)).all()
        or not given[: len(models)].any()
    ):
        raise TorchknError(
            f"--weights needs {size} numbers of 0 or more{', the last for the cache' * (cache > 0)}"
        )
    if any(model.body.get("cache") for model in models):
        raise TorchknError("a mixture with a cache cannot be mixed again; add --cache last")
    if any(not model.normalised for model in models):
        raise TorchknError("stupid backoff gives scores, not probabilities, so it cannot be mixed")
    flat = [model.flatten(f"model{i}.") for i, model in enumerate(models)]
    encoder = _joint_encoder([model.encoder for model in models])

    def build(constant: Array, table: Array) -> Checkpoint:
        tensors = {name: tensor for _, own in flat for name, tensor in own.items()}
        body = {"models": [settings for settings, _ in flat], "cache": cache}
        about = {
            "smoothing": "mixture",
            "weights": constant.round(6).tolist(),
            "by_context": by_context,
        }
        tensors["weights"] = table.astype(np.float32)
        return Checkpoint("mixture", encoder, body, tensors, about)

    mixture = build(given / given.sum(), given[None] / given.sum())
    if valid is None:
        return mixture
    return build(*_fit(_on_cpu(mixture), read_held_out(encoder, valid, encoding), by_context))


def _leaves(core: Core) -> list[Core]:
    """The models of a mixture, and of the mixtures in it."""
    return [leaf for part in core.parts for leaf in _leaves(part)] or [core]


def merge(checkpoint: Checkpoint) -> Checkpoint:
    """Every model's n-grams, each with the mixture's probability, and new backoffs."""
    mixture = _on_cpu(checkpoint)
    if mixture.lookback:
        raise TorchknError("a cache changes with the text, so it cannot be merged into one model")
    leaves = _leaves(mixture)
    parts = [tables_for(portable(part.checkpoint), "cannot merge") for part in leaves]
    vocab, order = mixture.vocab, max(part.order for part in parts)
    outward = [
        np.arange(len(vocab), dtype=np.int32)
        if part.vocab == vocab
        else translate(part.vocab, vocab)
        for part in leaves
    ]

    inwards = [own_ids(vocab, part.vocab) for part in leaves]

    def values(ids: Array) -> Array:
        logprob = mixture.score_rows(torch.from_numpy(ids), False)[:, -1].clamp(min=NEVER).numpy()
        return np.column_stack([logprob, np.zeros_like(logprob)])

    def listed(tables: Tables[Array], ids: Array) -> Array:
        if tables.order < ids.shape[1]:
            return np.zeros(len(ids), np.bool_)
        slots = slots_of(tables, ids.clip(0, None))
        return (ids >= 0).all(1) & (slots >= 0)

    def new_ngrams(k: int, n: int) -> list[Keyed]:
        found = []
        for block in scan(parts[k], n):
            ids = outward[k][words_of(parts[k], n, block)]
            for earlier, inward in zip(parts[:k], inwards, strict=False):
                ids = ids[~listed(earlier, inward[ids])]
            found.append(assembler.key(ids, values(ids)))
        return found

    unigrams = values(np.arange(len(vocab), dtype=np.int32)[:, None])
    unigrams[~mixture.encoder.predicted(), 0] = NEVER
    assembler = Assembler(unigrams, order, normalise=True)
    for n in range(2, order + 1):
        show_progress(f"merging {n}-grams")
        assembler.add(
            chain.from_iterable(new_ngrams(k, n) for k, part in enumerate(parts) if part.order >= n)
        )
    about = mixture.checkpoint.about | {"smoothing": "merged mixture"}
    return backoff_checkpoint(mixture.encoder, assembler.tables, about)
