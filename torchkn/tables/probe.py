"""Finding and reading entries, in compiled code.

An entry's two float32 values travel as one int64: log-probability low, backoff high.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.intrinsics import (
    equal_fields,
    equal_lanes,
    load_i64,
    load_u32,
    prefetch,
    trailing_zeros,
)
from torchkn.runtime.jit import allocating, inline, jit
from torchkn.runtime.threads import run_ranges
from torchkn.tables import plain_access
from torchkn.tables.layout import MIX_FIRST, MIX_SECOND, UNMIX_FIRST, UNMIX_SECOND
from torchkn.tables.table import PLAN_WIDTH, Table, host_address

AHEAD = 128  # how many probes the prefetching runs in front
BLOCK = 2048  # probes at a time
_ROUND = 1024  # searches at a time, whose scratch stays in cache
u = np.uint64  # an unsigned index spares numba's test for negative ones
THREAD_ROWS = 8192  # the least work worth a thread


class Spec(NamedTuple):
    """A row of a plan. In the unigrams' row, `entries` is the model's order."""

    address: int
    codes: int
    slots: int
    entries: int
    bits: int
    scale: int
    shift: int
    lanes: int
    key_bits: int
    value_bits: int
    values: int
    reach: int


@inline
def spec_of(plan: int, n: int) -> Spec:
    at = plan + (n - 1) * PLAN_WIDTH * 8
    return Spec(
        load_i64(at), load_i64(at + 8), load_i64(at + 16), load_i64(at + 24),
        load_i64(at + 32), load_i64(at + 40), load_i64(at + 48), load_i64(at + 56),
        load_i64(at + 64), load_i64(at + 72), load_i64(at + 80), load_i64(at + 88),
    )  # fmt: skip


@inline
def mix(key: int, bits: int, first: int = MIX_FIRST, second: int = MIX_SECOND) -> int:
    """A bijection on `bits` bits. The inverse multipliers, swapped, undo it."""
    mask = (1 << bits) - 1
    mixed = (key * first) & mask
    return ((mixed ^ (mixed >> ((bits + 1) >> 1))) * second) & mask


@inline
def place(mixed: int, scale: int, shift: int) -> tuple[int, int]:
    """(home bucket, stored key there). Each bucket further on adds 2^shift to the stored key."""
    stretched = (mixed >> 6) * scale + (mixed & 63)
    return stretched >> shift, (1 << shift) - (stretched & ((1 << shift) - 1))


@inline
def _field(line: int, bit: int, width: int) -> int:
    byte = min(bit >> 3, 56)  # never touch the next cache line
    return int(load_i64(line + byte) >> (bit - 8 * byte)) & ((1 << width) - 1)


@inline
def is_plain(spec: Spec) -> bool:
    return (spec.key_bits == 32) & (spec.value_bits == 32)


@inline
def search(spec: Spec, plain: bool, line: int, target: int) -> tuple[int, bool, bool]:
    """Search the bucket at address `line`: (a lane, whether it matches, whether to go on).

    Stored keys descend and an empty lane is 0, so the search goes on past a larger last key.
    """
    last = spec.lanes - 1
    if plain:
        equal = equal_lanes(line, target) & ((2 << last) - 1)
        return trailing_zeros(equal | 1 << last), equal != 0, load_u32(line + 4 * last) > target
    narrow = (last < 16) & (spec.key_bits <= 32)
    equal = equal_fields(line, spec.key_bits, target) if narrow else -1
    if equal >= 0:
        equal &= (2 << last) - 1
        more = _field(line, last * spec.key_bits, spec.key_bits) > target
        return trailing_zeros(equal | 1 << last), equal != 0, more
    lane, left = 0, spec.lanes
    while left > 1:
        half = left >> 1
        lane += half * (_field(line, (lane + half - 1) * spec.key_bits, spec.key_bits) > target)
        left -= half
    stored = _field(line, lane * spec.key_bits, spec.key_bits)
    return lane, stored == target, stored > target


@inline
def values_in(spec: Spec, plain: bool, line: int, lane: int) -> int:
    if plain:
        if spec.values == 1:
            return int(load_u32(line + 4 * (spec.lanes + lane)))
        return int(load_i64(line + 4 * spec.lanes + 8 * lane))
    width = spec.value_bits
    bit = spec.lanes * spec.key_bits + lane * spec.values * width
    first = _field(line, bit, width)
    second = _field(line, bit + width, width) if spec.values == 2 else 0
    if width < 32:
        first = load_u32(spec.codes + 4 * first)
        second = load_u32(spec.codes + 4 * ((1 << width) + second)) if spec.values == 2 else 0
    return int(first | second << 32)


@inline
def values_at(plan: int, n: int, slot: int) -> int:
    """The values in a slot of order `n`; 0 for a slot that does not exist."""
    spec = spec_of(plan, n)
    if slot < 0 or slot >= spec.slots:
        return 0
    if n == 1:
        return int(load_i64(spec.address + 8 * slot))
    bucket = np.int64(np.uint64(slot) // np.uint64(spec.lanes))
    line = spec.address + 64 * bucket
    return int(values_in(spec, is_plain(spec), line, slot - bucket * spec.lanes))


@inline
def home_line(spec: Spec, key: int) -> int:
    return int(spec.address + 64 * place(mix(key, spec.bits), spec.scale, spec.shift)[0])


@inline
def find(spec: Spec, key: int) -> tuple[int, int]:
    """(slot, values) of a key, or (-1, 0)."""
    home, target = place(mix(key, spec.bits), spec.scale, spec.shift)
    for bucket in range(home, home + spec.reach + 1):
        line = spec.address + 64 * bucket
        lane, hit, more = search(spec, is_plain(spec), line, target)
        if hit:
            return bucket * spec.lanes + lane, values_in(spec, is_plain(spec), line, lane)
        if not more:
            break
        target += 1 << spec.shift
    return -1, 0


@inline
def _plain(spec: Spec, lanes: int, values: int) -> Spec:
    """The same spec, with its shape as constants that the compiler can see."""
    return Spec(
        spec.address, spec.codes, spec.slots, spec.entries, spec.bits, spec.scale, spec.shift,
        lanes, 32, 32, values, spec.reach,
    )  # fmt: skip


@inline
def _search_all(
    spec: Spec, plain: bool, size: int, work: Array, slots: Array, values: Array
) -> int:
    """Search one bucket for each column of `work`. Lists those that go on, and counts them."""
    places, targets, rows, onward = work[0], work[1], work[2], work[3]
    for k in range(min(size, AHEAD)):
        prefetch(spec.address + places[u(k)])
    going = 0
    for k in range(size):
        prefetch(spec.address + places[u(k + AHEAD)])
        at, row = places[u(k)], u(rows[u(k)])
        lane, hit, more = search(spec, plain, spec.address + at, targets[u(k)])
        slots[row] = ((at >> 6) * spec.lanes + lane) | np.int64(hit) - 1
        values[row] = values_in(spec, plain, spec.address + at, lane)
        onward[u(going)] = k
        going += more
    return going


@allocating
def probe(spec: Spec, count: int, keys: Array, to: Array, slots: Array, values: Array) -> None:
    """`find` for many keys. Key k's results go to row `to[k]`; a miss is slot -1, any values.

    Each round hashes some keys, and searches their buckets behind a run of prefetches. A search
    that must go on joins the next round, so that nothing branches on a bucket or waits for one.
    """
    work = np.empty((4, min(count, _ROUND) + AHEAD), np.int64)
    places, targets, rows, onward = work[0], work[1], work[2], work[3]
    taken = waiting = 0
    while taken < count or waiting:
        fresh = min(count - taken, _ROUND - waiting)
        for k in range(fresh):
            home, target = place(mix(keys[u(taken + k)], spec.bits), spec.scale, spec.shift)
            places[u(waiting + k)], targets[u(waiting + k)] = 64 * home, target
        for k in range(fresh):
            rows[u(waiting + k)] = to[u(taken + k)]
        size, taken = waiting + fresh, taken + fresh
        for k in range(size, size + AHEAD):
            places[u(k)] = 0
        if is_plain(spec) and spec.lanes == 5 and spec.values == 2:
            going = _search_all(_plain(spec, 5, 2), True, size, work, slots, values)
        elif is_plain(spec) and spec.lanes == 8 and spec.values == 1:
            going = _search_all(_plain(spec, 8, 1), True, size, work, slots, values)
        else:
            going = _search_all(spec, False, size, work, slots, values)
        waiting = 0
        for j in range(going):
            old, new = u(onward[u(j)]), u(waiting)
            target = targets[old]
            places[new], rows[new] = places[old] + 64, rows[old]
            targets[new] = target + (1 << spec.shift)
            waiting += target <= spec.reach << spec.shift  # a damaged bucket can always say more


@jit
def _look_up(plan: int, keys: Array, slots: Array, values: Array) -> None:
    in_order = np.arange(min(len(keys), BLOCK), dtype=np.int32)
    for start in range(0, len(keys), BLOCK):
        stop = min(start + BLOCK, len(keys))
        for row in range(start, stop):
            slots[u(row)] = max(keys[u(row)], 0)
        some = slots[start:]
        probe(spec_of(plan, 1), stop - start, some, in_order, some, values[start:])
        for row in range(start, stop):
            slots[u(row)] |= keys[u(row)] >> 63
            values[u(row)] &= ~(slots[u(row)] >> 63)


@jit
def _read(plan: int, slots: Array, keys: Array, values: Array) -> None:
    spec = spec_of(plan, 1)
    lanes, scale = np.uint64(spec.lanes), np.uint64(spec.scale)
    for row in range(len(slots)):
        prefetch(spec.address + 64 * (slots[min(row + AHEAD, len(slots) - 1)] // spec.lanes))
        keys[row], values[row] = -1, 0
        if 0 <= slots[row] < spec.slots:
            bucket = np.int64(np.uint64(slots[row]) // lanes)
            line, lane = spec.address + 64 * bucket, slots[row] - bucket * spec.lanes
            stored = _field(line, lane * spec.key_bits, spec.key_bits)
            if stored:
                stretched = np.uint64(((bucket + 1) << spec.shift) - stored)
                mixed = np.int64(stretched // scale) * 64 + np.int64(stretched % scale)
                keys[row] = mix(mixed, spec.bits, UNMIX_SECOND, UNMIX_FIRST)
                values[row] = values_in(spec, is_plain(spec), line, lane)


@jit
def _write_backoffs(plan: int, slots: Array, backoffs: Array, data: Array) -> None:
    spec = spec_of(plan, 1)
    for row in range(len(slots)):
        prefetch(spec.address + 64 * (slots[min(row + AHEAD, len(slots) - 1)] // spec.lanes))
        bucket, lane = divmod(slots[row], spec.lanes)
        word, shift = divmod(bucket * 512 + spec.lanes * spec.key_bits + lane * 64 + 32, 64)
        value, mask = np.int64(backoffs[row]), 0xFFFFFFFF
        data[word] = data[word] & ~(mask << shift) | value << shift
        if shift > 32:
            data[word + 1] = data[word + 1] & ~(mask >> (64 - shift)) | value >> (64 - shift)


def write_backoffs(table: Table[Array], slots: Array, backoffs: Array) -> None:
    """Change the float32 backoffs in some filled slots of a table that is still being made."""
    assert (table.layout.values, table.layout.value_bits) == (2, 32)
    if not _write_backoffs.pays(2e-7 * len(slots)):
        return plain_access.write_backoffs(table, slots, backoffs)
    plan = np.array(table.describe(host_address), np.int64)
    _write_backoffs(host_address(plan), slots, backoffs.view(np.uint32), table.data)


def _each(kernel: Callable[..., None], table: Table[Array], given: Array) -> tuple[Array, Array]:
    plan = np.array(table.describe(host_address), np.int64)
    given = np.require(given, np.int64, ["C", "W"])
    found, values = np.empty(len(given), np.int64), np.empty(len(given), np.int64)
    run_ranges(
        lambda a, b: kernel(host_address(plan), given[a:b], found[a:b], values[a:b]),
        len(given),
        THREAD_ROWS,
    )
    return found, values.view(np.float32).reshape(-1, 2)


def look_up(table: Table[Array], keys: Array) -> tuple[Array, Array]:
    """[M] keys -> ([M] slots, [M, 2] float32 values). Absent or negative keys give -1 and 0."""
    if not _look_up.pays(5e-5 + 2e-7 * len(keys)):
        mixed = mix.py_func(keys.astype(np.int64), table.layout.bits)
        places = place.py_func(mixed, table.layout.scale, table.layout.shift)
        slots = plain_access.search(table, np.flatnonzero(keys >= 0), *places)
        return slots, plain_access.values_at(table, slots)
    return _each(_look_up, table, keys)


def read_slots(table: Table[Array], slots: Array) -> tuple[Array, Array]:
    """[M] slots -> ([M] keys, [M, 2] float32 values). Empty slots give -1 and 0."""
    if not _read.pays(5e-5 + 1e-7 * len(slots)):
        mixed = plain_access.mixed_at(table, slots.astype(np.int64))
        keys = mix.py_func(mixed, table.layout.bits, UNMIX_SECOND, UNMIX_FIRST)
        values = plain_access.values_at(table, np.where(mixed < 0, -1, slots.astype(np.int64)))
        return np.where(mixed < 0, -1, keys), values
    return _each(_read, table, slots)
