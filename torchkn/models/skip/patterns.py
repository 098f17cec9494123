"""Patterns and their tables. Bit j - 1 of a pattern's mask keeps the word j places back.

A pattern's entries are in a sorted hashed table, keyed by (the context's slot) * V + the next
word. Each holds a row number in a small matrix of the different counts that occur; row 0 is zeros.

Contexts need no table. The context `w_w_` is the entry `w_?` of two tokens ago, so that entry's
slot is its slot, and `links` leads from that entry's row to the context's row of `sums`. A context
of one word has the word's id as both. Files of version 1 have a table of contexts instead, keyed
by (the slot of the context without its farthest word) * V + that word.
"""

from typing import Generic, NamedTuple

import numpy as np

from torchkn.formats.checkpoint import Checkpoint, damaged, get_table, put_table, setting
from torchkn.runtime.arrays import Array
from torchkn.tables.build import build_from_arrays
from torchkn.tables.table import Data, Table

VERSION = 2  # of the files that are written
ORDER_LIMIT = 7
WEIGHTS = ("uniform", "learned", "gated")
RAW = 0  # a kind of count; kind j > 0 counts the different words seen j places back
HINGES = 4  # for each kind, a context has the sums of max(c - m, 0) for m below this ...
SUMS = HINGES + 1  # ... and the sum of c before any entries were cut
GATE_INPUTS, GATE_SHARES = 5, 3  # for each pattern
GATE_READS = np.array([[1, 1, 1, 0, 1], [0, 1, 0, 0, 0]], np.int32)  # the sums that a gate uses
_HALF_BITS = (4, 5, 6, 7, 8)  # a short row number is stored as a table's two coded values
_LOADS = (50, 75, 85, 90)  # in percent, by the words kept: long patterns are large and seldom read


class Pattern(NamedTuple, Generic[Data]):
    """The counts of one pattern."""

    mask: int
    kinds: tuple[int, ...]
    entries: Table[Data]
    sums: Data  # int32 [rows, kinds, SUMS]
    counts: Data  # int32 [rows, kinds]
    slots: int  # how many a context can have
    links: Data | None  # int32, in version 2
    contexts: Table[Data] | None = None  # in version 1


def farthest(mask: int) -> int:
    """How many places back a pattern's farthest word is, or 0 if it has none."""
    return mask.bit_length()


def nearest(mask: int) -> int:
    """How many places back a pattern's nearest word is, or 0 if it has none."""
    return (mask & -mask).bit_length()


def source(mask: int) -> int:
    """The pattern whose entries are this one's contexts; 0 for a context of one word or none."""
    return mask >> nearest(mask)


def parent(mask: int) -> int:
    """The pattern without its farthest word."""
    return mask & ~(1 << farthest(mask) >> 1)


def name(mask: int) -> str:
    """As the words stand in the text: `w_w?` keeps the first and third word back."""
    return format(mask, "b").replace("1", "w").replace("0", "_") * (mask > 0) + "?"


def choose_masks(order: int, most: int | None) -> list[int]:
    """The patterns with the fewest gaps, then the shortest, with each one's parent and source."""
    masks = range(1 << (order - 1))
    ranked = sorted(masks, key=lambda mask: (farthest(mask) - mask.bit_count(), mask))
    return sorted(ranked[:most])


def kinds_of(mask: int, masks: list[int], every: bool) -> tuple[int, ...]:
    """Raw counts, and the positions by whose dropping a pattern is reached: all, or the nearest."""
    absent = (j for j in range(1, ORDER_LIMIT) if not mask >> (j - 1) & 1)
    dropped = [j for j in absent if mask | 1 << (j - 1) in masks]
    return (RAW, *(dropped if every else dropped[:1]))


def table_of_rows(
    mask: int, keys: Array, rows: Array, universe: int, reply: bool
) -> tuple[Table[Array], Array]:
    """Build a pattern's table, with row numbers as short as they can be.

    Args:
        mask: The pattern.
        keys: int64 [M] keys below `universe`; negative ones are left out.
        rows: int32 [M] the row number of each key.
        universe: The number of possible keys.
        reply: Whether to return the slots.

    Returns:
        The table, whose two values add up to the row number as int32, and each key's slot.
    """
    load, most = _LOADS[min(mask.bit_count(), len(_LOADS) - 1)], int(rows.max(initial=0))
    # Every token searches the small tables of the short patterns, and whole words are the fastest.
    for bits in _HALF_BITS if mask.bit_count() > 1 else ():
        if most < 1 << 2 * bits:
            half = np.arange(1 << bits, dtype=np.int32)
            codes = np.concatenate([half, half << bits]).view(np.float32)
            halves = np.column_stack([rows & (1 << bits) - 1, rows >> bits])
            # Keys this wide keep a bucket to the 16 entries that one comparison can search.
            universe = max(universe, int(np.count_nonzero(keys >= 0)) << 26 - 2 * bits)
            return build_from_arrays(keys, halves, universe, load, codes, reply=reply)
    return build_from_arrays(keys, rows[:, None], universe, load, reply=reply)


def put_patterns(checkpoint: Checkpoint, patterns: list[Pattern[Array]]) -> None:
    """Add newly counted patterns to a checkpoint."""
    checkpoint.body["version"] = VERSION
    for each in patterns:
        put_table(checkpoint, f"pattern{each.mask}.entries", each.entries)
        for part in ("sums", "counts", "links"):
            checkpoint.tensors[f"pattern{each.mask}.{part}"] = getattr(each, part)


def get_patterns(checkpoint: Checkpoint, every: bool) -> list[Pattern[Array]]:
    """Read a checkpoint's patterns, checked so that no search can leave them.

    Args:
        checkpoint: A skip model of either version.
        every: As for `kinds_of`.

    Returns:
        The patterns, in rising order of their masks.

    Raises:
        TorchknError: The checkpoint is damaged.
    """
    body, words = checkpoint.body, len(checkpoint.encoder.vocab)
    version = setting({"version": 1} | body, "version", int, range(1, VERSION + 1))
    order = setting(body, "order", int, range(2, ORDER_LIMIT + 1))
    masks = choose_masks(order, setting(body, "patterns", int, range(order, 1 + 2 ** (order - 1))))
    found: dict[int, Pattern[Array]] = {}
    for mask in masks:
        kinds, links, contexts = kinds_of(mask, masks, every), None, None
        sums = checkpoint.tensor(f"pattern{mask}.sums", np.int32, None, len(kinds), SUMS)
        counts = checkpoint.tensor(f"pattern{mask}.counts", np.int32, None, len(kinds))
        if not len(sums) or not len(counts):
            raise damaged(f"the counts of pattern {mask}")
        if version == 1:
            universe = found[parent(mask)].slots * words if mask else 1
            contexts = get_table(checkpoint, f"pattern{mask}.contexts", universe)
            slots = contexts.layout.slots
        else:
            slots = rows = words if mask else 1
            if source(mask):
                shared = found[source(mask)]
                slots, rows = shared.entries.layout.slots, len(shared.counts)
            links = checkpoint.tensor(f"pattern{mask}.links", np.int32, rows)
            if links.min() < 0 or links.max() >= len(sums):
                raise damaged(f"the tensor 'pattern{mask}.links'")
        entries = get_table(checkpoint, f"pattern{mask}.entries", slots * words)
        found[mask] = Pattern(mask, kinds, entries, sums, counts, slots, links, contexts)
    return list(found.values())
