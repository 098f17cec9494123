"""The tree of a vocabulary's spellings, with the word and the look-ahead of each node."""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.spelling.reader import (
    CUT,
    DEPTH,
    SOFT_BREAK,
    SOFT_POINT,
    STOP,
    UNKNOWN,
    Backtracking,
)
from torchkn.tasks.spelling.tree import ROOT, Lines, Paths, build_tree


class VocabularyTree:
    """Line k spells the word `ids[k]`, whose unigram log-probability is `unigrams[k]`.

    Only the lines in `ranked` are used. Of those that are alike, the tree keeps the last. With
    `soft`, the labels' spellings hold soft breaks.
    """

    def __init__(
        self, lines: Lines, ids: Array, unigrams: Array, ranked: Array, soft: bool = False
    ) -> None:
        chosen = np.zeros(len(ids), np.bool_)
        chosen[ranked] = True
        self.tree, paths = build_tree(lines, chosen)
        self.look_ahead = np.full(len(self.tree.letter), -np.inf, np.float32)
        for _, rows, nodes in paths.steps():
            np.maximum.at(self.look_ahead, nodes, unigrams[rows])
        self.word = np.full(len(self.look_ahead), UNKNOWN, np.int32)
        self.word[paths.ends[ranked]], self.word[ROOT] = ids[ranked], UNKNOWN
        self.backtracking = Backtracking(np.zeros(0, np.uint8), np.zeros((0, 3), np.int32))
        if soft:
            scores = np.full_like(self.look_ahead, -np.inf)
            scores[paths.ends[ranked]] = unigrams[ranked]
            self._allow_backtracking(lines, paths, scores)

    def _allow_backtracking(self, lines: Lines, paths: Paths, scores: Array) -> None:
        """A path is cut after its longest word that a soft break follows, or at its first break.

        `scores` is of the word at each node. A path looks ahead to the word before its cut too.
        """
        table, before_cut = np.zeros((len(scores), 3), np.int32), np.full_like(scores, -np.inf)
        reached = np.full(len(lines.starts), ROOT)
        for depth, rows, nodes in paths.steps():
            parents, letters = reached[rows], self.tree.letter[nodes]
            cut = (letters >= SOFT_POINT) & (letters <= SOFT_BREAK)
            cut &= (self.word[parents] != UNKNOWN) | (table[parents, CUT] == 0)
            table[nodes, STOP], table[nodes, DEPTH] = lines.starts[rows] + depth, depth
            table[nodes, CUT] = np.where(cut, depth - 1, table[parents, CUT])
            before_cut[nodes] = np.where(cut, scores[parents], before_cut[parents])
            reached[rows] = nodes
        self.look_ahead = np.maximum(self.look_ahead, before_cut)
        self.backtracking = Backtracking(lines.text.copy(), table)

    def knows(self, spelling: bytes) -> bool:
        node, (first, letter) = ROOT, self.tree
        for each in spelling:
            if (at := letter[first[node] : first[node + 1]].tobytes().find(each)) < 0:
                return False
            node = first[node] + at
        return bool(self.word[node] != UNKNOWN)
