"""Splitting raw UTF-8 at ASCII white space."""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, UInt8s, UInt32s
from torchkn.runtime.compiler.intrinsics import (
    address_of,
    controls,
    count_ones,
    line_feeds,
    spaces,
    tabs,
    trailing_zeros,
)
from torchkn.runtime.compiler.jit import inline, jit

PADDING = bytes(64)  # text is read this many bytes at a time
u = np.uint64


class Words(NamedTuple):
    text: UInt8s  # padded
    edges: UInt32s  # [2 W] where each word starts and stops
    line_ends: UInt32s  # [L] the number of words up to the end of each line


@inline
def split(address: int, size: int, narrow: bool, edges: Array, line_ends: Array) -> tuple[int, int]:
    """Split padded text, 64 bytes at a time. Returns how many edges and lines there are."""
    found, lines, was_space = 0, 0, 1
    for at in range(0, size, 64):
        inside = -1 if size - at >= 64 else (1 << (size - at)) - 1
        space = spaces(address + at) | ~inside
        space |= tabs(address + at) if narrow else controls(address + at)
        changes, was_space = space ^ (space << 1 | was_space), (space >> 63) & 1
        feeds = line_feeds(address + at) & inside
        while feeds:
            line_ends[u(lines)] = (found + count_ones(changes & (feeds ^ (feeds - 1)))) >> 1
            lines, feeds = lines + 1, feeds & (feeds - 1)
        count, done = count_ones(changes), 0
        while done < count:  # past the end too, so that one round nearly always does it all
            for k in range(32):
                edges[u(found + done + k)] = at + trailing_zeros(changes)
                changes &= changes - 1
            done += 32
        found += count
    return found, lines


@jit
def find_edges(words: Words, size: int, narrow: bool) -> tuple[int, int]:
    return split(address_of(words.text), size, narrow, words.edges, words.line_ends)


def split_words(data: bytes, narrow: bool = False) -> Words:
    """Split lines that each end in a line feed. With `narrow`, form feeds and vertical tabs are
    letters, as they are to lmplz."""
    text = np.frombuffer(data + PADDING, np.uint8)
    edges, line_ends = np.empty((2, len(text)), np.uint32)
    found, lines = find_edges(Words(text, edges, line_ends), len(data), narrow)
    return Words(text, edges[:found], line_ends[:lines])
