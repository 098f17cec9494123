"""A tree of spellings, byte by byte. Node 0 is the root, and each node's children are adjacent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Int32s, UInt8s, offsets_of
from torchkn.runtime.columns.sort import group_keys
from torchkn.runtime.compiler.jit import inline

ROOT = 0
u = np.uint64


class Tree(NamedTuple):
    first: Int32s  # [N + 1]: node i's children are first[i] up to first[i + 1]
    letter: UInt8s  # [N]: the byte that leads to each node


class Lines(NamedTuple):
    """Strings of bytes, each ended by a line feed."""

    text: Array
    starts: Array
    sizes: Array

    @staticmethod
    def of(data: bytes) -> "Lines":
        text = np.frombuffer(data, np.uint8)
        stops = np.flatnonzero(text == 10)
        starts = np.append(0, stops + 1)[:-1]
        return Lines(text, starts, stops - starts)


class Paths(NamedTuple):
    """Where some strings run in their tree: for each depth from 1, (the strings, their nodes)."""

    levels: list[tuple[Array, Array]]
    ends: Array  # each string's last node

    def steps(self) -> Iterator[tuple[int, Array, Array]]:
        return ((depth, *level) for depth, level in enumerate(self.levels, 1))


def build_tree(lines: Lines, chosen: Array) -> tuple[Tree, Paths]:
    """The tree of the lines that a mask chooses, built one depth at a time."""
    ends, rows = np.zeros(len(chosen), np.int64), np.flatnonzero(chosen & (lines.sizes > 0))
    edges, levels, size = [np.zeros(0, np.int64)], list[tuple[Array, Array]](), 1
    while len(rows):
        groups = group_keys(ends[rows] << 8 | lines.text[lines.starts[rows] + len(levels)])
        ends[rows] = nodes = size + groups.inverse
        edges.append(groups.keys)
        levels.append((rows, nodes))
        rows, size = rows[lines.sizes[rows] > len(levels)], size + len(groups.keys)
    keys = np.concatenate(edges)
    first = offsets_of(np.bincount(keys >> 8, minlength=size)) + 1
    tree = Tree(first.astype(np.int32), np.append(0, keys & 255).astype(np.uint8))
    return tree, Paths(levels, ends)


@inline
def child(tree: Tree, node: int, letter: int) -> int:
    """The node after one more byte, or -1."""
    for at in range(u(tree.first[u(node)]), u(tree.first[u(node + 1)])):
        if tree.letter[at] == letter:
            return int(np.int64(at))
    return -1
