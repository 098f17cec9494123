"""Dropping n-grams: by relative entropy (Stolcke, 1998), by their order, or by their words."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import show_progress
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.assemble import Assembler, Keyed
from torchkn.tables.entries import all_entries, entries_at, words_of
from torchkn.tables.probe import look_up
from torchkn.tables.table import Tables

_TINY = 1e-12
_BLOCK_SLOTS = 1 << 18


def _by_slot(slots: Array, values: Array, size: int) -> Array:
    spread = np.zeros(size, values.dtype)
    spread[slots] = values
    return spread


def worth(tables: Tables[Array], bos: int, eos: int) -> list[Array]:
    """For each slot of orders 2 and up, the relative rise in perplexity without its n-gram.

    A prefix is worth at least as much as what extends it. Empty slots and fillers get -inf.
    """
    history = np.exp(tables.unigrams[::2], dtype=np.float64)  # p(h), by slot
    history[bos] = history[eos]  # as many sentences start as end
    suffix = np.empty(0, np.int64)
    rises, prefixes = [], []
    for n, table in enumerate(tables.higher, 2):
        show_progress(f"weighing {n}-grams")
        slot, prefix, word, logprob, _ = all_entries(tables, n)
        if n == 2:
            shorter, lower = word, tables.unigrams[2 * word]
        else:
            shorter, values = look_up(tables.higher[n - 3], suffix[prefix] * tables.words + word)
            lower = values[:, 0]
        p, p_lower = np.exp(logprob, dtype=np.float64), np.exp(lower, dtype=np.float64)
        left, left_lower = (
            (1 - np.bincount(prefix, x, len(history))).clip(_TINY, None)[prefix]
            for x in (p, p_lower)
        )
        backoff = np.log((left + p) / (left_lower + p_lower))  # of the context, without the n-gram
        with np.errstate(invalid="ignore", over="ignore"):
            own = np.where(p > 0, p * (lower + backoff - logprob), 0)
            change = -history[prefix] * (own + left * (backoff - np.log(left / left_lower)))
            rise = np.full(table.layout.slots, -np.inf)
            rise[slot] = np.expm1(np.nan_to_num(change)).clip(0, 1e300)
        rise[table.fillers] = -np.inf
        rises.append(rise)
        prefixes.append((slot, prefix))
        history, suffix = (_by_slot(slot, x, len(rise)) for x in (history[prefix] * p, shorter))
    for k in range(len(rises) - 1, 0, -1):
        np.maximum.at(rises[k - 1], prefixes[k][1], rises[k][prefixes[k][0]])
    return rises


def keep_above(tables: Tables[Array], rises: list[Array], threshold: float) -> Tables[Array]:
    """The n-grams worth at least `threshold`, with new backoffs."""
    assembler = Assembler(tables.unigrams.reshape(-1, 2), tables.order, normalise=True)
    return _refill(assembler, tables, (rise >= threshold for rise in rises))


def _refill(
    assembler: Assembler, tables: Tables[Array], masks: Iterable[Array], ids: Array | None = None
) -> Tables[Array]:
    """Add the n-grams in a mask of each order's slots. `ids` has each word's new id, or -1."""

    def keyed(n: int, slots: Array) -> Keyed:
        kept = entries_at(tables, n, slots)
        words, values = words_of(tables, n, kept), np.column_stack([kept.logprob, kept.backoff])
        if ids is not None:
            whole = ((words := ids.take(words)) >= 0).all(1)
            words, values = words[whole], values[whole]
        return assembler.key(words, values)

    for n, mask in enumerate(masks, 2):
        show_progress(f"pruning {n}-grams")
        blocks = np.array_split(np.flatnonzero(mask), len(mask) // _BLOCK_SLOTS + 1)
        assembler.add(ordered_map(partial(keyed, n), blocks, thread_count()))
    return assembler.tables


def _without_fillers(tables: Tables[Array], order: int) -> Iterator[Array]:
    for table in tables.higher[: order - 1]:
        mask = np.ones(table.layout.slots, np.bool_)
        mask[table.fillers] = False
        yield mask


def lower_order(tables: Tables[Array], order: int) -> Tables[Array]:
    """The n-grams up to an order. Those that remain contexts keep their backoffs."""
    assembler = Assembler(tables.unigrams.reshape(-1, 2), order)
    return _refill(assembler, tables, _without_fillers(tables, order))


def keep_words(tables: Tables[Array], ids: Array, logprobs: Array) -> Tables[Array]:
    """The n-grams whose words all have new `ids`, with these unigrams, and with new backoffs."""
    assembler = Assembler(np.column_stack([logprobs, logprobs]), tables.order, normalise=True)
    return _refill(assembler, tables, _without_fillers(tables, tables.order), ids)


def threshold_for(rises: list[Array], most: int) -> float:
    """The lowest threshold that leaves at most so many n-grams above the unigrams."""
    every = np.concatenate([np.zeros(0), *(rise[rise >= 0] for rise in rises)])
    if (dropped := len(every) - most) <= 0:
        return 0.0
    return float(np.nextafter(np.partition(every, dropped - 1)[dropped - 1], np.inf))
