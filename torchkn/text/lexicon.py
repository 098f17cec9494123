"""A compiled hash table from words to ids, which splits raw UTF-8 and looks it up."""

import threading
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, aligned_empty, offsets_of
from torchkn.runtime.intrinsics import (
    address_of,
    controls,
    count_ones,
    line_feeds,
    load_i64,
    prefetch_near,
    spaces,
    stack_words,
    store_i64,
    tabs,
    trailing_zeros,
)
from torchkn.runtime.jit import in_place, inline
from torchkn.text.hashed import HashedLexicon, murmur

WORD_LIMIT = 2**31 - 2
PADDING = bytes(64)  # text is read this many bytes at a time
_INLINE = 11  # an entry holds this many bytes of its word, then its length, then its id
_AHEAD = 16
_ODD = 0x2545F4914F6CDD1D
_indexing = threading.Lock()


class Words(NamedTuple):
    """Text, split at ASCII white space."""

    text: Array  # uint8, padded
    edges: Array  # [2 W] where each word starts and stops
    line_ends: Array  # [L] the number of words up to the end of each line


@in_place
def find_edges(
    text: Array, size: int, narrow: bool, edges: Array, line_ends: Array
) -> tuple[int, int]:
    """Split padded text, 64 bytes at a time. Returns how many edges and lines there are."""
    found, lines, was_space, address = 0, 0, 1, address_of(text)
    for at in range(0, size, 64):
        inside = -1 if size - at >= 64 else (1 << (size - at)) - 1
        space = spaces(address + at) | ~inside
        space |= tabs(address + at) if narrow else controls(address + at)
        changes, was_space = space ^ (space << 1 | was_space), (space >> 63) & 1
        feeds = line_feeds(address + at) & inside
        while feeds:
            line_ends[np.uint64(lines)] = (found + count_ones(changes & (feeds ^ (feeds - 1)))) >> 1
            lines, feeds = lines + 1, feeds & (feeds - 1)
        count = count_ones(changes)
        for eight in range(found, found + count, 8):  # past the end too, to spare branches
            for k in range(8):
                edges[np.uint64(eight + k)] = at + trailing_zeros(changes)
                changes &= changes - 1
        found += count
    return found, lines


def _split_plainly(text: Array, narrow: bool) -> tuple[Array, Array]:
    space = (text == 32) | (text - np.uint8(9) <= (1 if narrow else 4))
    edges = np.flatnonzero(np.diff(space, prepend=True, append=True))
    line_ends = np.searchsorted(edges, np.flatnonzero(text == 10), "right") >> 1
    return edges.astype(np.uint32), line_ends.astype(np.uint32)


def split_words(data: bytes, narrow: bool = False) -> Words:
    """Split lines that each end in a line feed. With `narrow`, form feeds and vertical tabs are
    letters, as they are to lmplz."""
    text = np.frombuffer(data + PADDING, np.uint8)
    if not find_edges.pays(1e-8 * len(data)):
        return Words(text, *_split_plainly(text[: len(data)], narrow))
    edges, line_ends = np.empty((2, len(text)), np.uint32)
    found, lines = find_edges(text, len(data), narrow, edges, line_ends)
    return Words(text, edges[:found], line_ends[:lines])


@inline
def _leading(value: int, size: int) -> int:
    """The first `size` bytes of a little-endian word, for sizes 0 to 8."""
    return value & (((1 << (4 * size)) << (4 * size)) - 1)


@inline
def _same(one: int, other: int, size: int) -> bool:
    """Compare two words of at least eight bytes, by address."""
    differ = load_i64(one + size - 8) ^ load_i64(other + size - 8)
    for at in range(0, size - 8, 8):
        differ |= load_i64(one + at) ^ load_i64(other + at)
    return bool(differ == 0)


@inline
def _home(entries: Array, address: int, size: int) -> tuple[int, int, int]:
    """(the first entry that may hold the word at `address`, that entry's two halves if it does)."""
    head = _leading(load_i64(address), min(size, 8))
    tail = _leading(load_i64(address + 8), min(max(size - 8, 0), 3)) | min(size + 1, 255) << 24
    mixed = (head * _ODD) ^ tail
    if size > _INLINE:
        for at in range(size - 8, 0, -8):
            mixed = ((mixed ^ (mixed >> 29)) * _ODD) ^ load_i64(address + at)
    return (((mixed ^ (mixed >> 32)) * _ODD) >> 30) & (len(entries) - 1), head, tail


@inline
def locate(
    entries: Array, spelling: Array, offsets: Array, address: int, size: int
) -> tuple[int, int, int, int]:
    """Find the word at `address`: (its id or -1, its entry, the entry's two halves)."""
    entry, head, tail = _home(entries, address, size)
    mask = len(entries) - 1
    while True:
        rest = entries[np.uint64(entry), 1]
        if (entries[np.uint64(entry), 0] == head) & (rest & 0xFFFFFFFF == tail):
            word = rest >> 32
            if size <= _INLINE or (
                offsets[word + 1] - offsets[word] == size
                and _same(address, address_of(spelling) + offsets[word], size)
            ):
                return word, entry, head, tail
        elif rest == 0:
            return -1, entry, head, tail
        entry = (entry + 1) & mask


@in_place
def _index(entries: Array, spelling: Array, offsets: Array, count: int) -> None:
    for word in range(count):
        address = address_of(spelling) + offsets[word]
        size = offsets[word + 1] - offsets[word]
        found, entry, head, tail = locate(entries, spelling, offsets, address, size)
        if found < 0:
            entries[entry, 0], entries[entry, 1] = head, tail | word << 32


@in_place
def _look_up(
    entries: Array,
    spelling: Array,
    offsets: Array,
    count: int,
    text: Array,
    edges: Array,
    ids: Array,
    grow: bool,
) -> tuple[int, int]:
    """Fill `ids`, stopping where a new word has no room. Returns (words done, new count)."""
    ring = stack_words()  # the homes of the next words, which are being fetched
    for index in range(-_AHEAD if len(ids) else 0, len(ids)):
        turn = ring + 32 * (index & (_AHEAD - 1))
        entry, head, tail = load_i64(turn), load_i64(turn + 8), load_i64(turn + 16)
        soon = np.uint64(2 * min(index + _AHEAD, len(ids) - 1))
        start = np.int64(edges[soon])
        found = _home(
            entries,
            address_of(text) + start,
            np.int64(edges[soon + np.uint64(1)]) - start,
        )
        store_i64(turn, found[0])
        store_i64(turn + 8, found[1])
        store_i64(turn + 16, found[2])
        prefetch_near(address_of(entries) + 16 * found[0])
        if index < 0:
            continue
        rest = entries[np.uint64(entry), 1]
        short = tail >> 24 <= _INLINE + 1
        if (entries[np.uint64(entry), 0] == head) & (rest & 0xFFFFFFFF == tail) & short:
            ids[np.uint64(index)] = rest >> 32
            continue
        start = np.int64(edges[np.uint64(2 * index)])
        size = np.int64(edges[np.uint64(2 * index + 1)]) - start
        address = address_of(text) + start
        word, entry, head, tail = locate(entries, spelling, offsets, address, size)
        if grow and word < 0:
            end = offsets[count]
            if count + 1 >= len(offsets) or end + size + 16 > len(spelling):
                return index, count
            for at in range(size):
                spelling[end + at] = text[start + at]
            word, count = count, count + 1
            offsets[count] = end + size
            entries[entry, 0], entries[entry, 1] = head, tail | word << 32
        ids[index] = word
    return len(ids), count


class Lexicon:
    """Words and their ids. Looking up is safe from several threads; growing is not.

    Until compiled code pays, there is no table, and words are found by their sorted hashes.
    """

    def __init__(self, spelling: Array, offsets: Array) -> None:
        self.spelling, self.offsets, self.count = spelling, offsets, len(offsets) - 1
        self._entries: Array | None = None
        self._hashed: HashedLexicon | None = None

    def _reserve(self, words: int, size: int) -> None:
        if self.count >= WORD_LIMIT:
            raise TorchknError(f"more than the limit of {WORD_LIMIT:,} different words")
        used = self.offsets[self.count]
        spelling = np.zeros(size + len(PADDING), np.uint8)
        spelling[:used] = self.spelling[:used]
        offsets = np.zeros(min(words, WORD_LIMIT) + 1, np.int64)
        offsets[: self.count + 1] = self.offsets[: self.count + 1]
        entries = aligned_empty(2 << (2 * words).bit_length(), np.int64).reshape(-1, 2)
        entries[:] = 0
        _index(entries, spelling, offsets, self.count)
        self.spelling, self.offsets, self._entries, self._hashed = spelling, offsets, entries, None

    def table(self) -> tuple[Array, Array, Array]:
        """(entries, spelling, offsets), as `locate` takes them."""
        if self._entries is None:
            with _indexing:
                if self._entries is None:
                    self._reserve(self.count, int(self.offsets[self.count]))
        assert self._entries is not None
        return self._entries, self.spelling, self.offsets

    @property
    def nbytes(self) -> int:
        entries = 16 * self.count if self._entries is None else self._entries.nbytes
        return entries + self.spelling.nbytes + self.offsets.nbytes

    def _look_up_plainly(self, text: Array, edges: Array, grow: bool) -> Array:
        if (hashed := self._hashed) is None:
            own = murmur(self.spelling, self.offsets[:-1], self.offsets[1:])
            hashed = self._hashed = HashedLexicon(own)
        starts, stops = edges[::2].astype(np.int64), edges[1::2]
        ids = hashed.find(hashes := murmur(text, starts, stops))
        if grow and len(new := np.flatnonzero(ids < 0)):
            _, first, group = np.unique(hashes[new], return_index=True, return_inverse=True)
            ids[new] = self.count + first.argsort().argsort()[group]
            rows = new[np.sort(first)]
            sizes = stops[rows] - starts[rows]
            ends = offsets_of(sizes)
            letters = text[np.repeat(starts[rows] - ends[:-1], sizes) + np.arange(ends[-1])]
            self.spelling = np.append(self.spelling[: self.offsets[-1]], letters)
            self.offsets = np.append(self.offsets, self.offsets[-1] + ends[1:])
            self.count, self._hashed = self.count + len(rows), None
        return ids

    def look_up(self, text: Array, edges: Array, grow: bool = False) -> Array:
        """[W] int32 ids of the words of `Words`. A new word is -1, or with `grow` the next id."""
        if self._entries is None:
            words = len(edges) // 2 + self.count * (self._hashed is None)
            if not _look_up.pays(1e-4 + 2e-7 * words + 2e-8 * len(text)):
                return self._look_up_plainly(text, edges, grow)
        ids = np.empty(len(edges) // 2, np.int32)
        done = 0
        while True:
            table = (*self.table(), self.count)
            more, self.count = _look_up(*table, text, edges[2 * done :], ids[done:], grow)
            done += more
            if done == len(ids):
                return ids
            waiting = int(edges[2 * done + 1] - edges[2 * done])
            self._reserve(
                max((2 << self.count.bit_length()) - 1, 4095),
                4 * int(self.offsets[self.count]) + waiting + 4096,
            )

    def contents(self) -> tuple[Array, Array]:
        """(spelling, offsets) of the words so far."""
        offsets = self.offsets[: self.count + 1].copy()
        return self.spelling[: offsets[-1]].copy(), offsets
