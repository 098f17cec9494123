"""Looking up every pattern of a block of tokens, in compiled code."""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.jit import jit
from torchkn.tables.probe import probe, spec_of


@jit
def find_rows(
    plan: int,
    shorter: Array,
    reach: Array,
    size: int,
    words: Array,
    ids: Array,
    slots: Array,
    rows: Array,
) -> None:
    """Fill [P, T] context `slots` and [2, P, T] `rows` of contexts and entries, from -1 and 0.

    `shorter[p]` lists the patterns that are p less one word, its parent first, then -1. What one
    of those lacks, p lacks too, and is not looked up.
    """
    tokens = words.shape[1]
    at, keys, values = (
        np.empty(tokens, np.int64),
        np.empty(tokens, np.int64),
        np.empty(tokens, np.int64),
    )
    wanted, in_order = np.empty(tokens, np.bool_), np.arange(tokens, dtype=np.int32)
    for p in range(len(shorter)):
        for part in range(2 if len(ids) else 1):
            before = slots[p] if part else slots[max(shorter[p, 0], 0)]
            last = ids if part else words[max(reach[p] - 1, 0)]
            for t in range(tokens):
                wanted[t] = (before[t] >= 0) & (last[t] >= 0) | (p + part == 0)
            for other in shorter[p]:
                for t in range(tokens if other >= 0 else 0):
                    wanted[t] &= rows[part, other, t] != 0
            count = 0
            for t in range(tokens):
                at[count], keys[count] = t, (before[t] * size + last[t]) * (p + part > 0)
                count += wanted[t]
            probe(spec_of(plan, 2 * p + part + 1), count, keys, in_order, keys, values)
            for k in range(count):
                rows[part, p, at[k]] = values[k] & 0x7FFFFFFF & ~(keys[k] >> 63)
                if part == 0:
                    slots[p, at[k]] = keys[k]
