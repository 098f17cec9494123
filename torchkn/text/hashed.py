"""Words known only by KenLM's hash of them, as in a binary that was built without spellings."""

import re

import numpy as np

from torchkn.runtime.arrays import Array, offsets_of

UNSPELLED = b"<unspelled "  # no word has a space, so this cannot be one
_PLACEHOLDER = re.compile(re.escape(UNSPELLED) + rb"([0-9a-f]{16})>")
_ODD, _SHIFT = np.uint64(0xC6A4A7935BD1E995), np.uint64(47)


def placeholder(word_hash: int) -> bytes:
    return b"%s%016x>" % (UNSPELLED, word_hash)


def murmur(text: Array, starts: Array, stops: Array) -> Array:
    """uint64: MurmurHash64A, with seed 0, of each span of some bytes."""
    padded = np.append(text, np.zeros(8, np.uint8))
    eights = np.ndarray(len(text) + 1, "<u8", padded, strides=(1,))  # one from each byte on
    starts = starts.astype(np.int64)
    sizes = stops.astype(np.int64) - starts
    hashes = sizes.astype(np.uint64) * _ODD
    rows, done = np.flatnonzero(sizes >= 8), 0
    while len(rows):
        mixed = eights[starts[rows] + done] * _ODD
        hashes[rows] = (hashes[rows] ^ (mixed ^ mixed >> _SHIFT) * _ODD) * _ODD
        done += 8
        rows = rows[sizes[rows] >= done + 8]
    left = (sizes & 7).astype(np.uint64)
    tail = eights[starts + (sizes & ~7)] & ((np.uint64(1) << np.uint64(8) * left) - np.uint64(1))
    hashes = np.where(left > 0, (hashes ^ tail) * _ODD, hashes)
    hashes = (hashes ^ hashes >> _SHIFT) * _ODD
    return hashes ^ hashes >> _SHIFT


def hash_words(words: list[bytes]) -> Array:
    """The hash of each word, or the one that its placeholder holds."""
    stops = np.cumsum([0, *map(len, words)])
    return hash_spans(np.frombuffer(b"".join(words), np.uint8), stops[:-1], stops[1:])


def hash_spans(text: Array, starts: Array, stops: Array) -> Array:
    hashes = murmur(text, starts, stops)
    if found := list(_PLACEHOLDER.finditer(text.tobytes())):
        places = np.array([each.start() for each in found])
        rows = np.searchsorted(starts, places, "right") - 1
        whole = (starts[rows] == places) & (stops[rows] == places + len(placeholder(0)))
        hashes[rows[whole]] = np.array([int(each[1], 16) for each in found], np.uint64)[whole]
    return hashes


class HashedLexicon:
    """A `Lexicon` that finds words by their hashes."""

    def __init__(self, hashes: Array) -> None:
        # Sorting takes a tenth of the time of `argsort` if each id rides in its hash's low bits.
        bits = np.uint64(len(hashes).bit_length() + 1)
        packed = np.sort(hashes >> bits << bits | np.arange(len(hashes), dtype=np.uint64))
        ids = (packed - (packed >> bits << bits)).astype(np.int32)
        self._ids, self._hashes = np.append(ids, np.int32(-1)), np.append(hashes[ids], np.uint64(0))
        self._shift = np.uint64(64) - bits
        buckets = np.bincount((packed >> self._shift).view(np.int64), minlength=1 << int(bits))
        self._starts = offsets_of(buckets).astype(np.int32)  # of the hashes with the same top bits

    def find(self, hashes: Array) -> Array:
        """The place of each hash among the lexicon's, or -1."""
        bucket = (hashes >> self._shift).view(np.int64)
        at = self._starts.take(bucket).astype(np.int64)
        found, rows = self._ids.take(at), np.flatnonzero(self._hashes.take(at) != hashes)
        found[rows], at, ends = -1, at[rows], self._starts.take(bucket[rows] + 1)
        while len(going := np.flatnonzero((at := at + 1) < ends)):
            rows, at, ends = rows[going], at[going], ends[going]
            hits = np.flatnonzero(self._hashes.take(at) == hashes.take(rows))
            found[rows[hits]], ends[hits] = self._ids.take(at[hits]), 0
        return found

    def look_up(self, text: Array, edges: Array) -> Array:
        return self.find(hash_spans(text, edges[::2], edges[1::2]))
