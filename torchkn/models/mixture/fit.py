"""Fitting a mixture's weights on held-out text, by EM."""

import numpy as np
import torch

from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.contract.own_text import warn_of_own_text
from torchkn.models.mixture import components
from torchkn.models.mixture.core import MixtureCore
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import show_progress
from torchkn.tables.table import NEVER
from torchkn.text.packed import Packed

_STEPS = 300
_TOLERANCE = 1e-5
_CLASS_PRIOR, _WORD_PRIOR = 10.0, 30.0  # tokens' worth of belief in the coarser weights
_RATIO_CLASSES = 8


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
    ratio = lead.clip(0, _RATIO_CLASSES - 1).astype(np.int64)
    classes = 2 + unigrams.argmax(1) * _RATIO_CLASSES + ratio
    classes[mixture.vocab.bos_id] = 1
    return np.append(classes, 0)


def fit_weights(checkpoint: Checkpoint, text: Packed, by_context: bool) -> tuple[Array, Array]:
    """([K] constant weights, the table of weights)."""
    show_progress("fitting the weights")
    mixture = MixtureCore(checkpoint, torch.device("cpu"), components(checkpoint))
    ids, offsets = map(torch.from_numpy, text[:2])
    scores, _, previous, empty = mixture.components(ids, offsets, True, True)
    for k, part in enumerate(mixture.parts):
        matched = part.score(mixture._translate(k, ids.long())[0], offsets, True)[1]
        warn_of_own_text(part, matched.numpy(), text.offsets, f"model {k + 1}")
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
