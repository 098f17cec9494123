"""Replacing each order's values by codes of a few bits. Unigrams stay as they are."""

from dataclasses import replace

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import show_progress
from torchkn.tables.build import build_from_arrays
from torchkn.tables.entries import all_entries
from torchkn.tables.layout import QUANTISED_BITS
from torchkn.tables.table import NEVER, Tables

_STEPS = 30
# Percent full, for bigrams, trigrams and the rest: most probes go to the low orders.
_LOADS = 70, 80, 90
_ZEROS = np.array([0.0, -0.0], np.float32)  # backoffs keep both, for the sign has a meaning


def _centres(values: Array, size: int) -> Array:
    """Up to `size` ascending values near all the others, by Lloyd's algorithm."""
    different, counts = np.unique(values.clip(NEVER, -NEVER), return_counts=True)
    if len(different) <= size:
        return different
    # Centres start as dense as the square root of the data, which gives the least mean error.
    gaps = np.diff(different).astype(np.float64)
    length = np.append(0, np.cumsum(np.sqrt(gaps * np.minimum(counts[1:], counts[:-1]))))
    centres = different[np.searchsorted(length, (np.arange(size) + 0.5) * length[-1] / size)]
    weight, total = (
        np.append(0, np.cumsum(x, dtype=np.float64)) for x in (counts, counts * different)
    )
    for _ in range(_STEPS):
        inner = np.searchsorted(different, (centres[1:] + centres[:-1]) / 2)
        cuts = np.unique(np.concatenate([[0], inner, [len(different)]]))
        centres = (np.diff(total[cuts]) / np.diff(weight[cuts])).astype(np.float32)
    return centres


def _quantise(values: Array, book: Array, reserved: int) -> Array:
    """Fill a codebook after its `reserved` entries, and return each value's code."""
    zero = (values == 0) & (reserved > 0)
    centres = _centres(values[~zero], len(book) - reserved)
    book[reserved : reserved + len(centres)] = centres
    codes = np.searchsorted((centres[1:] + centres[:-1]) / 2, values, "left") + reserved
    if len(centres):  # the midpoint of two neighbouring floats rounds to one of them
        codes += (codes < reserved + len(centres) - 1) & (
            book.take(codes + 1, mode="clip") == values
        )
    return np.where(zero, np.signbit(values), codes).astype(np.uint32)


def check_bits(bits: int) -> None:
    if bits not in QUANTISED_BITS:
        raise TorchknError(f"--quantize must be from 4 to 8, or 16, not {bits}")


def coded(values: Array, bits: int) -> tuple[Array, Array]:
    """(uint32 codes, a codebook for each column) of log-probabilities, and of any backoffs."""
    books = np.zeros((values.shape[1], 1 << bits), np.float32)
    books[1:, :2] = _ZEROS
    codes = [_quantise(values[:, k], book, k * len(_ZEROS)) for k, book in enumerate(books)]
    return np.stack(codes, 1), books


def quantise(tables: Tables[Array], bits: int) -> Tables[Array]:
    check_bits(bits)
    higher, moved, contexts = [], np.arange(tables.words), tables.words
    for n, old in enumerate(tables.higher, 2):
        show_progress(f"quantising {n}-grams")
        entries = all_entries(tables, n)
        values = np.column_stack([entries.logprob, entries.backoff][: old.layout.values])
        codes, books = coded(values, bits)
        keys = moved[entries.prefix] * tables.words + entries.word
        load = _LOADS[min(n, 4) - 2]
        table, slots = build_from_arrays(keys, codes, contexts * tables.words, load, books.ravel())
        moved, contexts = np.zeros(old.layout.slots, np.int64), table.layout.slots
        moved[entries.slot] = slots
        higher.append(replace(table, fillers=np.sort(moved[old.fillers])))
    return Tables(tables.words, tables.unigrams, tuple(higher))
