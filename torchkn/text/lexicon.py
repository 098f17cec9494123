"""A compiled hash table from words to ids."""

import threading
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, Int32s, Int64Rows, Int64s, UInt8s, UInt32s, aligned_empty
from torchkn.runtime.compiler.intrinsics import address_of, i64, load_i64, on_stack, prefetch_near
from torchkn.runtime.compiler.jit import inline, jit, subroutine
from torchkn.text.words import PADDING

WORD_LIMIT = 2**31 - 2
_INLINE = 11  # an entry holds this many bytes of its word, then its length, then its id
_BATCH = 256  # words whose entries are fetched before any is compared
_ODD = 0x2545F4914F6CDD1D
# For a word of each length, the bits that it has in the two halves of an entry.
_MASKS = np.array([divmod(256 ** min(size, _INLINE) - 1, 2**64) for size in range(256)], np.uint64)
_TAIL_MASKS, _HEAD_MASKS = _MASKS.view(np.int64).T.copy()
_indexing = threading.Lock()
u = np.uint64


class Index(NamedTuple):
    entries: Int64Rows  # [a power of two, 2], found by linear probing
    spelling: UInt8s  # the words end to end, padded
    offsets: Int64s


@inline
def _hash(address: int, size: int) -> tuple[int, int, int]:
    """(a hash of the word at `address`, the two halves of its entry, without the id)."""
    short = u(min(size, 254))
    head = load_i64(address) & _HEAD_MASKS[short]
    tail = load_i64(address + 8) & _TAIL_MASKS[short] | (i64(short) + 1) << 24
    mixed = (head * _ODD) ^ tail
    if size > _INLINE:
        for at in range(size - 8, 0, -8):
            mixed = ((mixed ^ (mixed >> 29)) * _ODD) ^ load_i64(address + at)
    return ((mixed ^ (mixed >> 32)) * _ODD) >> 30, head, tail


@subroutine
def locate(index: Index, address: int, size: int) -> tuple[int, int, int, int]:
    """Find the word at `address`: (its id or -1, its entry, the entry's two halves)."""
    (entries, spelling, offsets), (entry, head, tail) = index, _hash(address, size)
    while True:
        entry &= len(entries) - 1
        rest = entries[u(entry), 1]
        if rest == 0:
            return -1, entry, head, tail
        if (entries[u(entry), 0] == head) & (rest & 0xFFFFFFFF == tail):
            word, differ = rest >> 32, 0
            if size > _INLINE:
                other = address_of(spelling) + offsets[u(word)]
                differ = offsets[u(word + 1)] - offsets[u(word)] - size
                for at in range(size - 8 if differ == 0 else 0, 0, -8):
                    differ |= load_i64(address + at) ^ load_i64(other + at)
            if differ == 0:
                return word, entry, head, tail
        entry += 1


@jit
def fill_index(index: Index, count: int) -> None:
    entries, spelling, offsets = index
    for word in range(count):
        address, size = address_of(spelling) + offsets[word], offsets[word + 1] - offsets[word]
        found, entry, head, tail = locate(index, address, size)
        if found < 0:
            entries[entry, 0], entries[entry, 1] = head, tail | word << 32


@jit
def _look_up(
    index: Index, count: int, text: UInt8s, edges: UInt32s | Int64s, ids: Int32s, grow: bool
) -> tuple[int, int]:
    """Fill `ids`, stopping where a new word has no room. Returns (words done, new count).

    Most words are short and lie in the first entry that they hash to. A batch finds all of those
    without a branch, and lists the others for `locate`.
    """
    (entries, spelling, offsets), base = index, address_of(text)
    homes, heads = on_stack(_BATCH), on_stack(_BATCH)
    tails, others = on_stack(_BATCH), on_stack(_BATCH)
    for first in range(0, len(ids), _BATCH):
        size, left = min(_BATCH, len(ids) - first), 0
        for k in range(size):
            start, stop = i64(edges[u(2 * (first + k))]), i64(edges[u(2 * (first + k) + 1)])
            mixed, heads[u(k)], tails[u(k)] = _hash(base + start, stop - start)
            homes[u(k)] = home = address_of(entries) + 16 * (mixed & (len(entries) - 1))
            prefetch_near(home)
        for k in range(size):
            home, tail = homes[u(k)], tails[u(k)]
            rest = load_i64(home + 8)
            differ = (load_i64(home) ^ heads[u(k)]) | ((rest ^ tail) & 0xFFFFFFFF)
            ids[u(first + k)], others[u(left)] = rest >> 32, first + k
            left += (differ != 0) | (tail >> 24 > _INLINE + 1)
        for k in range(left):
            at = others[u(k)]
            start, length = i64(edges[u(2 * at)]), i64(edges[u(2 * at + 1)]) - i64(edges[u(2 * at)])
            word, entry, head, tail = locate(index, base + start, length)
            if grow and word < 0:
                end = offsets[count]
                if count + 1 >= len(offsets) or end + length + 16 > len(spelling):
                    return at, count
                for letter in range(length):
                    spelling[end + letter] = text[start + letter]
                word, count = count, count + 1
                offsets[count] = end + length
                entries[entry, 0], entries[entry, 1] = head, tail | word << 32
            ids[u(at)] = word
    return len(ids), count


class Lexicon:
    """Words and their ids. Looking up is safe from several threads; growing is not."""

    def __init__(self, spelling: Array, offsets: Array) -> None:
        self.spelling, self.offsets, self.count = spelling, offsets, len(offsets) - 1
        self._entries: Array | None = None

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
        fill_index(Index(entries, spelling, offsets), self.count)
        self.spelling, self.offsets, self._entries = spelling, offsets, entries

    def index(self) -> Index:
        if self._entries is None:
            with _indexing:
                if self._entries is None:
                    self._reserve(self.count, int(self.offsets[self.count]))
        assert self._entries is not None
        return Index(self._entries, self.spelling, self.offsets)

    @property
    def nbytes(self) -> int:
        entries = 16 * self.count if self._entries is None else self._entries.nbytes
        return entries + self.spelling.nbytes + self.offsets.nbytes

    def look_up(self, text: Array, edges: Array, grow: bool = False) -> Array:
        """[W] int32 ids of the words of `Words`. A new word is -1, or with `grow` the next id."""
        ids = np.empty(len(edges) // 2, np.int32)
        done = 0
        while True:
            more, self.count = _look_up(
                self.index(), self.count, text, edges[2 * done :], ids[done:], grow
            )
            done += more
            if done == len(ids):
                return ids
            waiting = int(edges[2 * done + 1] - edges[2 * done])
            words = max((2 << self.count.bit_length()) - 1, 4095)
            self._reserve(words, 4 * int(self.offsets[self.count]) + waiting + 4096)

    def contents(self) -> tuple[Array, Array]:
        """(spelling, offsets) of the words so far."""
        offsets = self.offsets[: self.count + 1].copy()
        return self.spelling[: offsets[-1]].copy(), offsets
