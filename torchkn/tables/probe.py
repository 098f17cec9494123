"""Finding and reading the entries of a sorted table, in compiled code.

An entry's two float32 values travel as one int64: log-probability low, backoff high.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchkn.runtime.arrays import Array, Int64Rows, Int64s, UInt32s
from torchkn.runtime.compiler.intrinsics import (
    equal_fields,
    equal_lanes,
    i64,
    load_i64,
    load_u32,
    on_stack,
    prefetch,
    row_as,
    trailing_zeros,
)
from torchkn.runtime.compiler.jit import inline, jit, subroutine
from torchkn.runtime.threads import run_ranges
from torchkn.tables.descriptors import Sorted, as_array, host_address
from torchkn.tables.hashing import mix, place
from torchkn.tables.layout import UNMIX_FIRST, UNMIX_SECOND
from torchkn.tables.table import Table

AHEAD = 128  # how many probes the prefetching runs in front
THREAD_ROWS = 8192  # the least work worth a thread
_ROUND = 1024  # searches at a time, whose scratch stays in the first cache
_ROUND_ROOM = _ROUND + AHEAD
u = np.uint64  # an unsigned index spares numba's test for negative ones

# The search of one bucket gives (a lane, whether it matches, whether to go on, its values).
# Stored keys descend and an empty lane is 0, so the search goes on past a larger last key.
Searched = tuple[int, bool, bool, int]


@inline
def _unpacked_values(table: Sorted, line: int, lane: int) -> int:
    if table.values == 1:
        return int(load_u32(line + 4 * (table.lanes + lane)))
    return int(load_i64(line + 4 * table.lanes + 8 * lane))


@inline
def _search_unpacked(table: Sorted, line: int, target: int) -> Searched:
    """Search the bucket at address `line`, whose keys and values are whole 32-bit words."""
    last = table.lanes - 1
    equal = equal_lanes(line, target) & ((2 << last) - 1)
    lane = trailing_zeros(equal | 1 << last)
    return lane, equal != 0, load_u32(line + 4 * last) > target, _unpacked_values(table, line, lane)


@inline
def _field(line: int, bit: int, width: int) -> int:
    byte = min(bit >> 3, 56)  # never touch the next cache line
    return int(load_i64(line + byte) >> (bit - 8 * byte)) & ((1 << width) - 1)


@inline
def _packed_values(table: Sorted, line: int, lane: int) -> int:
    width = table.value_bits
    bit = table.lanes * table.key_bits + lane * table.values * width
    first = _field(line, bit, width)
    second = _field(line, bit + width, width) if table.values == 2 else 0
    if width < 32:
        first = load_u32(table.codes + 4 * first)
        second = load_u32(table.codes + 4 * ((1 << width) + second)) if table.values == 2 else 0
    return int(first | second << 32)


@inline
def _search_bucket(table: Sorted, line: int, target: int) -> Searched:
    """Search a bucket of any layout: with one vector comparison if it can, or else by halving."""
    if (table.key_bits == 32) & (table.value_bits == 32):
        return _search_unpacked(table, line, target)
    last, width = table.lanes - 1, table.key_bits
    equal = equal_fields(line, width, target) if (last < 16) & (width <= 32) else -1
    if equal >= 0:
        equal &= (2 << last) - 1
        lane, hit = trailing_zeros(equal | 1 << last), equal != 0
    else:
        lane, left = 0, table.lanes
        while left > 1:
            half = left >> 1
            lane += half * (_field(line, (lane + half - 1) * width, width) > target)
            left -= half
        hit = _field(line, lane * width, width) == target
    return lane, hit, _field(line, last * width, width) > target, _packed_values(table, line, lane)


@inline
def values_at(table: Sorted, slot: int) -> int:
    """The values in a slot; 0 for a slot that does not exist."""
    if slot < 0 or slot >= table.slots:
        return 0
    bucket = i64(u(slot) // u(table.lanes))
    return int(_packed_values(table, table.address + 64 * bucket, slot - bucket * table.lanes))


@inline
def home_line(table: Sorted, key: int) -> int:
    return int(table.address + 64 * place(mix(key, table.bits), table.scale, table.shift)[0])


@inline
def find(table: Sorted, key: int) -> tuple[int, int]:
    """(slot, values) of a key, or (-1, 0)."""
    home, target = place(mix(key, table.bits), table.scale, table.shift)
    for bucket in range(home, home + table.reach + 1):
        lane, hit, more, values = _search_bucket(table, table.address + 64 * bucket, target)
        if hit:
            return bucket * table.lanes + lane, values
        if not more:
            break
        target += 1 << table.shift
    return -1, 0


def _batched(search: Callable[[Sorted, int, int], Searched]) -> Any:
    @subroutine
    def find_all(
        table: Sorted, count: int, keys: Array, rows: Array, slots: Array, values: Array
    ) -> None:
        """`find` for many keys. Key k's results go to row `rows[k]`; a miss is slot -1, any values.

        Each round hashes some keys, and searches one bucket for each behind a run of prefetches.
        A search that must go on joins the next round, so nothing waits for a bucket or branches
        on one.
        """
        lines, targets = on_stack(_ROUND_ROOM), on_stack(_ROUND)  # lines are offsets in bytes
        outputs, unfinished = on_stack(_ROUND), on_stack(_ROUND)
        taken = waiting = 0
        while taken < count or waiting:
            fresh = min(count - taken, _ROUND - waiting)
            for k in range(fresh):
                home, target = place(mix(keys[u(taken + k)], table.bits), table.scale, table.shift)
                at = u(waiting + k)
                lines[at], targets[at], outputs[at] = 64 * home, target, rows[u(taken + k)]
            size, taken = waiting + fresh, taken + fresh
            for k in range(AHEAD):
                lines[u(size + k)] = 0
                prefetch(table.address + lines[u(k)])
            going = 0
            for k in range(size):
                prefetch(table.address + lines[u(k + AHEAD)])
                line, row = lines[u(k)], u(outputs[u(k)])
                lane, hit, more, values[row] = search(table, table.address + line, targets[u(k)])
                slots[row] = ((line >> 6) * table.lanes + lane) | i64(hit) - 1
                unfinished[u(going)] = k
                going += more
            waiting = 0
            for k in range(going):
                old, new = u(unfinished[u(k)]), u(waiting)
                target = targets[old]
                lines[new], outputs[new] = lines[old] + 64, outputs[old]
                targets[new] = target + (1 << table.shift)
                waiting += target <= table.reach << table.shift  # a damaged bucket never says stop

    return find_all


find_all = _batched(_search_bucket)
find_all_unpacked = _batched(_search_unpacked)  # the common case, which is faster


@jit
def _look_up(descriptors: Int64Rows, keys: Int64s, slots: Int64s, values: Int64s) -> None:
    table, rows, kept = row_as(Sorted, descriptors, 0), on_stack(_ROUND), on_stack(_ROUND)
    for start in range(0, len(keys), _ROUND):
        count = 0
        for row in range(start, min(start + _ROUND, len(keys))):
            rows[u(count)], kept[u(count)], slots[u(row)] = row, keys[u(row)], -1
            count += keys[u(row)] >= 0
        find_all(table, count, kept, rows, slots, values)
        for row in range(start, min(start + _ROUND, len(keys))):
            values[u(row)] &= ~(slots[u(row)] >> 63)


@jit
def read_rows(descriptors: Int64Rows, slots: Int64s, keys: Int64s, values: Int64s) -> None:
    table = row_as(Sorted, descriptors, 0)
    lanes, scale = u(table.lanes), u(table.scale)
    for row in range(len(slots)):
        prefetch(table.address + 64 * (slots[min(row + AHEAD, len(slots) - 1)] // table.lanes))
        keys[row], values[row] = -1, 0
        if 0 <= slots[row] < table.slots:
            bucket = i64(u(slots[row]) // lanes)
            line, lane = table.address + 64 * bucket, slots[row] - bucket * table.lanes
            stored = _field(line, lane * table.key_bits, table.key_bits)
            if stored:
                stretched = u(((bucket + 1) << table.shift) - stored)
                mixed = i64(stretched // scale) * 64 + i64(stretched % scale)
                keys[row] = mix(mixed, table.bits, UNMIX_SECOND, UNMIX_FIRST)
                values[row] = _packed_values(table, line, lane)


@jit
def _write_backoffs(descriptors: Int64Rows, slots: Int64s, backoffs: UInt32s, data: Int64s) -> None:
    table = row_as(Sorted, descriptors, 0)
    for row in range(len(slots)):
        prefetch(table.address + 64 * (slots[min(row + AHEAD, len(slots) - 1)] // table.lanes))
        bucket, lane = divmod(slots[row], table.lanes)
        word, shift = divmod(bucket * 512 + table.lanes * table.key_bits + lane * 64 + 32, 64)
        value, mask = i64(backoffs[row]), 0xFFFFFFFF
        data[word] = data[word] & ~(mask << shift) | value << shift
        if shift > 32:
            data[word + 1] = data[word + 1] & ~(mask >> (64 - shift)) | value >> (64 - shift)


def describe_all(*tables: Table[Array]) -> Array:
    """The descriptors of some tables that are not a model's orders."""
    return as_array(table.describe(host_address) for table in tables)


def write_backoffs(table: Table[Array], slots: Array, backoffs: Array) -> None:
    """Change the float32 backoffs in some filled slots of a table that is still being made."""
    assert (table.layout.values, table.layout.value_bits) == (2, 32)
    slots, bits = np.ascontiguousarray(slots, np.int64), backoffs.view(np.uint32)
    _write_backoffs(describe_all(table), slots, np.ascontiguousarray(bits), table.data)


def _each(kernel: Callable[..., None], table: Table[Array], given: Array) -> tuple[Array, Array]:
    descriptors, given = describe_all(table), np.ascontiguousarray(given, np.int64)
    found, values = np.empty(len(given), np.int64), np.empty(len(given), np.int64)
    run_ranges(
        lambda a, b: kernel(descriptors, given[a:b], found[a:b], values[a:b]),
        len(given),
        THREAD_ROWS,
    )
    return found, values.view(np.float32).reshape(-1, 2)


def look_up(table: Table[Array], keys: Array) -> tuple[Array, Array]:
    """[M] keys -> ([M] slots, [M, 2] float32 values). Absent or negative keys give -1 and 0."""
    return _each(_look_up, table, keys)


def read_slots(table: Table[Array], slots: Array) -> tuple[Array, Array]:
    """[M] slots -> ([M] keys, [M, 2] float32 values). Empty slots give -1 and 0."""
    return _each(read_rows, table, slots)
