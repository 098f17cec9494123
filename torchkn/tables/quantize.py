"""Replacing each order's values by codes of a few bits. Unigrams stay as they are."""

from dataclasses import replace

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.sort import group_keys
from torchkn.runtime.progress import show_progress
from torchkn.tables.build import build_from_arrays
from torchkn.tables.entries import all_entries
from torchkn.tables.table import NEVER, Tables

_STEPS = 30
_FINGERPRINT_BITS = range(4, 25)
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
    weight = np.append(0, np.cumsum(counts, dtype=np.float64))
    total = np.append(0, np.cumsum(counts * different, dtype=np.float64))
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
        next_is_exact = book.take(codes + 1, mode="clip") == values
        codes += (codes < reserved + len(centres) - 1) & next_is_exact
    return np.where(zero, np.signbit(values), codes).astype(np.uint32)


def coded(values: Array, bits: int) -> tuple[Array, Array]:
    """(uint32 codes, a codebook for each column) of log-probabilities, and of any backoffs."""
    books = np.zeros((values.shape[1], 1 << bits), np.float32)
    books[1:, :2] = _ZEROS
    codes = [_quantise(values[:, k], book, k * len(_ZEROS)) for k, book in enumerate(books)]
    return np.stack(codes, 1), books


def _collisions(keys: Array, universe: int) -> int:
    return len(keys) - len(group_keys(keys % universe).keys)


def _shortened(keys: Array, universe: int, weights: Array) -> tuple[Array, Array]:
    """(the keys' low bits, the row that stands for each): of equal keys, the heaviest stays."""
    order = np.argsort(-weights, kind="stable")
    groups = group_keys(keys[order] % universe)
    owner = np.full(len(groups.keys), len(keys))
    np.minimum.at(owner, groups.inverse, np.arange(len(keys)))
    stands = np.empty(len(keys), np.int64)
    stands[order] = order[owner[groups.inverse]]
    return np.where(stands == np.arange(len(keys)), keys % universe, -1), stands


def false_match_rate(tables: Tables[Array]) -> float:
    """The highest chance, among the orders, that a search for an absent n-gram finds one."""
    return max(table.layout.count / 2**table.layout.bits for table in tables.higher)


def collision_rate(exact: Tables[Array], short: Tables[Array]) -> float:
    """The highest share, among the orders, of n-grams that got the values of another."""
    pairs = zip(exact.higher, short.higher, strict=True)
    return max((a.layout.count - b.layout.count) / max(a.layout.count, 1) for a, b in pairs)


def quantise(tables: Tables[Array], bits: int, fingerprint: int | None = None) -> Tables[Array]:
    """With `fingerprint`, keys are cut short, so that up to 1 search in 2^fingerprint is fooled.

    About that share of an order's n-grams also collide, and get the values of a likelier one.
    """
    if fingerprint is not None and fingerprint not in _FINGERPRINT_BITS:
        raise TorchknError(f"--fingerprint must be from 4 to 24, not {fingerprint}")
    higher, moved, contexts = [], np.arange(tables.words), tables.words
    often = tables.unigrams[::2].clip(None, 0)  # log p(h), by slot
    often = np.where(often <= NEVER, 0, often)  # <s>
    for n, old in enumerate(tables.higher, 2):
        show_progress(f"quantising {n}-grams")
        entries = all_entries(tables, n)
        values = np.column_stack([entries.logprob, entries.backoff][: old.layout.values])
        codes, books = coded(values, bits)
        keys = moved[entries.prefix] * tables.words + entries.word
        whole = universe = contexts * tables.words
        stands: Array | slice = slice(None)
        if fingerprint is not None:
            joint = often[entries.prefix] + entries.logprob
            often = np.zeros(old.layout.slots, np.float32)
            often[entries.slot] = joint
            universe = min(whole, 1 << max(len(keys).bit_length() + fingerprint, 8))
            # The keys' low bits are uneven if the vocabulary's size has many factors of 2.
            inherited = _collisions(keys, whole)  # from contexts that collided
            while _collisions(keys, universe) - inherited > len(keys) >> fingerprint:
                universe = min(2 * universe, whole)
            if universe < whole or inherited:
                keys, stands = _shortened(keys, universe, joint)
                if old.layout.values > 1:  # +0.0 would hide the successors of those it stands for
                    extended = stands[codes[:, 1] != 0]
                    codes[extended, 1] = np.maximum(codes[extended, 1], 1)
        load, tight = _LOADS[min(n, 4) - 2], not isinstance(stands, slice)
        table, slots = build_from_arrays(
            keys, codes, universe, _LOADS[-1] if tight else load, books.ravel(), tight=tight
        )
        moved, contexts = np.zeros(old.layout.slots, np.int64), table.layout.slots
        moved[entries.slot] = slots[stands]
        higher.append(replace(table, fillers=np.unique(moved[old.fillers])))
    return Tables(tables.words, tables.unigrams, tuple(higher))
