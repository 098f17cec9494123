"""Building one table from blocks of (key, values), wherever the workspace keeps them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import (
    Array,
    Indices,
    Int32s,
    Int64s,
    UInt32s,
    UInt64s,
    aligned_empty,
    index_type,
)
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.shuffle import Shuffle
from torchkn.runtime.columns.sort import sort_keys
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.tables.hashing import mix, place
from torchkn.tables.layout import (
    BUCKET_WORDS,
    FLOAT_BITS,
    HASH_LIMIT,
    UNMIX_FIRST,
    UNMIX_SECOND,
    Layout,
    candidates,
    hash_bits,
)
from torchkn.tables.table import Table

# Gives int64 [M] keys, negative for rows to leave out, and [M, 1 or 2] float32 values or
# uint32 codes. On a cluster it is pickled.
Rows = Callable[[], tuple[Array, Array]]


class DuplicateKey(TorchknError):
    def __init__(self, key: int, row: int = -1) -> None:
        super().__init__("an n-gram is listed twice")
        self.key, self.row = key, row  # its second row, where that is known


def _refuse_duplicates(mixed: Array, bits: int) -> None:
    twice = np.flatnonzero(mixed[1:] == mixed[:-1])
    if len(twice):
        raise DuplicateKey(mix.py_func(int(mixed[twice[0]]), bits, UNMIX_SECOND, UNMIX_FIRST))


@jit
def _mix_all(keys: Int64s, bits: int, mixed: Int64s) -> None:
    for row in range(len(keys)):
        mixed[row] = -1 if keys[row] < 0 else mix(keys[row], bits)


def _send(store: Store, rows: Rows, bits: int) -> tuple[Piece, ...]:
    keys, values = rows()
    mixed = np.empty(len(keys), np.int64)
    _mix_all(np.ascontiguousarray(keys, np.int64), bits, mixed)
    mixed, order = sort_keys(mixed)
    left_out = int(np.searchsorted(mixed, 0))
    _refuse_duplicates(mixed[left_out:], bits)
    together = np.ascontiguousarray(values).view(f"u{4 * values.shape[1]}").ravel()
    return store(mixed[left_out:]), store(together.take(order[left_out:])), store(order)


@jit
def _queue(mixed: Int64s, layout: Layout, first: int, homes: Int32s) -> tuple[int, int, int]:
    """Place a part's keys as if nothing came before: (next free slot, reach, lead).

    If the parts before it fill the slots below c, some key lies (c + lead - 1) // lanes
    buckets past its home.
    """
    for key in mixed:
        homes[place(key, layout.scale, layout.shift)[0] - first] += 1
    free, reach, total, lead = 0, 0, 0, -(2**62)
    for index in range(len(homes)):
        start = (first + index) * layout.lanes
        total += homes[index]
        free = max(free, start) + homes[index] if homes[index] else free
        reach = max(reach, free - start)
        lead = max(lead, total - start) if homes[index] else lead
    return free, (reach - 1) // layout.lanes, lead


def _survey(_: Store, mixed: Column, layout: Layout, first: int, end: int) -> tuple[int, ...]:
    return len(mixed), *_queue(mixed.read(), layout, first, np.zeros(end - first + 1, np.int32))


@inline
def _put(data: Array, bit: int, value: int) -> None:
    word, shift = np.uint64(bit >> 6), bit & 63
    data[word] |= value << shift
    data[word + np.uint64(1)] |= (value >> 1) >> (63 - shift)


class _Entries(NamedTuple):
    mixed: Int64s  # the keys, sorted
    order: UInt32s  # the row of each
    values: UInt64s | UInt32s  # by row: two values, or one


@jit
def _write(
    entries: _Entries, layout: Layout, first: int, free: int, data: Int64s, slots: Indices
) -> None:
    """Each entry goes to its home bucket, or just after the entry before it."""
    (mixed, order, values), (bucket, lane) = entries, divmod(free, layout.lanes)
    for at in range(len(mixed)):
        home, stored = place(mixed[at], layout.scale, layout.shift)
        lane *= home <= bucket
        bucket = max(bucket, home)
        line = (bucket - first) * 512
        _put(data, line + lane * layout.key_bits, stored + ((bucket - home) << layout.shift))
        bit = line + layout.lanes * layout.key_bits + lane * layout.values * layout.value_bits
        both = np.int64(values[order[at]])
        _put(data, bit, both & 0xFFFFFFFF)
        if layout.values == 2:
            _put(data, bit + layout.value_bits, (both >> 32) & 0xFFFFFFFF)
        slots[order[at]] = bucket * layout.lanes + lane
        full = lane + 1 == layout.lanes
        bucket += full
        lane = (lane + 1) * (not full)


class _Filled(NamedTuple):
    """A part's buckets. Earlier parts reach into its `head`, and its `tail` into later ones."""

    head: Array
    body: Piece
    tail: Array
    slots: Piece


def _fill(
    store: Store,
    mixed: Column,
    values: Column,
    layout: Layout,
    edges: tuple[tuple[int, int], tuple[int, int]],
    reply: bool,
) -> _Filled:
    """`edges` has the part's range of home buckets, and the first free slots before and after."""
    homes, free = edges
    keys, order = sort_keys(mixed.read())
    _refuse_duplicates(keys, layout.bits)
    own = (homes[1] - homes[0]) * BUCKET_WORDS
    shared, used = (max(-(-slot // layout.lanes) - homes[0], 0) * BUCKET_WORDS for slot in free)
    data = np.zeros(max(own, used) + 1, np.int64)
    slots = np.empty(len(keys), index_type(layout.slots))
    _write(_Entries(keys, order, values.read()), layout, homes[0], free[0], data, slots)
    shared = min(shared, own)
    body = store(data[shared:own])
    replies = store(slots if reply else slots[:0].copy())
    return _Filled(data[:shared].copy(), body, data[own:-1].copy(), replies)


def _stitch(space: Workspace, parts: list[_Filled]) -> Column:
    pieces, carried = [], np.zeros(0, np.int64)
    for head, body, tail, _ in parts:
        pieces += [*Column.of(head | carried[: len(head)]).pieces, body]
        rest, carried = carried[len(head) :], tail.copy()
        carried[: len(rest)] |= rest
    return space.column(pieces, np.int64)


def _return(store: Store, order: Column, replies: Column) -> tuple[Piece]:
    slots = np.full(len(order), -1, replies.dtype)
    slots[order.read()[len(order) - len(replies) :]] = replies.read()
    return (store(slots),)


def _choose(
    space: Workspace, shuffle: Shuffle, mixed: Column, layouts: Iterable[Layout]
) -> tuple[Layout, list[int]]:
    """The first layout in which every key fits, and the first free slot before each part."""
    for layout in layouts:
        homes = pairwise(layout.home(edge) for edge in shuffle.edges.tolist())
        parts = zip(shuffle.parts(mixed), homes, strict=True)
        tasks = ((part, layout, *span) for part, span in parts)
        frees, reach = [0], 0
        for size, free, own_reach, lead in space.map(_survey, tasks):
            reach = max(reach, own_reach, (frees[-1] + lead - 1) // layout.lanes)
            frees.append(max(free, frees[-1] + size))
        if (layout := layout._replace(reach=reach)).sound():
            return layout, frees
    raise TorchknError("the n-grams do not fit any table layout; are some listed many times?")


def build_table(
    space: Workspace,
    blocks: Iterable[Rows],
    *,
    universe: int,
    count: int,
    values: int,
    load: int,
    value_bits: int = FLOAT_BITS,
    reply: bool = True,
    tight: bool = False,
) -> tuple[Table[Column], Column]:
    """A table of `count` different keys below `universe`, and with `reply` each row's slot.

    The bytes depend only on the entries: not on their order, the blocks or the threads. If it is
    `tight`, a mixed key has no more bits than the universe needs.
    """
    bits = hash_bits(universe, 0 if tight else count)
    if bits > HASH_LIMIT:
        raise TorchknError(
            f"an order's contexts times the words is past the limit of 2^{HASH_LIMIT}; "
            "use a smaller vocabulary, or prune"
        )
    mixed, payload, order = space.columns(
        _send, zip(blocks, repeat(bits)), np.int64, f"u{4 * values}", np.uint32
    )
    assert len(mixed) == count
    shuffle = Shuffle(space, mixed, 2**bits)
    layouts = candidates(count, bits, values, value_bits, load)
    layout, frees = _choose(space, shuffle, mixed, layouts)
    homes = [*(layout.home(edge) for edge in shuffle.edges[:-1].tolist()), layout.buckets]
    rows = shuffle.parts(mixed), shuffle.parts(payload)
    edges = zip(pairwise(homes), pairwise(frees), strict=True)
    parts = space.map(_fill, zip(*rows, repeat(layout), edges, repeat(reply)))
    del mixed, payload, rows
    slots = space.column([part.slots for part in parts], index_type(layout.slots))
    if reply:
        back = zip(order.each_piece(), shuffle.replies(slots), strict=True)
        (slots,) = space.columns(_return, back, slots.dtype)
    return Table(layout, _stitch(space, parts)), slots


def in_memory(column: Column) -> Array:
    """A column as one array that starts on a cache line."""
    return column.read(aligned_empty(len(column), column.dtype))


def build_from_arrays(
    keys: Array,
    values: Array,
    universe: int,
    load: int = 75,
    codes: Array | None = None,
    *,
    reply: bool = True,
    tight: bool = False,
) -> tuple[Table[Array], Array]:
    """`build_table` for arrays. With `codes`, `values` are indices into it."""
    width = values.shape[1]
    value_bits = FLOAT_BITS if codes is None else (len(codes) // width).bit_length() - 1
    with Workspace() as space:
        space.expect(len(keys))
        spans = [slice(at, at + space.block) for at in range(0, len(keys), space.block)]
        blocks = (lambda span=span: (keys[span], values[span]) for span in spans)
        count = int(np.count_nonzero(keys >= 0))
        try:
            table, slots = build_table(
                space,
                blocks,
                universe=universe,
                count=count,
                values=width,
                load=load,
                value_bits=value_bits,
                reply=reply,
                tight=tight,
            )
        except DuplicateKey as twice:
            raise DuplicateKey(twice.key, int(np.flatnonzero(keys == twice.key)[1])) from None
        return replace(table.map(in_memory), codes=codes), slots.read()
