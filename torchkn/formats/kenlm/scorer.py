"""The words of a DeepSpeech or Coqui scorer, which follow its KenLM binary as an OpenFst graph.

The graph spells each word in bytes, or in the labels of an alphabet that the file does not hold.
That alphabet is worked out from the words' hashes.
"""

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.kenlm.header import Cursor
from torchkn.runtime.arrays import Array
from torchkn.text.hashed import HashedLexicon, hash_words

_FST_MAGIC = 2125659606
_ALIGNED = 4  # a flag in the graph's header
_LONGEST = 256  # labels in a word
_ENGLISH = " abcdefghijklmnopqrstuvwxyz'"
_LETTERS = range(0x21, 0x1F00)  # those that are tried for a label
_LABEL_LIMIT, _GUESSES = 400, 30
Letters = dict[int, bytes]  # by label


def _damaged() -> TorchknError:
    return TorchknError("the scorer's dictionary is damaged; copy or build it again")


def is_scorer(cursor: Cursor) -> bool:
    return cursor.data[cursor.at : cursor.at + 4].tobytes() == b"EIRT"


def _paths(cursor: Cursor, most: int) -> list[list[int]]:
    """The labels of every path that the graph accepts."""
    (magic,) = cursor.unpack("i")
    kind, _ = (cursor.take(cursor.unpack("I")[0]).tobytes() for _ in range(2))
    _, flags, _, start, state_count, arc_count = cursor.unpack("iiQQQQ")
    if magic != _FST_MAGIC or kind != b"const" or flags & ~_ALIGNED or start >= state_count:
        raise _damaged()
    cursor.align(16 if flags else 1)
    states = cursor.take(5 * state_count, "<u4").reshape(-1, 5)  # weight, first arc, arcs, ...
    cursor.align(16 if flags else 1)
    arcs = cursor.take(4 * arc_count, "<u4").reshape(-1, 4)  # label, label, weight, next state
    final, firsts = np.isfinite(states[:, 0].view("<f4")), states[:, 1].astype(np.int64)
    if (firsts + states[:, 2] > arc_count).any() or (arcs[:, 3] >= state_count).any():
        raise _damaged()
    at, labels, found = np.array([start]), np.zeros((1, 0), np.uint32), []
    while len(at) and labels.shape[1] < _LONGEST:
        found += labels[final[at]].tolist()
        fans = states[at, 2].astype(np.int64)
        if len(found) + fans.sum() > most:
            raise _damaged()
        taken = np.repeat(firsts[at] - np.cumsum(fans) + fans, fans) + np.arange(fans.sum())
        at, labels = arcs[taken, 3], np.column_stack([labels.repeat(fans, 0), arcs[taken, 0]])
    return found


def _known(index: HashedLexicon, words: list[bytes]) -> Array:
    return index.find(hash_words(words)) >= 0


def _deduce(paths: list[list[int]], index: HashedLexicon, letters: Letters) -> list[Letters]:
    """Add to `letters`: a word with one unknown label tells which letter gives a known hash.

    Returns the guesses from which to go on, if some word was left that several letters fit.
    """
    choices, before = [chr(code).encode() for code in _LETTERS], -1
    while before < (before := len(letters)) < _LABEL_LIMIT:
        lacking = ((set(path) - letters.keys(), path) for path in paths)
        guesses: list[dict[int, bytes]] = []
        ready = [(path, missing.pop()) for missing, path in lacking if len(missing) == 1]
        for path, label in sorted(ready, key=lambda pair: -len(pair[0]))[:50]:
            if label not in letters:
                tried = [b"".join(letters.get(k, choice) for k in path) for choice in choices]
                fitting = [choices[k] for k in np.flatnonzero(_known(index, tried))]
                if len(fitting := [each for each in fitting if each not in letters.values()]) == 1:
                    letters[label] = fitting[0]
                guesses = guesses or [letters | {label: each} for each in fitting[:_GUESSES]]
    return guesses if len(letters) < _LABEL_LIMIT else []


def _alphabet(paths: list[list[int]], index: HashedLexicon) -> Letters:
    """Each label's letter. A wrong one does no harm, as its words match no hash."""

    def spelled(letters: Letters) -> Array:
        return _known(index, [b"".join(letters.get(k, b" ") for k in path) for path in paths])

    english, letters = {k: letter.encode() for k, letter in enumerate(_ENGLISH, 1)}, Letters()
    if (guessed := spelled(english)).mean() > 0.5:  # otherwise a short word may match by chance
        letters = {k: english[k] for at in np.flatnonzero(guessed).tolist() for k in paths[at]}
    guesses = _deduce(paths, index, letters)
    for _ in range(_GUESSES):
        if not guesses:
            break
        tried = [(each, _deduce(paths, index, each)) for each in guesses]
        letters, guesses = max(tried, key=lambda pair: spelled(pair[0]).sum())
    return letters


def scorer_words(cursor: Cursor, hashes: Array) -> list[bytes]:
    _, version, in_bytes, _, _ = cursor.unpack("4si?dd")
    if version != 6:
        raise TorchknError(f"the scorer has version {version}; only version 6 is read")
    paths = _paths(cursor, 4 * len(hashes) + 1024)
    if in_bytes:
        return [bytes(label & 255 for label in path) for path in paths]
    if not (paths := [path[:-1] for path in paths if len(path) > 1]):  # each ends in a space
        return []
    letters = _alphabet(paths, HashedLexicon(hashes))
    return [b"".join(letters.get(label, b" ") for label in path) for path in paths]
