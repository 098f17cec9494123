"""A KenLM binary's vocabulary, renumbered so that the markers have torchkn's ids."""

import os
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.formats.kenlm.header import Cursor, damaged
from torchkn.formats.kenlm.scorer import is_scorer, scorer_words
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.text import vocabulary
from torchkn.text.hashed import HashedLexicon, hash_words, murmur, placeholder
from torchkn.text.reader import read_blocks
from torchkn.text.vocabulary import MARKERS, Vocabulary


def _spelled(cursor: Cursor, hashes: Array, ids: Array) -> Vocabulary:
    text = cursor.data[cursor.at :]
    stops = np.flatnonzero(text[: 1024 * len(hashes) + (1 << 20)] == 0)[: len(hashes)]
    if len(stops) < len(hashes):
        raise TorchknError(
            f"the KenLM binary is cut short: it spells {len(stops):,} of its {len(hashes):,} words"
        )
    text, starts = text[: stops[-1]], np.append(0, stops[:-1] + 1)
    if text[: stops[0]].tobytes() != b"<unk>" or (murmur(text, starts, stops) != hashes)[1:].any():
        raise damaged("its words do not match their hashes")
    kept = np.zeros(len(hashes), np.bool_)
    kept[ids[len(MARKERS) :]] = True
    letters = text[np.repeat(kept, stops - starts + 1)[:-1] & (text != 0)]
    markers = np.frombuffer("".join(MARKERS).encode(), np.uint8)
    sizes = np.append(list(map(len, MARKERS)), (stops - starts)[kept])
    return Vocabulary(np.append(markers, letters), offsets_of(sizes))


def _listed(words: Any) -> list[bytes]:
    if isinstance(words, str | os.PathLike):  # anything else on a line matches no hash
        return [word for block in read_blocks(words, raw=True) for word in block.data.split()]
    return [word.encode("utf-8", "surrogateescape") for word in words]


def read_words(
    cursor: Cursor, hashes: Array, spelled: bool, words: Any, used: Array | None = None
) -> tuple[Vocabulary, Array]:
    """(the vocabulary, KenLM's id for each of its words), from the hash of each of KenLM's ids.

    Of a word that is listed twice, KenLM finds the first id, or in a trie the one that is `used`.
    """
    first = np.arange(len(hashes)) if used is None else np.argsort(~used, kind="stable")
    once = np.sort(first[np.unique(hashes[first], return_index=True)[1]])
    found = HashedLexicon(hashes[once]).find(hash_words([m.encode() for m in MARKERS[1:]]))
    markers = np.append(0, np.where(found < 0, 0, once[found]))  # KenLM reads a missing one as unk
    if found[-1] < 0:
        warn("the KenLM binary has no </s>, so the end of a sentence is scored as <unk>")
    ids = np.append(markers, once[~np.isin(once, markers)]).astype(np.int32)
    if spelled:
        return _spelled(cursor, hashes, ids), ids
    if cursor.at < len(cursor.data) and not is_scorer(cursor):
        raise damaged("it is longer than its header says")
    rest = (placeholder(each).decode() for each in hashes[ids[len(MARKERS) :]].tolist())
    vocab = vocabulary.vocabulary_of([*MARKERS, *rest])
    if is_scorer(cursor):
        vocab = vocabulary.with_spellings(vocab, scorer_words(cursor, hashes))
    if words is not None:
        vocab = vocabulary.with_spellings(vocab, _listed(words))
        if missing := vocabulary.unspelled_words(vocab):
            warn(f"the word list lacks {missing:,} of the KenLM binary's {len(vocab):,} words")
    return vocab, ids
