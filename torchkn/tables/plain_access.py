"""A table's entries in plain NumPy, for jobs that end before compiled code could be loaded."""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tables.layout import BUCKET_BITS, BUCKET_WORDS, FLOAT_BITS
from torchkn.tables.table import Table


def _field(table: Table[Array], bucket: Array, bit: Array, width: int) -> Array:
    """int64: `width` bits of each bucket, from `bit` on."""
    eights = np.ndarray(table.data.nbytes - 7, "<i8", table.data, strides=(1,))
    byte = np.minimum(bit >> 3, 56)
    return eights[bucket * (8 * BUCKET_WORDS) + byte] >> (bit - 8 * byte) & ((1 << width) - 1)


def search(table: Table[Array], rows: Array, bucket: Array, target: Array) -> Array:
    """The slots of some rows' keys, from their home buckets and stored keys. Others get -1."""
    layout, slots = table.layout, np.full(len(bucket), -1)
    bits, bucket, target = np.arange(layout.lanes) * layout.key_bits, bucket[rows], target[rows]
    for _ in range(layout.reach + 1):
        if len(rows) == 0:
            break
        stored = _field(table, bucket[:, None], bits, layout.key_bits)
        hit, lane = np.nonzero(stored == target[:, None])
        slots[rows[hit]] = bucket[hit] * layout.lanes + lane
        going = stored[:, -1] > target
        rows, bucket, target = rows[going], bucket[going] + 1, target[going] + (1 << layout.shift)
    return slots


def values_at(table: Table[Array], slots: Array) -> Array:
    """[M] slots -> [M, 2] float32 values, which are 0 for slot -1."""
    layout, values = table.layout, np.zeros((len(slots), 2), np.float32)
    bucket, lane = np.divmod(slots[rows := np.flatnonzero(slots >= 0)], layout.lanes)
    for which in range(layout.values):
        bit = layout.lanes * layout.key_bits + (lane * layout.values + which) * layout.value_bits
        stored = _field(table, bucket, bit, layout.value_bits)
        if table.codes is None or layout.value_bits == FLOAT_BITS:
            values[rows, which] = stored.astype(np.uint32).view(np.float32)
        else:
            values[rows, which] = table.codes[stored + (which << layout.value_bits)]
    return values


def mixed_at(table: Table[Array], slots: Array) -> Array:
    """The mixed key in each slot, or -1 if the slot is empty or does not exist."""
    layout = table.layout
    inside = (slots >= 0) & (slots < layout.slots)
    bucket, lane = np.divmod(slots * inside, layout.lanes)
    stored = _field(table, bucket, lane * layout.key_bits, layout.key_bits)
    high, low = np.divmod(((bucket + 1) << layout.shift) - stored, layout.scale)
    return np.where(inside & (stored != 0), (high * 64 + low) & (2**layout.bits - 1), -1)


def write_backoffs(table: Table[Array], slots: Array, backoffs: Array) -> None:
    layout, data = table.layout, table.data
    bucket, lane = np.divmod(slots.astype(np.int64), layout.lanes)
    bit = bucket * BUCKET_BITS + layout.lanes * layout.key_bits + lane * 64 + 32
    change = _field(table, bucket, bit % BUCKET_BITS, 32) ^ backoffs.view(np.uint32)
    np.bitwise_xor.at(data, bit >> 6, change << (bit & 63))
    np.bitwise_xor.at(data, (bit + 31) >> 6, (change >> 1) >> (63 - (bit & 63)))
