"""Patterns and their tables. Bit j - 1 of a pattern's mask keeps the word j places back.

A pattern has two sorted hashed tables. Its contexts are keyed by (the slot of the context without
its farthest word) * V + that word; its entries by (the context's slot) * V + the next word. Each
holds a row number in a small matrix of the different counts that occur; row 0 is all zeros.
"""

from typing import Generic, NamedTuple

import numpy as np

from torchkn.formats.checkpoint import Checkpoint, damaged, get_table, put_table, setting
from torchkn.runtime.arrays import Array
from torchkn.tables.table import Data, Table

ORDER_LIMIT = 7
WEIGHTS = ("uniform", "learned", "gated")
RAW = 0  # a kind of count; kind j > 0 counts the different words seen j places back
HINGES = 4  # for each kind, a context has the sums of max(c - m, 0) for m below this ...
SUMS = HINGES + 1  # ... and the sum of c before any entries were cut


class Pattern(NamedTuple, Generic[Data]):
    mask: int
    kinds: tuple[int, ...]
    contexts: Table[Data]  # the empty pattern has one, of key 0
    entries: Table[Data]
    sums: Data  # int32 [rows, kinds, SUMS]
    counts: Data  # int32 [rows, kinds]


def farthest(mask: int) -> int:
    return mask.bit_length()


def parent(mask: int) -> int:
    return mask & ~(1 << farthest(mask) >> 1)


def name(mask: int) -> str:
    """As the words stand in the text: `w_w?` keeps the first and third word back."""
    return format(mask, "b").replace("1", "w").replace("0", "_") * (mask > 0) + "?"


def choose_masks(order: int, most: int | None) -> list[int]:
    """The patterns with the fewest gaps, then the shortest. Each one's parent is among them."""
    ranked = sorted(
        range(1 << (order - 1)), key=lambda mask: (farthest(mask) - mask.bit_count(), mask)
    )
    return sorted(ranked[:most])


def kinds_of(mask: int, masks: list[int], every: bool) -> tuple[int, ...]:
    """Raw counts, and the positions by whose dropping a pattern is reached: all, or the nearest."""
    dropped = [
        j for j in range(1, ORDER_LIMIT) if not mask >> (j - 1) & 1 and mask | 1 << (j - 1) in masks
    ]
    return (RAW, *(dropped if every else dropped[:1]))


def put_patterns(checkpoint: Checkpoint, patterns: list[Pattern[Array]]) -> None:
    for each in patterns:
        for part in ("contexts", "entries"):
            put_table(checkpoint, f"pattern{each.mask}.{part}", getattr(each, part))
        checkpoint.tensors |= {
            f"pattern{each.mask}.sums": each.sums,
            f"pattern{each.mask}.counts": each.counts,
        }


def get_patterns(checkpoint: Checkpoint, every: bool) -> list[Pattern[Array]]:
    order = setting(checkpoint.body, "order", int, range(2, ORDER_LIMIT + 1))
    masks = choose_masks(
        order, setting(checkpoint.body, "patterns", int, range(order, 1 + (1 << (order - 1))))
    )
    found: dict[int, Pattern[Array]] = {}
    for mask in masks:
        kinds, words = kinds_of(mask, masks, every), len(checkpoint.encoder.vocab)
        universe = found[parent(mask)].contexts.layout.slots * words if mask else 1
        contexts = get_table(checkpoint, f"pattern{mask}.contexts", universe)
        entries = get_table(checkpoint, f"pattern{mask}.entries", contexts.layout.slots * words)
        sums = checkpoint.tensor(f"pattern{mask}.sums", np.int32, None, len(kinds), SUMS)
        counts = checkpoint.tensor(f"pattern{mask}.counts", np.int32, None, len(kinds))
        if (
            not len(sums)
            or not len(counts)
            or contexts.codes is not None
            or entries.codes is not None
        ):
            raise damaged(f"the counts of pattern {mask}")
        found[mask] = Pattern(mask, kinds, contexts, entries, sums, counts)
    return list(found.values())
