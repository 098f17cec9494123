"""How much each token of a vocabulary changes a text's boost: its phrases' weights and look-ahead.

Most tokens change it as they would anywhere: they end the word or spoil it, and may begin a
phrase. That part is a weighted sum of a few fixed vectors. Only the few tokens that carry on a
phrase differ, and they are found by walking the tree of tokens beside the tree of phrases.
"""

import re
from typing import Annotated, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from torchkn.runtime.arrays import (
    Array,
    Float32Rows,
    Float64s,
    Int64Rows,
    Int64s,
    UInt8s,
    offsets_of,
)
from torchkn.runtime.compiler.intrinsics import i64, on_stack
from torchkn.runtime.compiler.jit import jit, subroutine
from torchkn.tasks.decode.labels.tokens import OPENING, TEXT, Tokens
from torchkn.tasks.decode.scorer.phrases import NO_PHRASE, Phrases, read_phrase_byte
from torchkn.tasks.decode.scorer.tree import ROOT, Lines, Tree, build_tree
from torchkn.text.phrases import fold

# The fixed vectors, which have one value for each token.
EVERY = 0  # 1 for every token
ENDING = 1  # 1 if it ends the word before it
SPACING = 2  # 1 if it is only a space
INSIDE = 3  # its boost when it comes inside a word that is part of no phrase
BETWEEN = 4  # how much more its boost is when it comes between words
VECTORS = 5
EARNED = VECTORS  # a row's last weight is 1 if it has lately earned anything
WEIGHTS = VECTORS + 1
_STOP = b" \x01 "  # a word that no phrase holds, so nothing matches across it
_SPACE, _STOP_LETTER = 32, 1
# Boosting pauses while one phrase has come so often in so many tokens. If it comes even more
# often, the boosts are turned around, because a neural model rarely leaves a loop by itself.
_REPEATS, _WINDOW = 3, 32
_MOST_ENDED = 4 * _WINDOW  # phrases that are remembered from that window
# A token's first letters, on the walk of `find_boosts`.
_PREFIX = np.dtype(
    [
        ("node", "i8"),  # in the tree of tokens
        ("real", "i8"),  # where they lead among the phrases, from the text
        ("assumed", "i8"),  # and from where the fixed vectors assume that the text is
        ("more", "f8"),  # how much more the text earns on the way than those assume
    ]
)


class Spellings(NamedTuple):
    """Each token as phrases are spelled. One more stands for the ids past the tokenizer's."""

    text: UInt8s
    starts: Int64s
    sizes: Int64s
    tree: Tree  # without the tokens that are only a space
    first: Int64s  # [nodes + 1]: the tokens that end at node i are tokens[first[i] : first[i + 1]]
    tokens: Int64s


def fold_prose(text: bytes) -> bytes:
    """An apostrophe ends a word too, so that a name is found in quotes and in its possessive."""
    return re.sub(rb"[ ']+", b" ", fold(text))


_known: WeakKeyDictionary[Tokens, Spellings] = WeakKeyDictionary()


def spellings_of(tokens: Tokens) -> Spellings:
    if tokens not in _known:
        texts = [
            text if role == TEXT else _STOP if role == OPENING else b" "
            for text, role in zip(tokens.labels.texts, tokens.roles.tolist(), strict=False)
        ]
        lines = Lines.of(fold_prose(b"\n".join([*texts, _STOP, b""])))
        chosen = (lines.sizes > 1) | (lines.text[lines.starts] != _SPACE)
        chosen[-1] = False
        tree, paths = build_tree(lines, chosen)
        ids = np.flatnonzero(chosen)
        ends = paths.ends[ids]
        first = offsets_of(np.bincount(ends, minlength=len(tree.letter)))
        by_node = ids[np.argsort(ends, kind="stable")]
        _known[tokens] = Spellings(lines.text.copy(), *lines[1:], tree, first, by_node)
    return _known[tokens]


@subroutine
def _read(phrases: Phrases, node: int, letter: int) -> tuple[int, float]:
    return read_phrase_byte(phrases, node, letter)


@jit
def fill_vectors(phrases: Phrases, spellings: Spellings, vectors: Float32Rows) -> None:
    """`vectors` is [VECTORS, tokens + 1]."""
    for token in range(vectors.shape[1]):
        start, size = spellings.starts[token], spellings.sizes[token]
        first = spellings.text[start]
        vectors[EVERY, token] = 1
        vectors[ENDING, token] = first == _SPACE or phrases.breaks[first]
        vectors[SPACING, token] = first == _SPACE and size == 1
        for vector in range(INSIDE, BETWEEN + 1):
            node, gain = i64(NO_PHRASE if vector == INSIDE else ROOT), 0.0
            for at in range(start, start + size):
                node, earned = _read(phrases, node, i64(spellings.text[at]))
                gain += earned
            vectors[vector, token] = gain + phrases.look_ahead[node]
        vectors[BETWEEN, token] -= vectors[INSIDE, token]


@subroutine
def _read_row(
    phrases: Phrases, spellings: Spellings, node: int, row: Array, ended: Array
) -> tuple[int, int, bool]:
    """(the node after a row's tokens, the most repeats of a phrase, whether it earned anything)."""
    count, last, repeats, any_earned = 0, len(spellings.starts) - 1, 0, False
    for place in range(len(row)):
        token = row[place] if 0 <= row[place] < last else last
        start = spellings.starts[token]
        for at in range(start, start + spellings.sizes[token]):
            before, letter = node, i64(spellings.text[at])
            node, earned = _read(phrases, node, letter)
            any_earned |= earned > 0
            if letter == _STOP_LETTER:
                count, repeats, any_earned = 0, 0, False
            elif earned > 0 and place >= len(row) - _WINDOW and count < len(ended):
                same = 1
                for earlier in range(count):
                    same += ended[earlier] == before
                ended[count], count, repeats = before, count + 1, max(repeats, same)
    return node, repeats, any_earned


@jit
def move_nodes(phrases: Phrases, spellings: Spellings, rows: Int64Rows) -> None:
    """Each row is a node and then tokens. The node becomes the one that they lead to."""
    ended = on_stack(_MOST_ENDED)
    for row in range(len(rows)):
        rows[row, 0] = _read_row(phrases, spellings, rows[row, 0], rows[row, 1:], ended)[0]


def new_stack(spellings: Spellings) -> Array:
    """Scratch for `find_boosts`, which stacks each node of the tokens' tree at most once."""
    return np.empty(len(spellings.tree.letter), _PREFIX)


@jit
def find_boosts(
    phrases: Phrases,
    spellings: Spellings,
    rows: Int64Rows,
    width: int,
    stack: Annotated[Array, _PREFIX, 1],
    found: Float64s,
) -> int:
    """Write each row's weights for the vectors to `found`, and then pairs of a flat index into the
    [rows, width] scores and the bonus to add there. Return the size that they need. Each row is a
    node and then the tokens that follow it."""
    tree, look_ahead, size = spellings.tree, phrases.look_ahead, len(rows) * WEIGHTS
    ended = on_stack(_MOST_ENDED)
    for row in range(len(rows)):
        start, tokens = rows[row, 0], rows[row, 1:]
        node, repeats, any_earned = _read_row(phrases, spellings, start, tokens, ended)
        weights, sign = found[row * WEIGHTS :], max(min(_REPEATS - repeats, 1), -1)
        spaced, ending = _read(phrases, node, i64(_SPACE))
        between = node == ROOT or (node > ROOT and phrases.tree.letter[node] == _SPACE)
        weights[EVERY], weights[INSIDE], weights[BETWEEN] = -look_ahead[node], 1, between
        weights[ENDING], weights[SPACING] = ending, look_ahead[spaced]
        weights[EARNED] = any_earned or look_ahead[node] > 0
        for vector in range(VECTORS):
            weights[vector] *= sign
        top, waiting = stack[0], 1
        top.node, top.real, top.assumed, top.more = ROOT, node, ROOT if between else NO_PHRASE, 0.0
        while waiting:
            top, waiting = stack[waiting - 1], waiting - 1
            parent, real, assumed, more = top.node, top.real, top.assumed, top.more
            if real == assumed and more == 0:
                continue
            extra = sign * (more + look_ahead[real] - look_ahead[assumed])
            for at in range(spellings.first[parent], spellings.first[parent + 1] * (extra != 0)):
                if spellings.tokens[at] < width:
                    if size + 2 <= len(found):
                        found[size], found[size + 1] = row * width + spellings.tokens[at], extra
                    size += 2
            for after in range(tree.first[parent], tree.first[parent + 1]):
                letter = i64(tree.letter[after])
                one, earned = _read(phrases, real, letter)
                other, counted = _read(phrases, assumed, letter)
                if parent == ROOT and (letter == _SPACE or phrases.breaks[letter]):
                    counted += ending
                top, waiting = stack[waiting], waiting + 1
                top.node, top.real, top.assumed = after, one, other
                top.more = more + (earned - counted)
    return size
