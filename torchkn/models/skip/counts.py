"""Counting every pattern of a corpus, in memory, and saying first how much that takes."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from torchkn.estimate.estimator import tally
from torchkn.models.skip.patterns import (
    GATE_READS,
    HINGES,
    SUMS,
    Pattern,
    farthest,
    kinds_of,
    nearest,
    source,
    table_of_rows,
)
from torchkn.runtime.arrays import Array, Bools, Int32Cubes, Int32Rows, Int32s, Int64s
from torchkn.runtime.columns.sort import group_keys
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.progress import progress
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.table import Table
from torchkn.text.packed import Packed

_ODD = 0x2545F4914F6CDD1D
_SAMPLED = 1 << 16  # about how many hashes estimate a pattern's size
_STORED_BYTES, _COUNTED_BYTES = 7, 20  # for each entry: in its table, and besides while counting
_WORKING_BYTES = 130  # for each token, besides what each pattern keeps


def context_words(text: Packed, width: int, bos: int) -> Array:
    """int32 [width, T]: row j - 1 is the word j places back, or -1 before the sentence's <s>."""
    words, opening = np.empty((width, len(text.ids)), np.int32), text.offsets[:-1]
    for back in range(width):
        words[back] = np.roll(words[back - 1] if back else text.ids, 1)
        words[back, opening] = -1 if back else bos
    return words


@jit
def _sample_hashes(words: Int32Rows, ids: Int32s, mask: int, rare: int, found: Int64s) -> int:
    """Keep one in 2^rare of the hashes of a pattern's entries, by their value."""
    size = 0
    for at in range(len(ids)):
        mixed, exists = 1, True
        for back in range(len(words)):
            if mask >> back & 1:
                exists &= words[back, at] >= 0
                mixed = ((mixed ^ (mixed >> 29)) + words[back, at]) * _ODD
        found[size] = value = ((mixed ^ (mixed >> 29)) + ids[at]) * _ODD
        size += exists & ((value >> 32) & ((1 << rare) - 1) == 0)
    return size


def memory_needed(words: Array, ids: Array, masks: Sequence[int]) -> tuple[int, int]:
    """Estimates, in bytes, of (the tables with no entries cut, the peak while counting)."""
    rare, found = (len(ids) // _SAMPLED).bit_length(), np.empty(len(ids) + 1, np.int64)
    sizes = (_sample_hashes(words, ids, mask, rare, found) for mask in masks)
    entries = sum(len(np.unique(found[:size])) << rare for size in sizes)
    working = len(ids) * (_WORKING_BYTES + 4 * len(masks))
    return entries * _STORED_BYTES, entries * (_STORED_BYTES + _COUNTED_BYTES) + working


@jit
def _number_rows(
    matrix: Int32Rows, wanted: Bools, index: Int32s, numbers: Int32s, firsts: Int64s
) -> int:
    """Number the different rows from 1. Returns how many, or -1 if `index` is too small."""
    count, mask = 0, len(index) - 1
    for row in range(len(matrix)):
        if not wanted[row]:
            continue
        mixed = 0
        for value in matrix[row]:
            mixed = (mixed + value) * _ODD
        cell = (mixed >> 32) & mask
        while index[cell]:
            number = index[cell]
            differ = 0
            for k in range(matrix.shape[1]):
                differ |= matrix[firsts[number - 1], k] ^ matrix[row, k]
            if not differ:
                break
            cell = (cell + 1) & mask
        if not index[cell]:
            if count == len(firsts):
                return -1
            firsts[count], count = row, count + 1
            index[cell] = count
        numbers[row] = index[cell]
    return count


class _Distinct(NamedTuple):
    rows: Array  # the different rows, after a row of zeros
    numbers: Array  # [M] each row's number among them


def _distinct(values: Array, uses: Array) -> _Distinct:
    """Rows with no `uses` get the number 0. The most used come next, to share cache lines."""
    matrix = values.reshape(len(values), np.prod(values.shape[1:]))
    numbers, room, count = np.zeros(len(values), np.int32), 1 << 15, -1
    while count < 0:
        firsts = np.empty(room, np.int64)
        count = _number_rows(matrix, uses > 0, np.zeros(2 * room, np.int32), numbers, firsts)
        room *= 8
    ranked = np.argsort(-np.bincount(numbers, uses, count + 1)[1:], kind="stable")
    renumbered = np.zeros(count + 1, np.int32)
    renumbered[ranked + 1] = np.arange(1, count + 1)
    zeros = np.zeros((1, *values.shape[1:]), np.int32)
    return _Distinct(np.concatenate([zeros, values[firsts[ranked]]]), renumbered.take(numbers))


@jit
def _add_up(context: Int32s, counts: Int32Rows, keep: Bools, sums: Int32Cubes) -> None:
    for row in range(len(context)):
        for kind in range(counts.shape[1]):
            count = counts[row, kind]
            sums[context[row], kind, HINGES] += count
            for hinge in range(HINGES if keep[row] else 0):
                sums[context[row], kind, hinge] += max(count - hinge, 0)


class _Entries(NamedTuple):
    """A pattern's different entries."""

    context: Array  # an entry of the source pattern, or a word, or 0
    token: Array  # one token that has the entry
    raw: Array  # the entry's count
    of_token: Array  # [T] each token's entry, or -1


class _Summed(NamedTuple):
    context: Array
    word: Array
    counts: _Distinct  # of each entry
    sums: _Distinct  # of each possible context


class Counts(NamedTuple):
    """What `count_patterns` finds."""

    patterns: list[Pattern[Array]]
    tallies: list[Array]  # for each pattern, [kinds, n_i]


def _group(mask: int, words: Array, ids: Array, size: int, found: dict[int, _Entries]) -> _Entries:
    context = words[farthest(mask) - 1] if mask else np.zeros_like(ids)
    if source(mask):
        context = np.where(context < 0, -1, np.roll(found[source(mask)].of_token, nearest(mask)))
    keys = np.multiply(context, size, dtype=np.int64) + ids
    groups = group_keys(keys.clip(-1, None, keys))
    return _Entries(context.take(groups.rows), groups.rows, groups.weights, groups.inverse)


def _build(
    mask: int, summed: dict[int, _Summed], size: int, slots: dict[int, tuple[Array, int]]
) -> tuple[Table[Array], Array, dict[int, Array]]:
    """(a pattern's table, its counts, the links of the patterns that it is the source of)."""
    own, users = summed[mask], [other for other in summed if mask and source(other) == mask]
    (counts, rows), links, kept = own.counts, {}, own.counts.numbers > 0
    if users:
        columns = [rows, *(summed[other].sums.numbers for other in users)]
        joint, rows = _distinct(np.column_stack(columns), counts[:, 0].take(rows))
        counts, links = counts[joint[:, 0]], dict(zip(users, joint.T[1:].copy(), strict=True))
    context, room = own.context, size if mask else 1
    if source(mask):  # thresholds never fall, so an entry that is kept has its context kept
        places, room = slots[source(mask)]
        context = places.take(context)
    keys = np.where(kept, np.multiply(context, size, dtype=np.int64) + own.word, -1)
    table, places = table_of_rows(mask, keys, rows, room * size, reply=bool(users))
    slots[mask] = places, table.layout.slots
    return table, counts, links


def count_patterns(
    words: Array, ids: Array, size: int, masks: list[int], every: bool, prune: Sequence[int]
) -> Counts:
    """Count the patterns of a text, and build their tables.

    Args:
        words: The text's `context_words`.
        ids: [T] its tokens.
        size: The size of the vocabulary.
        masks: The patterns, from `choose_masks`.
        every: Whether to keep every kind of count and sum, or only those that the gate reads.
        prune: `prune[k]` cuts the entries of patterns that keep k words, if they are seen that
            often or less.

    Returns:
        The patterns, and the counts of their counts.
    """
    entries, summed, found = dict[int, _Entries](), dict[int, _Summed](), Counts([], [])
    with progress("counting the patterns", 3 * len(masks), "step") as advance:
        for reach in range(len(words) + 1):
            level = [mask for mask in masks if farthest(mask) == reach]
            work = partial(_group, words=words, ids=ids, size=size, found=entries)
            groups = ordered_map(work, level, min(thread_count(), 2))
            for mask, group in zip(level, groups, strict=True):
                entries[mask] = group
                advance(1)
            del group
        for mask in masks:
            kinds, own = kinds_of(mask, masks, every), entries.pop(mask)
            longer = (own.of_token.take(entries[mask | 1 << (j - 1)].token) for j in kinds[1:])
            distinct = (np.bincount(at, minlength=len(own.raw)).astype(np.int32) for at in longer)
            counts = np.column_stack([own.raw, *distinct])
            found.tallies.append(np.array([tally(column) for column in counts.T]))
            keep = own.raw > prune[mask.bit_count()]
            contexts = len(summed[source(mask)].word) if source(mask) else size if mask else 1
            sums = np.zeros((contexts, len(kinds), SUMS), np.int32)
            _add_up(own.context, counts, keep, sums)
            if not every:
                sums *= GATE_READS[: len(kinds)]
            different = _distinct(counts, own.raw * keep), _distinct(sums, sums[:, 0, 0])
            summed[mask] = _Summed(own.context, ids.take(own.token), *different)
            del own, counts, sums, different
            advance(1)
        slots: dict[int, tuple[Array, int]] = {}  # each entry's slot, and the slots in its table
        links = {mask: summed[mask].sums.numbers for mask in masks if not source(mask)}
        for mask in masks:
            table, counts, more = _build(mask, summed, size, slots)
            links |= more
            room = slots[source(mask)][1] if source(mask) else len(links[mask])
            kinds, sums = kinds_of(mask, masks, every), summed.pop(mask).sums.rows
            found.patterns.append(Pattern(mask, kinds, table, sums, counts, room, links[mask]))
            advance(1)
    return found
