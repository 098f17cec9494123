"""Scoring in plain NumPy, for jobs that end before compiled code could be loaded."""

import numpy as np

from torchkn.runtime.arrays import Array, sentence_starts
from torchkn.tables.layout import BUCKET_WORDS, FLOAT_BITS
from torchkn.tables.probe import mix, place
from torchkn.tables.probing import ProbingTable, ProbingTables, extend_key
from torchkn.tables.table import Table, Tables


def seconds(tokens: int) -> float:
    """Roughly how long this takes."""
    return 1e-3 + 1e-6 * tokens


def _field(table: Table[Array], bucket: Array, bit: Array, width: int) -> Array:
    """int64: `width` bits of each bucket, from `bit` on."""
    eights = np.ndarray(table.data.nbytes - 7, "<i8", table.data, strides=(1,))
    byte = np.minimum(bit >> 3, 56)
    return eights[bucket * (8 * BUCKET_WORDS) + byte] >> (bit - 8 * byte) & ((1 << width) - 1)


def look_up(table: Table[Array], keys: Array) -> tuple[Array, Array]:
    """[M] keys -> ([M] slots, [M, 2] float32 values). Absent or negative keys give -1 and 0."""
    layout = table.layout
    bucket, target = place.py_func(mix.py_func(keys, layout.bits), layout.scale, layout.shift)
    slots, values = np.full(len(keys), -1), np.zeros((len(keys), 2), np.float32)
    rows, bits = np.flatnonzero(keys >= 0), np.arange(layout.lanes) * layout.key_bits
    for _ in range(layout.reach + 1):
        if len(rows) == 0:
            break
        stored = _field(table, bucket[rows, None], bits, layout.key_bits)
        hit, lane = np.nonzero(stored == target[rows, None])
        slots[rows[hit]] = bucket[rows[hit]] * layout.lanes + lane
        rows = rows[stored[:, -1] > target[rows]]
        bucket, target = bucket + 1, target + (1 << layout.shift)
    bucket, lane = np.divmod(slots[slots >= 0], layout.lanes)
    for which in range(layout.values):
        bit = layout.lanes * layout.key_bits + (lane * layout.values + which) * layout.value_bits
        stored = _field(table, bucket, bit, layout.value_bits)
        if table.codes is None or layout.value_bits == FLOAT_BITS:
            values[slots >= 0, which] = stored.astype(np.uint32).view(np.float32)
        else:
            values[slots >= 0, which] = table.codes[stored + (which << layout.value_bits)]
    return slots, values


def _look_up_probing(table: ProbingTable, keys: Array) -> tuple[Array, Array]:
    at = (keys.view(np.uint64) % np.uint64(table.slots)).astype(np.int64)
    slots, rows, stored_keys = np.full(len(keys), -1), np.arange(len(keys)), table.keys
    for _ in range(table.reach):
        if len(rows) == 0:
            break
        stored = stored_keys[at]
        hit = (stored == keys[rows]) & (stored != 0)
        slots[rows[hit]], going = at[hit], ~hit & (stored != 0)
        rows, at = rows[going], (at[going] + 1) % table.slots
    return slots, table.values_at(slots)


def score(
    tables: Tables[Array] | ProbingTables, ids: Array, offsets: Array, bos: int
) -> tuple[Array, Array]:
    """The contract of `dispatch`, for either kind of tables."""
    word, first = ids.astype(np.int64).clip(0, tables.words - 1), sentence_starts(ids, offsets)
    unigrams, first[:1] = tables.unigrams.reshape(-1, 2), True
    context = np.where(first, max(bos, 0), np.roll(word, 1))
    backoff = np.where(first & (bos < 0), np.float32(0), unigrams[context, 1])
    logprob, order = unigrams[word, 0] + backoff, np.ones(len(word), np.int32)
    if isinstance(tables, ProbingTables):  # a context is then known by its first word
        word, context = (tables.ids[each].astype(np.int64) for each in (word, context))
    for n, table in enumerate(tables.higher, 2):
        at = np.flatnonzero((backoff.view(np.int32) != 0) & (order == n - 1))
        if isinstance(table, ProbingTable):
            word[at] = extend_key.py_func(word[at], context[at])
            slots, values = _look_up_probing(table, word[at])
        else:
            assert isinstance(table, Table)
            slots, values = look_up(table, context[at] * tables.words + word[at])
        at, values, slots = at[slots >= 0], values[slots >= 0], slots[slots >= 0]
        logprob[at], order[at] = values[:, 0], n
        if not isinstance(table, ProbingTable):
            context[at] = slots
        backoff = np.zeros_like(backoff)
        backoff[at] = values[:, 1]
        context, backoff = np.roll(context, 1), np.where(first, np.float32(0), np.roll(backoff, 1))
        logprob += backoff
    return logprob, order
