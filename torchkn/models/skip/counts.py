"""Counting every pattern of a corpus, in memory, and saying first how much that takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchkn.estimate.estimator import tally
from torchkn.models.skip.patterns import HINGES, SUMS, Pattern, farthest, kinds_of, name, parent
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.sort import group_keys
from torchkn.runtime.jit import jit
from torchkn.runtime.progress import show_progress
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.build import build_from_arrays
from torchkn.text.packed import Packed

_ODD = 0x2545F4914F6CDD1D
_SAMPLED = 1 << 16  # about how many hashes estimate a pattern's size
_ROW_BYTES = 10  # of a table
_WORKING_BYTES = 130  # for each token, besides what each pattern keeps


def context_words(text: Packed, width: int, bos: int) -> Array:
    """int32 [width, T]: row j - 1 is the word j places back, or -1 before the sentence's <s>."""
    words, opening = np.empty((width, len(text.ids)), np.int32), text.offsets[:-1]
    for back in range(width):
        words[back] = np.roll(words[back - 1] if back else text.ids, 1)
        words[back, opening] = -1 if back else bos
    return words


@jit
def _sample_hashes(words: Array, ids: Array, mask: int, rare: int, found: Array) -> tuple[int, int]:
    """Keep one in 2^rare of the hashes of contexts and of entries, by their value."""
    sizes = np.zeros(2, np.int64)
    for at in range(len(ids)):
        mixed, exists = 1, True
        for back in range(len(words)):
            if mask >> back & 1:
                exists &= words[back, at] >= 0
                mixed = ((mixed ^ (mixed >> 29)) + words[back, at]) * _ODD
        for which, value in enumerate((mixed, ((mixed ^ (mixed >> 29)) + ids[at]) * _ODD)):
            found[which, sizes[which]] = value
            sizes[which] += exists & ((value >> 32) & ((1 << rare) - 1) == 0)
    return sizes[0], sizes[1]


def memory_needed(words: Array, ids: Array, masks: Sequence[int]) -> tuple[int, int]:
    """Estimates, in bytes, of (the tables with no entries cut, the peak while counting)."""
    rare, found = (len(ids) // _SAMPLED).bit_length(), np.empty((2, len(ids) + 1), np.int64)
    rows = 0
    for mask in masks:
        sizes = _sample_hashes(words, ids, mask, rare, found)
        rows += sum(
            len(np.unique(each[:size])) << rare for each, size in zip(found, sizes, strict=True)
        )
    return rows * _ROW_BYTES, rows * (_ROW_BYTES + 8) + len(ids) * (_WORKING_BYTES + 6 * len(masks))


@jit
def _number_rows(matrix: Array, index: Array, numbers: Array, firsts: Array) -> int:
    """Number the different rows from 1. Returns how many, or -1 if `index` is too small."""
    count, mask = 0, len(index) - 1
    for row in range(len(matrix)):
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


def _distinct(values: Array) -> tuple[Array, Array]:
    """(the different rows after a row of zeros, [M, 1] each row's number among them)."""
    matrix = values.reshape(len(values), np.prod(values.shape[1:]))
    numbers, room, count = np.empty(len(values), np.int32), 1 << 15, -1
    while count < 0:
        firsts = np.empty(room, np.int64)
        count = _number_rows(matrix, np.zeros(2 * room, np.int32), numbers, firsts)
        room *= 8
    return np.concatenate(
        [np.zeros((1, *values.shape[1:]), np.int32), values[firsts[:count]]]
    ), numbers[:, None]


@jit
def _add_up(context: Array, counts: Array, keep: Array, sums: Array) -> None:
    for row in range(len(context)):
        for kind in range(counts.shape[1]):
            count = counts[row, kind]
            sums[context[row], kind, HINGES] += count
            for hinge in range(HINGES if keep[row] else 0):
                sums[context[row], kind, hinge] += max(count - hinge, 0)


class _Counted(NamedTuple):
    context_at: Array  # a token that has each context
    entry_at: Array  # a token that has each entry
    raw: Array  # each entry's count
    entry: Array  # [T] each token's entry, or -1


class Counts(NamedTuple):
    patterns: list[Pattern[Array]]
    tallies: list[Array]  # for each pattern, [kinds, n_i]


def count_patterns(
    words: Array, ids: Array, size: int, masks: list[int], every: bool, prune: Sequence[int]
) -> Counts:
    """`prune[k]` cuts the entries of patterns that keep k words, if seen that often or less."""
    token_contexts: dict[int, Array] = {}  # kept while a child still needs it
    counted: dict[int, _Counted] = {}
    owners: dict[int, tuple[Array, Array]] = {}  # each context's parent, each entry's context

    def count(mask: int) -> None:
        show_progress(f"counting the pattern {name(mask)}")
        far = words[farthest(mask) - 1] if mask else np.zeros_like(ids)
        above = token_contexts[parent(mask)] if mask else far
        contexts = group_keys(np.where(far < 0, -1, np.multiply(above, size, dtype=np.int64) + far))
        keys = np.multiply(contexts.inverse, size, dtype=np.int64) + ids
        entries = group_keys(keys.clip(-1, None, keys))
        if any(parent(other) == mask for other in masks[1:]):
            token_contexts[mask] = contexts.inverse
        counted[mask] = _Counted(contexts.rows, entries.rows, entries.weights, entries.inverse)
        owners[mask] = (
            (contexts.keys // size).astype(np.int32),
            (entries.keys // size).astype(np.int32),
        )

    for reach in range(len(words) + 1):
        list(
            ordered_map(
                count, [mask for mask in masks if farthest(mask) == reach], min(thread_count(), 2)
            )
        )
    token_contexts.clear()

    found, slots = Counts([], []), dict[int, tuple[Array, int]]()
    for mask in masks:
        show_progress(f"building the tables of the pattern {name(mask)}")
        kinds, own, (above, context) = (
            kinds_of(mask, masks, every),
            counted.pop(mask),
            owners.pop(mask),
        )
        longer = (counted[mask | 1 << (j - 1)].entry_at for j in kinds[1:])
        distinct = (
            np.bincount(own.entry.take(at), minlength=len(own.raw)).astype(np.int32)
            for at in longer
        )
        counts = np.column_stack([own.raw, *distinct])
        keep = own.raw > prune[mask.bit_count()]
        sums = np.zeros((len(above), len(kinds), SUMS), np.int32)
        _add_up(context, counts, keep, sums)
        found.tallies.append(np.array([tally(column) for column in counts.T]))
        keys, universe, used = np.zeros(len(above), np.int64), 1, sums[:, 0, 0] > 0
        if mask:  # thresholds never fall, so a context that is cut has no child that is kept
            parents, room = slots[parent(mask)]
            keys = parents.take(above).astype(np.int64) * size + words[farthest(mask) - 1].take(
                own.context_at
            )
            universe = room * size
        sums, numbers = _distinct(sums)
        contexts, places = build_from_arrays(np.where(used, keys, -1), numbers, universe)
        slots[mask] = places, contexts.layout.slots
        keys = np.where(
            keep, places.take(context).astype(np.int64) * size + ids.take(own.entry_at), -1
        )
        counts, numbers = _distinct(counts)
        entries = build_from_arrays(keys, numbers, contexts.layout.slots * size, reply=False)[0]
        found.patterns.append(Pattern(mask, kinds, contexts, entries, sums, counts))
    return found
