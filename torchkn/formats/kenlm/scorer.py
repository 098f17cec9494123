"""The words of a DeepSpeech or Coqui scorer, which follow its KenLM binary as an OpenFst graph.

The graph spells each word in bytes, or in the labels of an alphabet that the file does not hold.
That alphabet is worked out from the words' hashes.
"""

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.formats.kenlm.header import Cursor
from torchkn.runtime.arrays import Array
from torchkn.text.hashed import HashedLexicon, hash_words
from torchkn.text.vocabulary import MARKERS

_FST_MAGIC = 2125659606
_ALIGNED = 4  # a flag in the graph's header
_LONGEST = 256  # labels in a word
_PREFIX_LIMIT = 1 << 24  # a dictionary of a million words has about three million
_ENGLISH = " abcdefghijklmnopqrstuvwxyz'"
_LETTERS = range(0x21, 0x1F00)  # those that are tried for a label
_LABEL_LIMIT, _GUESSES = 400, 30
Letters = dict[int, bytes]  # by label


def _damaged() -> TorchknError:
    return TorchknError("the scorer's dictionary is damaged; copy or build it again")


def is_scorer(cursor: Cursor) -> bool:
    return cursor.data[cursor.at : cursor.at + 4].tobytes() == b"EIRT"


def _arcs_from(states: Array, at: Array) -> tuple[Array, Array]:
    """(the arcs that leave these states, how many leave each)."""
    firsts, fans = states[at, 1].astype(np.int64), states[at, 2].astype(np.int64)
    return np.repeat(firsts - np.cumsum(fans) + fans, fans) + np.arange(fans.sum()), fans


def _is_listable(states: Array, arcs: Array, start: int) -> bool:
    """Count the graph's paths without listing them. A small graph can spell very many words."""
    at, ways, total = np.array([start]), np.ones(1), 0.0
    for _ in range(_LONGEST):
        taken, fans = _arcs_from(states, at)
        at, target = np.unique(arcs[taken, 3], return_inverse=True)
        ways = np.bincount(target, ways.repeat(fans), len(at)).clip(None, 2 * _PREFIX_LIMIT)
        total += ways.sum()
        if len(at) == 0:
            return total <= _PREFIX_LIMIT
    if total > _PREFIX_LIMIT:  # so many paths, and so long, come only from a cycle
        raise _damaged()
    return True


def _paths(cursor: Cursor) -> list[list[int]]:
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
    if (firsts + states[:, 2] > arc_count).any() or states[:, 2].sum(dtype=np.int64) > arc_count:
        raise _damaged()
    if (arcs[:, 3] >= state_count).any():
        raise _damaged()
    if not _is_listable(states, arcs, start):
        warn("the scorer's dictionary is too large to list, so its words have no spellings")
        return []
    at, labels, found = np.array([start]), np.zeros((1, 0), np.uint32), []
    while len(at) and labels.shape[1] < _LONGEST:
        found += labels[final[at]].tolist()
        taken, fans = _arcs_from(states, at)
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


def _alphabet(paths: list[list[int]], hashes: Array) -> Letters:
    """Each label's letter. A wrong one does no harm, as its words match no hash."""
    index, words = HashedLexicon(hashes), len(hashes) - len(MARKERS)

    def spelled(letters: Letters) -> Array:
        return _known(index, [b"".join(letters.get(k, b" ") for k in path) for path in paths])

    english, letters = {k: letter.encode() for k, letter in enumerate(_ENGLISH, 1)}, Letters()
    guessed = spelled(english)
    if 2 * guessed.sum() > min(len(paths), words):  # otherwise a short word may match by chance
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
    paths = _paths(cursor)
    if in_bytes:
        return [bytes(label & 255 for label in path) for path in paths]
    if not (paths := [path[:-1] for path in paths if len(path) > 1]):  # each ends in a space
        return []
    letters = _alphabet(paths, hashes)
    return [b"".join(letters.get(label, b" ") for label in path) for path in paths]
