"""Dropping n-grams: by relative entropy (Stolcke, 1998), order, words or low probability."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import show_progress
from torchkn.tables.assemble import Assembler, Keyed
from torchkn.tables.entries import scan
from torchkn.tables.links import Linked, linked
from torchkn.tables.table import Tables

Worth = tuple["Listing", list[Array]]  # a model, and a value for each of its n-grams
_TINY = 1e-12
_NOTHING = 1e-7  # of a sum of float32 probabilities


class Listing(NamedTuple):
    """A model as plain arrays, and a choice of its n-grams."""

    unigrams: Array  # float32 [V, 2]
    orders: list[Linked]  # from 2 up, with the fillers
    kept: list[Array]  # a mask for each of those orders
    unit: float = 1.0  # the log of the base of its logs. With ln 10, it rounds as SRILM does.


def listing(tables: Tables[Array], order: int | None = None) -> Listing:
    """All the model's own n-grams, up to an order."""
    model = Listing(tables.unigrams.reshape(-1, 2), [], [])
    for n, blocks in enumerate(islice(linked(tables), (order or tables.order) - 1), 2):
        model.orders.append(Linked(*map(np.concatenate, zip(*blocks, strict=True))))
        model.kept.append(np.ones(len(model.orders[-1].word), np.bool_))
        if len(fillers := tables.higher[n - 2].fillers):
            slots = np.concatenate([block.slot for block in scan(tables, n)])
            model.kept[-1][np.searchsorted(slots, fillers)] = False
    return model


def chances(logs: Array, unit: float) -> Array:
    return np.exp(np.multiply(logs, unit, dtype=np.float64))


def normalised(model: Listing) -> Listing:
    """With new backoffs. An n-gram that is not kept gets what backing off gives."""
    values = [model.unigrams.copy(), *(order.values.copy() for order in model.orders)]
    values[-1][:, 1] = 0
    for k, ((prefix, _, suffix, _), own) in enumerate(zip(model.orders, model.kept, strict=True)):
        below, logprob, lower = values[k], values[k + 1][:, 0], values[k][:, 0].take(suffix)
        left, left_lower = (
            (1 - np.bincount(prefix, chances(x, model.unit) * own, len(below))).clip(_NOTHING)
            for x in (logprob, lower)
        )
        below[:, 1] = np.log(left / left_lower) / model.unit
        np.copyto(logprob, below[:, 1].take(prefix) + lower, where=~own)
    orders = [order._replace(values=values[k]) for k, order in enumerate(model.orders, 1)]
    return model._replace(unigrams=values[0], orders=orders)


def with_words(model: Listing, keep: Array) -> Listing:
    """Only the n-grams whose words are all in a [V] mask."""
    kept, whole = [], keep
    for order, own in zip(model.orders, model.kept, strict=True):
        kept.append(own & (whole := whole.take(order.prefix) & keep.take(order.word)))
    return model._replace(kept=kept)


def rebuilt(model: Listing, words: Array | None = None) -> Tables[Array]:
    """Tables of the kept n-grams, over all the words or those of a [V] mask."""
    words = np.ones(len(model.unigrams), np.bool_) if words is None else words
    assembler = Assembler(model.unigrams[words], len(model.orders) + 1)
    slots = ids = np.cumsum(words) - 1
    needed = [mask.copy() for mask in model.kept]  # with the fillers that the kernels need
    for k in range(len(needed) - 1, 0, -1):
        needed[k - 1][model.orders[k].prefix[needed[k]]] = True
        needed[k - 1][model.orders[k].suffix[needed[k]]] = True
    for order, own, mask in zip(model.orders, model.kept, needed, strict=True):
        show_progress(f"pruning {assembler.tables.order + 1}-grams")
        prefix, word, suffix, values = (each.take(np.flatnonzero(mask), 0) for each in order)
        values[filler := ~own[mask], 0] = np.nan
        keys = slots.take(prefix).astype(np.int64) * assembler.tables.words + ids.take(word)
        placed = assembler.place(Keyed(keys, values, slots.take(suffix), keys[:0]), filler)
        if order is not model.orders[-1]:
            slots = np.zeros(len(mask), placed.dtype)
            slots[mask] = placed
    return assembler.tables


def worth(tables: Tables[Array], bos: int, eos: int, unit: float = 1.0) -> Worth:
    """For each n-gram of orders 2 and up, the relative rise in perplexity without it.

    A prefix is worth at least as much as what extends it. Fillers get -inf.
    """
    model, rises = listing(tables)._replace(unit=unit), list[Array]()
    below, history = model.unigrams, chances(model.unigrams[:, 0], unit)  # p(h)
    history[bos] = history[eos]  # as many sentences start as end
    for (prefix, _, suffix, values), own in zip(model.orders, model.kept, strict=True):
        show_progress(f"weighing {len(rises) + 2}-grams")
        logprob, lower, prefix = values[:, 0], below[:, 0].take(suffix), prefix.astype(np.intp)
        p, p_lower = chances(logprob, unit), chances(lower, unit)
        left, left_lower = (
            (1 - np.bincount(prefix, x * own, len(history))).clip(_TINY, None).take(prefix)
            for x in (p, p_lower)
        )
        backoff = np.log((left + p) / (left_lower + p_lower))  # of the context, without the n-gram
        before = np.log(left / left_lower) if unit == 1 else below[:, 1].take(prefix)
        backoff, history = (backoff / unit).astype(before.dtype), history.take(prefix)
        with np.errstate(invalid="ignore", over="ignore"):
            lost = np.where(p > 0, p * (lower + backoff - logprob), 0)
            change = -unit * history * (lost + left * (backoff - before))
            rises.append(np.where(own, np.fmax(np.expm1(change), 0).clip(0, 1e300), -np.inf))
        history, below = history * p, values
    for k in range(len(rises) - 1, 0, -1):
        np.maximum.at(rises[k - 1], model.orders[k].prefix, rises[k])
    return model, rises


def keep_above(tables: Tables[Array], found: Worth, threshold: float) -> Tables[Array]:
    """The n-grams worth at least `threshold`, with new backoffs."""
    return rebuilt(normalised(found[0]._replace(kept=[rise >= threshold for rise in found[1]])))


def threshold_for(found: Worth, most: int) -> float:
    """The lowest threshold that leaves at most so many n-grams above the unigrams."""
    every = np.concatenate([np.zeros(0), *(rise[rise >= 0] for rise in found[1])])
    if (dropped := len(every) - most) <= 0:
        return 0.0
    return float(np.nextafter(np.partition(every, dropped - 1)[dropped - 1], np.inf))


def without_low_probs(model: Listing, lowest: int = 2) -> Listing:
    """Drop the n-grams, from an order up, that are less likely than backing off would make them.

    That changes the backoffs, so it goes on until none is left.
    """
    kept, before = list(model.kept), None
    while before != (before := sum(map(np.count_nonzero, kept))):
        below = model.unigrams
        for k, (prefix, _, suffix, values) in enumerate(model.orders):
            backed_off = below[:, 1].take(prefix) + below[:, 0].take(suffix)
            kept[k] = kept[k] & ((backed_off <= values[:, 0]) | (k + 2 < lowest))
            below = np.column_stack([np.where(kept[k], values[:, 0], backed_off), values[:, 1]])
        model = normalised(model._replace(kept=kept))
    return model
