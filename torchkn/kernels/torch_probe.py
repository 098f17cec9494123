"""Finding and reading entries in plain tensor operations, as `tables/probe.py` does in numba.

There are three searches. Two are for tables of whole 32-bit words: one suits the CPU, and one
has fixed shapes and few launches. The third reads any layout.
"""

from itertools import islice, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchkn.tables.layout import BUCKET_BITS, BUCKET_WORDS, FLOAT_BITS, MIX_SECOND, Layout
from torchkn.tables.table import Table

_LINE = 2 * BUCKET_WORDS  # 32-bit words in a bucket


class Found(NamedTuple):
    """The results of M searches. Where there is no hit, the slot and the values mean nothing."""

    hit: Tensor
    slot: Tensor
    values: tuple[Tensor, ...]  # float32: the log-probability, then the backoff if there is one


def tail(tensor: Tensor, skip: int) -> Tensor:
    """`tensor[skip:]`, which fake CUDA tensors lack."""
    return tensor.narrow(0, skip, len(tensor) - skip)


def _halvings(size: int) -> list[int]:
    """The steps of a binary search among `size` places."""
    return [size // 2, *_halvings(size - size // 2)] if size > 1 else []


def _is_simple(layout: Layout) -> bool:
    """Whether the values are float32, and the stored keys compare as int32."""
    return layout.plain and (layout.reach + 1) << layout.shift < 2**31


def _place(layout: Layout, scaled: Tensor) -> tuple[Tensor, Tensor]:
    """Keys times `MIX_FIRST`, which are overwritten -> (home buckets, stored keys there)."""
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
    return tail(table.codes, which << layout.value_bits).index_select(0, stored)


def _plain_values(table: Table[Tensor], bucket: Tensor, lane: Tensor) -> tuple[Tensor, ...]:
    lanes, values = table.layout.lanes, table.layout.values
    lines = table.data.view(torch.float32).view(-1, _LINE)
    entries = lines.narrow(1, lanes, lanes * values).view(-1, lanes, values)
    return torch.ops.aten.index(entries, [bucket, lane]).unbind(1)


def backoffs_in(table: Table[Tensor], slot: Tensor) -> Tensor:
    """[M] the second values in these slots, which must exist."""
    lanes = table.layout.lanes
    bucket = slot // lanes
    lane = slot.sub(bucket, alpha=lanes)
    if table.layout.plain:
        return _plain_values(table, bucket, lane)[1]
    return _value(table, bucket, lane, 1)


def _move_on(table: Table[Tensor], bucket: Tensor, target: Tensor, places: int) -> None:
    """Move each search to where its key belongs, which is one of `places` buckets from here."""
    layout = table.layout
    for half in _halvings(places):
        if _is_simple(layout):
            lasts = table.data.view(torch.int32).view(-1, _LINE).select(1, layout.lanes - 1)
            last = tail(lasts, half - 1).index_select(0, bucket)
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


def _search_fixed(table: Table[Tensor], bucket: Tensor, target: Tensor) -> Found:
    layout = table.layout
    _move_on(table, bucket, target, layout.reach + 1)
    keys = table.data.view(torch.int32).view(-1, _LINE).narrow(1, 0, layout.lanes)
    hit, lane = (keys.index_select(0, bucket) == target.unsqueeze(1)).max(1)
    values = _plain_values(table, bucket, lane)
    return Found(hit, lane.add_(bucket, alpha=layout.lanes), values)


def _among(quarters: Tensor, quarter: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Among the first keys of these quarter buckets: (where each target belongs, key - target)."""
    keys = quarters.index_select(0, quarter).view(torch.int32)
    larger = torch.zeros_like(quarter, dtype=torch.uint8)  # stored keys descend
    for column in range(count - 1):
        larger += (keys[column::4] > target).view(torch.uint8)
    place = larger.long()
    return place, keys.gather(0, torch.arange(0, len(keys), 4).add_(place)).sub_(target)


def _search_compact(table: Table[Tensor], bucket: Tensor, target: Tensor) -> Found:
    """Read four keys at a time, for an ever shorter list of searches.

    On the CPU only a flat gather overlaps its cache misses, and its widest type holds four keys.
    """
    layout, quarters = table.layout, table.data.view(torch.complex128)
    quarter, lanes = bucket * 4, layout.lanes
    lane, excess = _among(quarters, quarter, target, min(lanes, 4))
    rows, over = None, excess
    for step, first in islice(product(range(layout.reach + 1), range(0, lanes, 4)), 1, None):
        if len(going := (over > 0).nonzero().squeeze(1)) == 0:
            break
        rows = going if rows is None else rows.gather(0, going)
        quarter, target = quarter.gather(0, going), target.gather(0, going)
        if first == 0:
            target += 1 << layout.shift
            bucket.scatter_(0, rows, (quarter >> 2).add_(step))
        onward = quarters[4 * step + first // 4 :]
        place, over = _among(onward, quarter, target, min(lanes - first, 4))
        lane.scatter_(0, rows, place.add_(first))
        excess.scatter_(0, rows, over)
    if layout.values == 1:
        floats = table.data.view(torch.float32)[layout.lanes :]
        values = floats.index_select(0, lane.add(bucket, alpha=_LINE))
    else:  # both in one read. They start at an odd word, where `view` cannot
        count = len(table.data) - (layout.lanes + 1) // 2
        pairs = torch.frombuffer(
            table.data.numpy(), dtype=torch.int64, count=count, offset=4 * layout.lanes
        )
        values = pairs.index_select(0, lane.add(bucket, alpha=BUCKET_WORDS)).view(torch.float32)
    slot = lane.add_(bucket, alpha=layout.lanes)
    return Found(excess.logical_not(), slot, values.view(-1, layout.values).unbind(1))


def probe(table: Table[Tensor], scaled: Tensor, compact: bool) -> Found:
    """Search for [M] int64 keys, given times `MIX_FIRST`. That tensor is overwritten.

    With `compact`, which is for the CPU, shapes may depend on the data.
    """
    search = _search_compact if compact else _search_fixed
    return (search if _is_simple(table.layout) else _search_any)(
        table, *_place(table.layout, scaled)
    )
