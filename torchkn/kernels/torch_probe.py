"""Finding and reading entries in tensor operations of fixed shapes.

A sorted table has two searches. The one for unpacked tables compares a bucket's keys at once, and
takes a third of the launches of the one that reads any layout.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkn.kernels.array_kernel import Found, part
from torchkn.runtime.arrays import Array
from torchkn.tables.layout import BUCKET_BITS, BUCKET_WORDS, FLOAT_BITS, MIX_SECOND, Layout
from torchkn.tables.probing import ProbingTables
from torchkn.tables.table import Table

_LINE = 2 * BUCKET_WORDS  # 32-bit words in a bucket


def _halvings(size: int) -> list[int]:
    """The steps of a binary search among `size` places."""
    return [size // 2, *_halvings(size - size // 2)] if size > 1 else []


def _is_simple(layout: Layout) -> bool:
    """Whether the values are float32, and the stored keys compare as int32."""
    return layout.unpacked and (layout.reach + 1) << layout.shift < 2**31


def _place(layout: Layout, scaled: Tensor) -> tuple[Tensor, Tensor]:
    """`hashing.py` in fewer launches, for keys times `MIX_FIRST`, which are overwritten."""
    mask, step = (1 << layout.bits) - 1, 1 << layout.shift
    mixed = scaled.bitwise_and_(mask)
    mixed.bitwise_xor_(mixed >> ((layout.bits + 1) >> 1)).mul_(MIX_SECOND).bitwise_and_(mask)
    stretched = mixed.add_(mixed >> 6, alpha=layout.scale - 64)
    home = stretched >> layout.shift
    low = stretched.int() if _is_simple(layout) else stretched
    return home, step - low.bitwise_and_(step - 1)


def _field(table: Table[Tensor], bucket: Tensor, bit: Tensor | int, width: int) -> Tensor:
    """[M] int64: `width` bits of each bucket, from `bit` on."""
    bit = bucket * BUCKET_BITS + bit if isinstance(bit, int) else bit.add(bucket, alpha=BUCKET_BITS)
    windows = table.data.view(torch.uint8).unfold(0, 8, 1)  # the eight bytes from each byte on
    byte = (bit >> 3).clamp_(max=len(windows) - 1)
    window = windows.index_select(0, byte).view(torch.int64).squeeze(1)
    return window.bitwise_right_shift_(bit.sub_(byte, alpha=8)).bitwise_and_((1 << width) - 1)


def _value(table: Table[Tensor], bucket: Tensor, lane: Tensor, which: int) -> Tensor:
    layout = table.layout
    bit = lane * (layout.values * layout.value_bits)
    bit += layout.lanes * layout.key_bits + which * layout.value_bits
    stored = _field(table, bucket, bit, layout.value_bits)
    if layout.value_bits == FLOAT_BITS:
        return stored.int().view(torch.float32)
    assert table.codes is not None
    return part(table.codes, which << layout.value_bits).index_select(0, stored)


def _unpacked_values(table: Table[Tensor], bucket: Tensor, lane: Tensor) -> tuple[Tensor, ...]:
    lanes, values = table.layout.lanes, table.layout.values
    lines = table.data.view(torch.float32).view(-1, _LINE)
    entries = lines.narrow(1, lanes, lanes * values).view(-1, lanes, values)
    return torch.ops.aten.index(entries, [bucket, lane]).unbind(1)


def backoffs_in(table: Table[Tensor], slot: Tensor) -> Tensor:
    """[M] the second values in these slots, which must exist."""
    lanes = table.layout.lanes
    bucket = slot // lanes
    lane = slot.sub(bucket, alpha=lanes)
    if table.layout.unpacked:
        return _unpacked_values(table, bucket, lane)[1]
    return _value(table, bucket, lane, 1)


def _move_on(table: Table[Tensor], bucket: Tensor, target: Tensor, places: int) -> None:
    """Move each search to where its key belongs, which is one of `places` buckets from here."""
    layout = table.layout
    for half in _halvings(places):
        if _is_simple(layout):
            lasts = table.data.view(torch.int32).view(-1, _LINE).select(1, layout.lanes - 1)
            last = part(lasts, half - 1).index_select(0, bucket)
        else:
            bit = (half - 1) * BUCKET_BITS + (layout.lanes - 1) * layout.key_bits
            last = _field(table, bucket, bit, layout.key_bits)
        beyond = (last.sub_((half - 1) << layout.shift) if half > 1 else last) > target
        bucket.add_(beyond, alpha=half)
        target.add_(beyond, alpha=half << layout.shift)


def _search_any(table: Table[Tensor], bucket: Tensor, target: Tensor) -> Found:
    layout = table.layout
    _move_on(table, bucket, target, layout.reach + 1)
    lane, width = torch.zeros_like(bucket), layout.key_bits
    for half in _halvings(layout.lanes):
        lane.add_(_field(table, bucket, (lane + (half - 1)) * width, width) > target, alpha=half)
    hit = _field(table, bucket, lane * width, width) == target
    values = tuple(_value(table, bucket, lane, which) for which in range(layout.values))
    return Found(hit, lane.add_(bucket, alpha=layout.lanes), values)


def _search_unpacked(table: Table[Tensor], bucket: Tensor, target: Tensor) -> Found:
    layout = table.layout
    _move_on(table, bucket, target, layout.reach + 1)
    keys = table.data.view(torch.int32).view(-1, _LINE).narrow(1, 0, layout.lanes)
    equal = keys.index_select(0, bucket) == target.unsqueeze(1)
    # With AVX-512, Inductor cannot compile the place of the largest boolean.
    hit, lane = (equal.int() if torch.compiler.is_compiling() else equal).max(1)
    values = _unpacked_values(table, bucket, lane)
    return Found(hit.bool(), lane.add_(bucket, alpha=layout.lanes), values)


def probe(table: Table[Tensor], scaled: Tensor) -> Found:
    """Search for [M] int64 keys, given times `MIX_FIRST`. That tensor is overwritten."""
    search = _search_unpacked if _is_simple(table.layout) else _search_any
    return search(table, *_place(table.layout, scaled))


class SortedKeys(NamedTuple):
    """A copy of KenLM's tables with each order's keys sorted, for a binary search.

    KenLM's own search takes an unknown number of steps, which a GPU would have to report back.
    """

    words: int
    order: int
    unigrams: Tensor
    ids: Tensor  # int64 [words]: KenLM's id for each of the model's
    higher: list[tuple[Tensor, Tensor]]  # each order's keys, and their [K, 2] values


def sort_keys(
    tables: ProbingTables, unigrams: Tensor, hold: Callable[[Array], Tensor]
) -> SortedKeys:
    higher = []
    for table in tables.higher:
        slots = np.flatnonzero(table.keys)
        slots = slots[np.argsort(table.keys[slots], kind="stable")]
        keys = np.append(table.keys[slots], 2**63 - 1)  # so that every search ends at some key
        higher.append((hold(keys), hold(table.values_at(np.append(slots, 0)))))
    return SortedKeys(tables.words, tables.order, unigrams, hold(tables.wide_ids), higher)


def search_keys(tables: SortedKeys, n: int, keys: Tensor, wanted: Tensor) -> Found:
    stored, values = tables.higher[n - 2]
    at = torch.searchsorted(stored, keys)
    hit = wanted & (stored.take(at) == keys)
    return Found(hit, at, (values.take(2 * at), values.take(2 * at + 1)))
