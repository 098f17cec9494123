"""How like a sample each document is, by the ratio of its words' counts there and in the pool.

For each different word and pair of words in a document, t is its count in the sample, and e is its
count in the rest of the pool, scaled to the sample's size. It gives log((t + 0.3) / (e + 0.3)), or
half of that for a pair. The counts are kept by hash in a table of fixed size.
"""

import json
import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.formats.safetensors import is_container, read_container, write_container
from torchkn.runtime.arrays import Array, Float32Rows, Float32s, Int64s, UInt8s
from torchkn.runtime.compiler.intrinsics import i64, prefetch
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.files import PathLike
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.descriptors import host_address
from torchkn.tasks.decode.scorer.reader import mixed
from torchkn.text.normaliser import Normaliser

_PRIOR = 0.3
# A document's sum is divided by its length. Below this length, it is divided by the square root of
# their product, as a few words are weak evidence.
_LONG = 100
_CELLS_FOR_A_WORD, _CELL_BITS = 64, range(16, 24)  # of the sample
_FEW_WORDS, _TOO_FEW = 1000, 20
_KEY = "torchkn likeness"
_PREPARE = Normaliser(lowercase=True, characters=True)
_TOKEN = re.compile(r"[0-9A-Za-z'\x80-\U0010ffff]+|\S")
_SPACE, _LETTER, _MARK = range(3)
_ROLES = np.array(
    [
        _SPACE if b <= 32 else _LETTER if b > 127 or b == 39 or chr(b).isalnum() else _MARK
        for b in range(256)
    ],
    np.uint8,
)
u = np.uint64


class Features(NamedTuple):
    hashes: Int64s  # twice a hash, plus 1 for a pair. A word's pair comes before the word.
    offsets: Int64s  # of each document's
    words: Int64s  # in each document


@jit
def _hash(text: UInt8s, ends: Int64s, roles: UInt8s, found: Features) -> None:
    """A mark is a word of its own, and the ends of a line make pairs too."""
    at = count = 0
    for document in range(len(ends)):
        word = before = words = 0
        while at < ends[document]:
            letter, at = i64(text[u(at)]), at + 1
            role = roles[u(letter)]
            word = (word ^ letter) * 0x100000001B3 if role != _SPACE else word
            ended = role == _MARK or (role == _LETTER and roles[u(text[u(at)])] != _LETTER)
            if ended or (letter == 10 and before != 0):
                found.hashes[u(count)] = mixed(before + 1, word) >> 24 | 1
                found.hashes[u(count + 1)] = mixed(0, word) >> 24 & -2
                count, words, before, word = count + 1 + ended, words + ended, word, 0
        found.offsets[document + 1], found.words[document] = count, words


def features_of(documents: list[bytes]) -> Features:
    prepared = [each.lower() if each.isascii() else _PREPARE(each) for each in documents]
    text = np.frombuffer(b"\n".join([*prepared, b""]), np.uint8)
    ends = np.cumsum([len(each) + 1 for each in prepared], dtype=np.int64)
    offsets, words = np.zeros(len(ends) + 1, np.int64), np.zeros(len(ends), np.int64)
    found = Features(np.empty(2 * len(text) + 2, np.int64), offsets, words)
    _hash(text, ends, _ROLES, found)
    return found._replace(hashes=found.hashes[: found.offsets[-1]])


class Counts(NamedTuple):
    cells: Float32Rows  # [a power of 2, 2]: t and e
    scale: float  # the sample's size over the pool's


@jit
def _weigh(counts: Counts, address: int, found: Features, seen: Int64s, gains: Float32s) -> None:
    """Give each feature's gain to its first place in its document. `seen` is scratch."""
    hashes, mask = found.hashes, len(counts.cells) - 1
    for document in range(len(found.words)):
        start, stop, size = found.offsets[document], found.offsets[document + 1], 8
        while size < 2 * (stop - start):
            size *= 2
        for at in range(size):
            seen[u(at)] = -1
        for at in range(start, stop):
            prefetch(address + 8 * (hashes[u(at)] & mask))
            place = (hashes[u(at)] >> 1) & (size - 1)
            while seen[u(place)] >= 0 and hashes[u(seen[u(place)])] != hashes[u(at)]:
                place = (place + 1) & (size - 1)
            seen[u(place)] = at if seen[u(place)] < 0 else seen[u(place)]
            gains[u(seen[u(place)])] += 1
        for at in range(start, stop):
            if gains[u(at)]:
                cell = counts.cells[u(hashes[u(at)] & mask)]
                others = max(cell[1] - gains[u(at)] * counts.scale, 0.0)
                ratio = np.float32((cell[0] + _PRIOR) / (others + _PRIOR))
                gains[u(at)] = math.log(ratio) * (0.5 if hashes[u(at)] & 1 else 1.0)


def _gains(counts: Counts, found: Features) -> Array:
    gains, longest = np.zeros(len(found.hashes), np.float32), np.diff(found.offsets).max(initial=0)
    _weigh(counts, host_address(counts.cells), found, np.empty(4 * longest + 8, np.int64), gains)
    return gains


def ratios(counts: Counts, documents: list[bytes]) -> Array:
    """float64: below 1 for a document that is more like the sample than the pool is."""
    found = features_of(documents)
    gains = np.append(_gains(counts, found), np.float32(0))
    sums = np.add.reduceat(gains, found.offsets[:-1], dtype=np.float64)
    words = np.where(found.words > 0, found.words, np.nan)
    return np.asarray(np.exp(-sums / np.sqrt(words * np.maximum(words, _LONG))))


def word_gains(counts: Counts, document: bytes) -> tuple[list[str], Array]:
    """Each word as it is counted, and what it gives with the pair that ends in it."""
    found = features_of([document])
    gains, words = _gains(counts, found), np.flatnonzero(found.hashes & 1 == 0)
    spaced = _PREPARE(document).translate(bytes.maketrans(bytes(range(32)), b" " * 32))
    return _TOKEN.findall(spaced.decode("utf-8", "replace")), gains[words] + gains[words - 1]


def _tally(batches: Iterable[list[bytes]], size: int) -> tuple[Array, int]:
    """(the count in each cell, the words)."""
    counts, words = np.zeros(size, np.int64), 0
    for found in ordered_map(features_of, batches, thread_count()):
        np.add.at(counts, found.hashes & (size - 1), 1)
        words += int(found.words.sum())
    return counts, words


def count_both(sample: Iterable[list[bytes]], name: str, pool: Iterable[list[bytes]]) -> Counts:
    own, words = _tally(sample, 1 << _CELL_BITS[-1])
    if words < _TOO_FEW:
        raise TorchknError(f"{name}: the sample has {words} words; give at least {_FEW_WORDS:,}")
    if words < _FEW_WORDS:
        warn(
            f"{name}: the sample has only {words:,} words, so the ranking is rough; give "
            f"{_FEW_WORDS:,} or more"
        )
    size = 1 << min(max((words * _CELLS_FOR_A_WORD).bit_length(), _CELL_BITS[0]), _CELL_BITS[-1])
    own, (others, total) = own.reshape(-1, size).sum(0), _tally(pool, size)
    cells = np.column_stack([own, others * (scale := words / max(total, 1))]).astype(np.float32)
    # Words that the sample repeats should turn up in a pool that has anything like it.
    common = np.flatnonzero(own[::2] >= max(2, words // 1000)) * 2
    typical = others[::2].mean()
    lacking = own[common] * (others[common] <= 2 * typical + own[common] / scale / 1000)
    if total >= _FEW_WORDS and lacking.sum() > 0.6 * own[common].sum():
        warn(
            f"{name}: the pool has hardly any of the sample's common words; check that they are in "
            "the same language"
        )
    return Counts(cells, scale)


def save_counts(path: PathLike, counts: Counts) -> None:
    settings = json.dumps({"version": 1, "scale": counts.scale})
    write_container(path, {"cells": counts.cells}, {_KEY: settings})


def is_saved(path: object) -> bool:
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return is_container(file.read(12))


def load_counts(path: PathLike) -> Counts:
    try:
        tensors, metadata, _ = read_container(path, False, True)
    except TorchknError as error:
        raise TorchknError(f"{path}: {error}") from None
    if _KEY not in metadata:
        raise TorchknError(
            f"{path}: give --like a text, or a file from --save-like; a model goes with -m"
        )
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        settings, cells = json.loads(metadata[_KEY]), tensors["cells"]
        sound = settings["version"] == 1 and cells.dtype == np.float32 and cells.ndim == 2
        if sound and cells.shape in [(1 << bits, 2) for bits in _CELL_BITS]:
            return Counts(cells, float(settings["scale"]))
    raise TorchknError(f"{path}: this saved sample is damaged, or is from a newer torchkn")
