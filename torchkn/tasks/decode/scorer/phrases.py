"""Matching whole phrases in growing text (Aho and Corasick, 1975), from word boundaries only.

A phrase earns its weight when the space after it is read. On the way there, a growing part of
that weight counts as a look-ahead, which is lost if the text goes elsewhere.
"""

import math
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, Bools, Float32s, Int32s
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.tasks.decode.scorer.phrase_files import (
    LENGTH_LIMIT,
    PHRASE_LIMIT,
    as_weight,
    read_phrases,
)
from torchkn.tasks.decode.scorer.tree import ROOT, Lines, Tree, build_tree, child
from torchkn.text.normaliser import is_unspaced
from torchkn.text.phrases import POSSESSIVE, fold, with_particles
from torchkn.text.strings import as_list

_FILE_NAME = re.compile(r"\w\.(txt|json|jsonl|csv|tsv)$", re.IGNORECASE)
NO_PHRASE = -1  # inside a word that is part of no phrase; arrays have a last entry for it


class Phrases(NamedTuple):
    tree: Tree
    fallback: Int32s  # the node of the longest proper suffix that starts a word, or NO_PHRASE
    earned: Float32s  # the weights of the phrases that end here
    look_ahead: Float32s
    breaks: Bools  # [256]: a word ends before these bytes, in scripts that have no spaces


@inline
def next_node(phrases: Phrases, node: int, letter: int) -> int:
    while node != NO_PHRASE:
        found = child(phrases.tree, node, letter)
        if found >= 0:
            return found
        node = phrases.fallback[node]
    return ROOT if letter == 32 else NO_PHRASE


@inline
def read_phrase_byte(phrases: Phrases, node: int, letter: int) -> tuple[int, float]:
    """(the next node, the weight earned). Several spaces count as one."""
    earned, between = 0.0, node == ROOT or (node > ROOT and phrases.tree.letter[node] == 32)
    if (letter == 32 or phrases.breaks[letter]) and not between:
        node = next_node(phrases, node, 32)
        earned = phrases.earned[node]
    return node if letter == 32 else next_node(phrases, node, letter), earned


@inline
def ends_word(phrases: Phrases, node: int) -> bool:
    """Whether the word that has been read is a whole word of some phrase."""
    return bool(next_node(phrases, node, 32) != ROOT)


@jit
def _link(phrases: Phrases) -> None:
    tree, fallback, earned, look_ahead, _ = phrases
    for parent in range(len(tree.letter)):
        for node in range(tree.first[parent], tree.first[parent + 1]):
            fallback[node] = shorter = next_node(phrases, fallback[parent], tree.letter[node])
            earned[node] += earned[shorter]
            look_ahead[node] = max(look_ahead[node], look_ahead[shorter])


def _breaks(phrases: Iterable[str], unspaced: bool) -> Array:
    breaks = np.full(256, unspaced)
    breaks[0x80:0xC0] = False  # these continue a character
    codes = np.frombuffer("".join(phrases).encode("utf-32-le", "replace"), np.uint32)
    breaks[[chr(code).encode()[0] for code in np.unique(codes[is_unspaced(codes)])]] = True
    breaks[0xE3:0xEA] = True  # Chinese and Japanese
    return breaks


def with_endings(given: Mapping[str, float], possessive: bool) -> dict[str, float]:
    """With the forms that a particle or `'s` is joined to, since a search sees whole words."""
    forms = {form: w for p, w in given.items() if not p.isascii() for form in with_particles(p)}
    if possessive:
        forms |= {p + POSSESSIVE: w for p, w in given.items() if p[-1:].isalnum()}
    return forms | dict(given)


def build_phrases(
    given: Mapping[str, float], unspaced: bool = False, steepness: float = 1.0, exact: bool = False
) -> Phrases:
    """After a share s of a phrase, s ** steepness of its weight is its look-ahead.

    With `unspaced` the text has no spaces, so a phrase may start at any character. With
    `exact` the phrases are not folded.
    """
    breaks, weights = _breaks(given, unspaced), {}
    breaking = re.compile(b"(?=[%s])" % re.escape(bytes(np.flatnonzero(breaks).tolist())))
    text = "\n".join([phrase.replace("\n", " ") for phrase in given]).encode("utf-8", "replace")
    text = text if exact else fold(text)
    text = breaking.sub(b" ", text) if breaks[np.frombuffer(text, np.uint8)].any() else text
    for line, own in zip(text.split(b"\n"), given.values(), strict=False):
        if words := line.split():
            weights[b" ".join(words)] = own
    lines = Lines.of(b"".join(phrase + b" \n" for phrase in weights))
    tree, paths = build_tree(lines, np.ones(len(weights), np.bool_))
    weight = np.fromiter(weights.values(), np.float32, len(weights))
    earned, look_ahead = np.zeros((2, len(tree.letter) + 1), np.float32)
    earned[paths.ends] = weight
    for depth, rows, nodes in paths.steps():
        share = (depth / (lines.sizes[rows] - 1)) ** steepness * (depth < lines.sizes[rows])
        np.maximum.at(look_ahead, nodes, (weight[rows] * share).astype(np.float32))
    phrases = Phrases(tree, np.full(len(earned), NO_PHRASE, np.int32), earned, look_ahead, breaks)
    if weights:
        _link(phrases)
    return phrases


def weighted(given: Any, weight: float | None) -> dict[str, float]:
    """From a file, a mapping of phrases to weights, or phrases and (phrase, weight) pairs.

    A phrase without a weight of its own gets `weight`, or NaN if that is None.
    """
    if isinstance(given, os.PathLike) or (isinstance(given, str) and _FILE_NAME.search(given)):
        given = read_phrases(given)
    given = given.items() if isinstance(given, Mapping) else given
    items = [] if given is None else as_list(given)
    weight = math.nan if weight is None else as_weight(weight, "the phrases")
    plain = len(items) <= PHRASE_LIMIT and set(map(type, items)) == {str}
    if plain and max(map(len, items)) <= LENGTH_LIMIT:  # the usual case, without a loop
        return dict.fromkeys(items, weight)
    found = dict[str, float]()
    for item in items:
        phrase, own = item if isinstance(item, tuple | list) and len(item) == 2 else (item, None)
        if not isinstance(phrase, str):
            raise TorchknError(f"a phrase must be a string or (a string, a weight), not {item!r}")
        if len(phrase) > LENGTH_LIMIT or len(found) >= PHRASE_LIMIT:
            raise TorchknError(
                f"the limits are {PHRASE_LIMIT:,} phrases, of {LENGTH_LIMIT:,} characters each"
            )
        found[phrase] = weight if own is None else as_weight(own, repr(phrase))
    return found
