"""SentencePiece's search for the best pieces of a word, with that library's own rounding.

The library adds up scores in float32 along a whole line. Between two splits that are nearly tied,
as those of "0000000" are, its choice therefore depends on the score of all that came before.
"""

from typing import Any, NamedTuple

import numpy as np

from torchkn.runtime.arrays import (
    Array,
    Float32Rows,
    Float32s,
    Int32Rows,
    Int64s,
    UInt8s,
    offsets_of,
)
from torchkn.runtime.compiler.intrinsics import f32
from torchkn.runtime.compiler.jit import inline, jit, subroutine
from torchkn.text.pieces.rules import NORMAL, USER_DEFINED, Unigram

# (whether sums are compared as doubles, the size at which they restart from 0) in newer releases
# of the library, and in older ones.
ARITHMETICS = ((False, 1e5), (True, np.inf))
UNKNOWN = -1  # in place of a piece
_FOREIGN = -2  # a piece that only the library itself handles
_NO_PIECE = -3
_UNKNOWN_PENALTY = 10
_KEY, _PIECE = 0, 1  # the trie's columns; a key is (the parent's slot + 1) << 8 | byte
_SLOT_LIMIT = 1 << 22
START, CHOSEN = 0, 1  # the columns of `links`: the last piece of the best path to each byte
_BEST, _SECOND = 0, 1  # the columns of `totals`: the scores of the best two paths to each byte


class Segmenter(NamedTuple):
    trie: Int32Rows  # [slots, 2], hashed
    scores: Float32s  # for each piece
    unknown_score: np.float32
    byte_fallback: bool
    wide: bool
    restart: float


class Lattice(NamedTuple):
    """Scratch, with a row for each byte of a word."""

    links: Int32Rows
    totals: Float32Rows


def new_lattice(size: int) -> Lattice:
    return Lattice(np.zeros((size + 1, 2), np.int32), np.empty((size + 1, 2), np.float32))


NO_SEGMENTER = Segmenter(
    np.zeros((1, 2), np.int32), np.zeros(1, np.float32), f32(0), False, False, 0.0
)


@inline
def _slot(trie: Array, key: int) -> int:
    """Where the key is, or would go."""
    slot = (key * 0x2545F4914F6CDD1D >> 36) & (len(trie) - 1)
    while (trie[np.uint64(slot), _KEY] != key) & (trie[np.uint64(slot), _KEY] >= 0):
        slot = (slot + 1) & (len(trie) - 1)
    return slot


@jit
def fill_trie(trie: Int32Rows, spelling: UInt8s, offsets: Int64s, pieces: Int64s) -> None:
    for index in range(len(pieces)):
        slot = -1
        for at in range(offsets[index], offsets[index + 1]):
            key = (slot + 1) << 8 | spelling[at]
            slot = _slot(trie, key)
            trie[slot, _KEY] = key
        trie[slot, _PIECE] = pieces[index]


def make_segmenter(model: Unigram) -> Segmenter | None:
    """None if the vocabulary is too large."""
    types, scores = np.array(model.types), np.array(model.scores, np.float32)
    used = np.flatnonzero(np.isin(types, (NORMAL, USER_DEFINED)))
    spelled = [model.pieces[index] for index in used.tolist()]
    offsets = offsets_of(list(map(len, spelled)))
    if (slots := 1 << int(offsets[-1] * 1.2).bit_length()) > _SLOT_LIMIT:
        return None
    trie = np.full((slots, 2), _NO_PIECE, np.int32)
    pieces = np.where(types[used] == NORMAL, used, _FOREIGN)
    fill_trie(trie, np.frombuffer(b"".join(spelled), np.uint8), offsets, pieces)
    unknown = scores[types == NORMAL].min(initial=0) - f32(_UNKNOWN_PENALTY)
    return Segmenter(trie, scores, unknown, model.byte_fallback, *ARITHMETICS[0])


@inline
def _offer(links: Array, totals: Array, start: int, stop: int, piece: int, total: float) -> None:
    at = np.uint64(stop)
    better, best = total > totals[at, _BEST], totals[at, _BEST]
    totals[at, _SECOND] = max(totals[at, _SECOND], min(best, f32(total)))
    totals[at, _BEST] = total if better else best
    links[at, START] = start if better else links[at, START]
    links[at, CHOSEN] = piece if better else links[at, CHOSEN]


@subroutine
def best_path(
    search: Segmenter, text: Array, first: int, size: int, before: float, lattice: Lattice
) -> tuple[int, Any, float]:
    """Split `size` bytes of normalised text, after a line whose score so far is `before`.

    Returns (the number of pieces, or -1 if only the library can tell; the line's new score; how
    far below 0 `before` may be for the pieces to stay the same). The path is left in the lattice.
    """
    trie, scores, unknown_score, byte_fallback, wide, restart = search
    links, totals = lattice
    for at in range(size + 1):
        totals[at, _BEST] = totals[at, _SECOND] = -np.inf
    totals[0, _BEST] = before
    start = frontier = 0
    while start < size:
        so_far = totals[np.uint64(start), _BEST]
        if -so_far > restart:
            for at in range(start, frontier + 1):
                totals[at, _BEST] -= so_far
            so_far = f32(0)
        lead = text[np.uint64(first + start)]
        after = min(start + 1 + (lead >= 0xC0) + (lead >= 0xE0) + (lead >= 0xF0), size)
        known, slot = False, -1
        for stop in range(start + 1, size + 1):
            slot = _slot(trie, (slot + 1) << 8 | text[np.uint64(first + stop - 1)])
            piece = trie[np.uint64(slot), _PIECE]
            if piece >= 0:
                total = np.float64(scores[np.uint64(piece)]) + so_far
                _offer(links, totals, start, stop, piece, total if wide else f32(total))
                known, frontier = known | (stop == after), max(frontier, stop)
            elif piece == _FOREIGN:
                return -1, f32(0), 0.0
            elif trie[np.uint64(slot), _KEY] < 0:
                break
        if not known:
            _offer(links, totals, start, after, UNKNOWN, unknown_score + so_far)
        start, frontier = after, max(frontier, after)
    count, margin, at = 0, np.inf, size
    while at > 0:
        if links[at, CHOSEN] == UNKNOWN and byte_fallback:
            return -1, f32(0), 0.0
        lead_by = totals[at, _BEST] - totals[at, _SECOND]
        margin = min(margin, 0.0 if links[at, CHOSEN] == UNKNOWN else lead_by)
        count, at = count + 1, links[at, START]
    # Each of two paths rounds at most `size` times, by at most 2**-24 of its score each time.
    reach = min(margin * 2.0**22 / max(size, 1), restart) + size * unknown_score
    return count, totals[size, _BEST], float(reach)
