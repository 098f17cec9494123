"""The tree of a vocabulary's spellings, with the word and the look-ahead of each node."""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.scorer import reader
from torchkn.tasks.decode.scorer.letters import no_letters
from torchkn.tasks.decode.scorer.reader import Backtracking, KnownWords
from torchkn.tasks.decode.scorer.tree import ROOT, Lines, Paths, build_tree


def known_words(
    lines: Lines, ids: Array, unigrams: Array, ranked: Array, soft: bool = False
) -> KnownWords:
    """Line k spells the word `ids[k]`, whose unigram log-probability is `unigrams[k]`.

    Only the lines in `ranked` are used. Of those that are alike, the tree keeps the last. With
    `soft`, the labels' spellings hold soft breaks. The caller sets the fields after `backtracking`.
    """
    chosen = np.zeros(len(ids), np.bool_)
    chosen[ranked] = True
    tree, paths = build_tree(lines, chosen)
    look_ahead = np.full(len(tree.letter), -np.inf, np.float32)
    for _, rows, nodes in paths.steps():
        np.maximum.at(look_ahead, nodes, unigrams[rows])
    word = np.full(len(look_ahead), reader.UNKNOWN, np.int32)
    word[paths.ends[ranked]], word[ROOT] = ids[ranked], reader.UNKNOWN
    nothing = Backtracking(np.zeros(0, np.uint8), np.zeros((0, 3), np.int32))
    words = KnownWords(tree, word, look_ahead, nothing, no_letters(), 0, False, False)
    if not soft:
        return words
    scores = np.full_like(look_ahead, -np.inf)
    scores[paths.ends[ranked]] = unigrams[ranked]
    return _with_backtracking(words, lines, paths, scores)


def _with_backtracking(words: KnownWords, lines: Lines, paths: Paths, scores: Array) -> KnownWords:
    """A path is cut after its longest word that a soft break follows, or at its first break.

    `scores` is of the word at each node. A path looks ahead to the word before its cut too.
    """
    table, before_cut = np.zeros((len(scores), 3), np.int32), np.full_like(scores, -np.inf)
    reached = np.full(len(lines.starts), ROOT)
    for depth, rows, nodes in paths.steps():
        parents, letters = reached[rows], words.tree.letter[nodes]
        cut = (letters >= reader.SOFT_POINT) & (letters <= reader.SOFT_BREAK)
        cut &= (words.word[parents] != reader.UNKNOWN) | (table[parents, reader.CUT] == 0)
        table[nodes, reader.STOP], table[nodes, reader.DEPTH] = lines.starts[rows] + depth, depth
        table[nodes, reader.CUT] = np.where(cut, depth - 1, table[parents, reader.CUT])
        before_cut[nodes] = np.where(cut, scores[parents], before_cut[parents])
        reached[rows] = nodes
    look_ahead = np.maximum(words.look_ahead, before_cut)
    return words._replace(look_ahead=look_ahead, backtracking=Backtracking(lines.text, table))


def knows(words: KnownWords, spelling: bytes) -> bool:
    node, (first, letter) = ROOT, words.tree
    for each in spelling:
        if (at := letter[first[node] : first[node + 1]].tobytes().find(each)) < 0:
            return False
        node = first[node] + at
    return bool(words.word[node] != reader.UNKNOWN)
