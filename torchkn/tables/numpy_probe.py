"""The twin of `probe.py` in NumPy, for jobs that end before compiled code would pay."""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tables.hashing import mix, place
from torchkn.tables.layout import BUCKET_BITS, BUCKET_WORDS, FLOAT_BITS, UNMIX_FIRST, UNMIX_SECOND
from torchkn.tables.table import Table


def _field(table: Table[Array], bucket: Array, bit: Array, width: int) -> Array:
    """int64: `width` bits of each bucket, from `bit` on."""
    eights = np.ndarray(table.data.nbytes - 7, "<i8", table.data, strides=(1,))
    byte = np.minimum(bit >> 3, 56)
    return eights[bucket * (8 * BUCKET_WORDS) + byte] >> (bit - 8 * byte) & ((1 << width) - 1)


def _stored_keys(table: Table[Array], bucket: Array) -> Array:
    """[lanes, M] the keys of some buckets."""
    layout = table.layout
    if layout.unpacked:
        lines = table.data.view(np.uint32).reshape(-1, 2 * BUCKET_WORDS).take(bucket, 0)
        return lines.T[: layout.lanes].copy()
    bits = np.arange(layout.lanes)[:, None] * layout.key_bits
    return _field(table, bucket, bits, layout.key_bits)


def _values(table: Table[Array], bucket: Array, lane: Array, which: int) -> Array:
    """float32: the log-probabilities (0) or backoffs (1) of some entries."""
    layout, index = table.layout, lane * table.layout.values + which
    if layout.unpacked:
        return table.data.view(np.float32).take(bucket * (2 * BUCKET_WORDS) + layout.lanes + index)
    bit = layout.lanes * layout.key_bits + index * layout.value_bits
    stored = _field(table, bucket, bit, layout.value_bits)
    if table.codes is None or layout.value_bits == FLOAT_BITS:
        return stored.astype(np.uint32).view(np.float32)
    return table.codes[stored + (which << layout.value_bits)]


def look_up(table: Table[Array], keys: Array, wanted: Array) -> tuple[Array, Array]:
    """[M] int64 keys -> ([M] slots, [M, 2] values); -1 and 0 if absent or not wanted."""
    layout, rows = table.layout, np.flatnonzero(wanted)
    slots, values = np.full(len(keys), -1), np.zeros((len(keys), 2), np.float32)
    bucket, target = place.py_func(
        mix.py_func(keys.take(rows), layout.bits), layout.scale, layout.shift
    )
    for _ in range(layout.reach + 1):
        if len(rows) == 0:
            break
        stored = _stored_keys(table, bucket)
        target = target.astype(stored.dtype, copy=False)
        larger = (stored > target).view(np.uint8)  # stored keys descend
        hits = np.flatnonzero((stored == target).any(0))
        found, home = rows.take(hits), bucket.take(hits)
        lane = larger[:-1].sum(0, np.uint8).take(hits).astype(np.int64)
        slots[found] = home * layout.lanes + lane
        for which in range(layout.values):
            values[:, which][found] = _values(table, home, lane, which)
        going = np.flatnonzero(larger[-1].view(np.bool_))
        rows, bucket, target = rows[going], bucket[going] + 1, target[going] + (1 << layout.shift)
    return slots, values


def read_slots(table: Table[Array], slots: Array) -> tuple[Array, Array]:
    layout, values = table.layout, np.zeros((len(slots), 2), np.float32)
    inside = (slots >= 0) & (slots < layout.slots)
    bucket, lane = np.divmod(slots * inside, layout.lanes)
    stored = _field(table, bucket, lane * layout.key_bits, layout.key_bits)
    high, low = np.divmod(((bucket + 1) << layout.shift) - stored, layout.scale)
    keys = mix.py_func(high * 64 + low, layout.bits, UNMIX_SECOND, UNMIX_FIRST)
    filled = inside & (stored != 0)
    for which in range(layout.values):
        values[:, which] = np.where(filled, _values(table, bucket, lane, which), 0)
    return np.where(filled, keys, -1), values


def write_backoffs(table: Table[Array], slots: Array, backoffs: Array) -> None:
    layout, data = table.layout, table.data
    bucket, lane = np.divmod(slots, layout.lanes)
    bit = bucket * BUCKET_BITS + layout.lanes * layout.key_bits + lane * 64 + 32
    change = _field(table, bucket, bit % BUCKET_BITS, 32) ^ backoffs
    np.bitwise_xor.at(data, bit >> 6, change << (bit & 63))
    np.bitwise_xor.at(data, (bit + 31) >> 6, (change >> 1) >> (63 - (bit & 63)))
