"""The short cut for many small files of `key text` and `key score`, as a toolkit wrote them.

It reads them all in one pass, and gives up at anything unusual. The general reader then takes
over, and names any fault.
"""

import os
from collections.abc import Iterable

import numpy as np

from torchkn.runtime.arrays import Array, Float64s, UInt8s, UInt32s
from torchkn.runtime.compiler.jit import jit
from torchkn.text.encoder import fresh_lexicon
from torchkn.text.reader import count_lines
from torchkn.text.vocabulary import Vocabulary
from torchkn.text.words import PADDING

_FILE_BYTES, _DIGITS = 1 << 20, 15  # a float64 holds so many digits exactly
_SPACE, _FEED, _MINUS, _POINT, _ZERO, _OPEN, _CLOSE, _COMMA = b" \n-.0(),"


@jit
def _parse(texts: UInt8s, scores: UInt8s, edges: UInt32s, values: Float64s, bare: UInt8s) -> int:
    """Find the keys in `texts`, and copy the rest to `bare`. Returns that size, or -1."""
    at = to = size = 0
    for row in range(len(values)):
        edges[2 * row] = at
        while _SPACE < texts[at] < 127 and texts[at] == scores[to]:
            at, to = at + 1, to + 1
        edges[2 * row + 1] = at
        if at == edges[2 * row] or scores[to] != _SPACE or texts[at] not in (_SPACE, _FEED):
            return -1
        at += texts[at] == _SPACE
        while texts[at] >= _SPACE:
            bare[size], at, size = texts[at], at + 1, size + 1
        printed = scores[to + 7] == _OPEN  # as `tensor(`, which the caller has counted
        to += 8 if printed else 1
        sign, whole, digits, scale = -1.0 if scores[to] == _MINUS else 1.0, 0.0, 0, 0.0
        to += sign < 0
        while _ZERO <= scores[to] <= _ZERO + 9 or (scores[to] == _POINT and not scale):
            if scores[to] == _POINT:
                scale = 1.0
            else:
                whole, digits, scale = 10 * whole + (scores[to] - _ZERO), digits + 1, 10 * scale
            to += 1
        ended = scores[to] in (_CLOSE, _COMMA) if printed else scores[to] == _FEED
        if texts[at] != _FEED or not ended or not 0 < digits <= _DIGITS:
            return -1
        while scores[to] != _FEED:
            to += 1
        if printed and scores[to - 1] != _CLOSE:
            return -1
        values[row], bare[size] = sign * whole / max(scale, 1.0), _FEED
        at, to, size = at + 1, to + 1, size + 1
    return size


def _small(path: str) -> bytes:
    """A whole file that ends in a line feed."""
    descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
    try:
        data = os.read(descriptor, min(os.fstat(descriptor).st_size, _FILE_BYTES) + 1)
    finally:
        os.close(descriptor)
    if len(data) > _FILE_BYTES or not data.endswith(b"\n"):
        raise ValueError(path)
    return data


def read_pairs(
    files: Iterable[tuple[str, str]],
) -> tuple[list[str], Array, list[str], Array, list[int]]:
    """(the distinct keys; each line's key, text and score; how many lines each pair has).

    Raises:
        OSError, ValueError: These files need the general reader.
    """
    texts, scores = zip(*((_small(text), _small(score)) for text, score in files), strict=True)
    sizes, scored = list(map(count_lines, texts)), b"".join([*scores, PADDING])
    if sizes != list(map(count_lines, scores)) or scored.count(b"(") != scored.count(b" tensor("):
        raise ValueError("the files differ")
    text = np.frombuffer(b"".join([*texts, PADDING]), np.uint8)
    edges, values = np.empty(2 * sum(sizes), np.uint32), np.empty(sum(sizes))
    size = _parse(text, np.frombuffer(scored, np.uint8), edges, values, bare := np.empty_like(text))
    if size < 0 or len(text) >= 2**31:
        raise ValueError("a line is unusual")
    keys = (lexicon := fresh_lexicon()).look_up(text, edges, grow=True)
    lines = str(bare[: size - 1].data, "utf-8").split("\n")
    return list(Vocabulary(*lexicon.contents())), keys, lines, values, sizes
