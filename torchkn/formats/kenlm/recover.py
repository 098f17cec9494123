"""Recovering a probing binary's n-grams from their hashes.

Every n-gram `a M b` has its prefix `a M` and its suffix `M b` in the order below, and its key is
(the suffix's key * A) xor ((a + 1) * B). So each order is found by trying, for every middle M,
each of its left neighbours with each of its right ones.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.formats.kenlm.join import Target, fill_filter, join
from torchkn.formats.kenlm.levels import Level, assemble
from torchkn.formats.kenlm.probing import probing_tables
from torchkn.runtime.arrays import Array, index_type, offsets_of
from torchkn.runtime.columns.sort import sort_keys
from torchkn.runtime.progress import notice, progress
from torchkn.runtime.threads import ordered_map, slices, thread_count
from torchkn.tables.probing import SUFFIX_FACTOR, WORD_FACTOR, ProbingTables

_TOP_BITS = 12  # the most by which a group is split
_TASK_TRIES = 1 << 25
_TRY_SECONDS, _NGRAM_SECONDS = 2e-9, 1e-6  # on one thread, for the estimate


class _Known(NamedTuple):
    """One order's n-grams. `prefix` and `suffix` are rows of the order below."""

    keys: Array
    first: Array
    prefix: Array
    suffix: Array
    values: Array
    extends_left: Array


def _side(rows: Array, groups: Array, terms: Array, size: int) -> tuple[Array, Array, Array]:
    """(rows by group and then by their terms' top bits, those terms, where each group starts)."""
    tops = (terms.view(np.uint64) >> np.uint64(64 - _TOP_BITS)).astype(np.int64)
    order = sort_keys(groups.astype(np.int64) << _TOP_BITS | tops)[1]
    return rows[order], terms[order], offsets_of(np.bincount(groups, minlength=size))


def _tasks(lefts: Array, rights: Array) -> tuple[Array, Array]:
    """(tasks for `join`, the tries of each). A large group gives several."""
    sizes = np.diff(lefts), np.diff(rights)
    at = np.flatnonzero(sizes[0] * sizes[1])
    tries = (sizes[0] * sizes[1])[at]
    bits = np.log2(np.maximum(sizes[1][at] // 32, 1)).astype(np.int64).clip(0, _TOP_BITS)
    pieces = np.minimum(tries // _TASK_TRIES + 1, 1 << bits)
    piece = np.arange(pieces.sum()) - np.repeat(offsets_of(pieces)[:-1], pieces)
    at, tries, bits, pieces = (np.repeat(each, pieces) for each in (at, tries, bits, pieces))
    tops = (piece << bits) // pieces, (piece + 1 << bits) // pieces
    columns = lefts[at], lefts[at + 1], rights[at], rights[at + 1], bits, *tops
    return np.column_stack(columns), tries / pieces


def _matches(tables: ProbingTables, n: int, below: _Known) -> Array:
    """Rows of (prefix, suffix, slot) for every pair whose key is in order n."""
    keys = tables.higher[n - 2].keys
    keys = keys[keys != 0]
    bloom = np.zeros(1 << max(len(keys).bit_length(), 1), np.int64)
    shift = 65 - len(bloom).bit_length()
    for start, stop in slices(0, len(keys), 1 << 16):
        fill_filter(keys[start:stop], shift, bloom)
    target = Target(tables.higher[n - 2].describe(), bloom, shift)
    size = int(max(below.prefix.max(initial=0), below.suffix.max(initial=0))) + 1
    rows = np.flatnonzero(below.values[:, 1].view(np.int32))
    terms = (tables.ids[below.first[rows]] + np.int64(1)) * WORD_FACTOR
    prefixes, left, lefts = _side(rows, below.suffix[rows], terms, size)
    rows = np.flatnonzero(below.extends_left)
    terms = below.keys[rows] * SUFFIX_FACTOR
    suffixes, right, rights = _side(rows, below.prefix[rows], terms, size)
    tasks, tries = _tasks(lefts, rights)
    cuts = np.flatnonzero(np.diff(np.cumsum(tries + 64) // _TASK_TRIES, prepend=-1))
    kind = index_type(max(len(below.keys), tables.higher[n - 2].slots))

    def work(span: tuple[int, int]) -> tuple[Array, float]:
        bounds, room = np.empty((2, (1 << _TOP_BITS) + 1), np.int64), 1 << 20
        given = target, left, right, tasks[slice(*span)], bounds
        while (count := join(*given, found := np.empty((room, 3), np.int64))) > room:
            room = count
        i, j, slot = found[:count].T
        rows = np.column_stack([prefixes[i], suffixes[j], slot]).astype(kind)
        return rows, tries[slice(*span)].sum()

    parts = [np.empty((0, 3), kind)]
    with progress(f"recovering {n}-grams", tries.sum(), "tries") as advance:
        for found, done in ordered_map(work, pairwise([*cuts, len(tasks)]), thread_count()):
            parts.append(found)
            advance(done)
    return np.concatenate(parts)


def _without_impostors(found: Array, logprob: Array, below: _Known, n: int) -> Array:
    """Among so many tries, a wrong pair may hit a right one's key. The wrong one is known by its
    context, whose probabilities sum to one only without it."""
    shared = np.flatnonzero(np.bincount(found[:, 2])[found[:, 2]] > 1)
    if len(shared) == 0:
        return found
    prefix, suffix, slot = found.T
    backoff = np.exp(below.values[:, 1], dtype=np.float64)
    own = np.exp(logprob, dtype=np.float64) - backoff[prefix] * np.exp(below.values[suffix, 0])
    excess = (np.bincount(prefix, own, len(backoff)) + backoff - 1)[prefix[shared]]
    wrong = np.abs(excess - own[shared]) < np.abs(excess)
    kept = np.delete(found, shared[wrong], 0)
    if (np.bincount(kept[:, 2], minlength=slot.max() + 1)[slot[shared]] != 1).any():
        raise TorchknError(
            f"the n-grams cannot be recovered exactly: two {n}-grams fit one hash, and nothing "
            "tells them apart; the model can still be used as it is"
        )
    return kept


def _levels(tables: ProbingTables) -> Iterator[Level]:
    # A marker that the model lacks has KenLM's id of <unk>, and is in no n-gram.
    real, words = (tables.ids > 0) | (np.arange(tables.words) == 0), np.arange(tables.words)
    values = tables.unigrams.reshape(-1, 2).copy()
    values[~real, 1] = 0
    below = _Known(tables.ids.astype(np.int64), words, 0 * words, 0 * words, values, real)
    for n, table in enumerate(tables.higher, 2):
        found = _matches(tables, n, below)
        found = _without_impostors(found, table.values_at(found[:, 2])[:, 0], below, n)
        if missing := np.count_nonzero(table.keys) - len(found):
            raise TorchknError(
                f"the n-grams cannot be recovered exactly: {missing:,} of the {n}-grams' hashes "
                "fit no words, so the KenLM binary is damaged or lists an n-gram twice"
            )
        prefix, suffix, slot = (np.ascontiguousarray(column) for column in found.T)
        first, values = below.first[prefix].astype(np.int32), table.values_at(slot)
        extends = ~np.signbit(table.column(8, "<f4")[slot])
        below = _Known(table.keys[slot], first, prefix, suffix, values.copy(), extends)
        yield Level(first, suffix, values)


def _estimate(tables: ProbingTables) -> str:
    """The bigrams take a try for each pair of words, and the other orders together about half."""
    slots = sum(table.slots for table in tables.higher)
    seconds = (1.5 * tables.words**2 * _TRY_SECONDS + slots * _NGRAM_SECONDS) / thread_count()
    return f"{seconds / 60:.0f} minutes" if seconds > 100 else f"{max(seconds, 2):.0f} seconds"


def recover(checkpoint: Checkpoint) -> Checkpoint:
    """The backoff model that has a probing model's n-grams."""
    tables = probing_tables(checkpoint)
    notice(f"recovering the n-grams from their hashes, which takes roughly {_estimate(tables)}")
    found = assemble(tables.unigrams.reshape(-1, 2), tables.order, _levels(tables))
    about = {key: value for key, value in checkpoint.about.items() if key != "ngrams"}
    return backoff_checkpoint(checkpoint.encoder, found, about)
