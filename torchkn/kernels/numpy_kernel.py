"""Scoring in plain NumPy, for jobs that end before compiled code could be loaded."""

import numpy as np

from torchkn.runtime.arrays import Array, sentence_starts
from torchkn.tables.entries import entries_at
from torchkn.tables.probe import look_up
from torchkn.tables.probing import ProbingTable, ProbingTables, extend_key
from torchkn.tables.table import Table, Tables


def seconds(tokens: int) -> float:
    """Roughly how long this takes."""
    return 3e-4 + 3e-7 * tokens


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


def step(
    tables: Tables[Array] | ProbingTables, state: tuple[int, ...], word: int
) -> tuple[float, int, tuple[int, ...]]:
    """`step.py`'s (natural log-probability, matched length, next state)."""
    probing, unigrams = isinstance(tables, ProbingTables), tables.unigrams.reshape(-1, 2)
    own = int(tables.ids[word]) if isinstance(tables, ProbingTables) else word
    values, key, after = unigrams[word], np.array([own]), []
    total, matched = values[0], 1
    for n, (table, context) in enumerate(zip(tables.higher, state, strict=False), 2):
        bits = int(values.view(np.uint32)[1]) if matched == n - 1 else 0
        after.append(-1 if bits == 0 else own << 32 | bits if probing else own)
        if context < 0:
            continue
        if isinstance(table, ProbingTable):
            key, own = extend_key.py_func(key, np.array([context >> 32])), context >> 32
            slots, found = _look_up_probing(table, key)
            backoff = np.uint32(context & 0xFFFFFFFF).view(np.float32)
        else:
            assert isinstance(table, Table) and isinstance(tables, Tables)
            slots, found = look_up(table, np.array([context * tables.words + word]))
            own, backoff = int(slots[0]), entries_at(tables, n - 1, np.array([context])).backoff[0]
        if slots[0] >= 0 and matched == n - 1:
            values, total, matched = found[0], found[0, 0], n
        else:
            total += backoff
    return float(total), matched, tuple(after)
