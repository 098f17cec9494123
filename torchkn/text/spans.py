"""Finding a model's tokens again in the text as it was written, before any normalising."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.text.encoder import Encoder
from torchkn.text.reader import Block
from torchkn.text.strings import join_sentences

_SKIPPED = re.compile(r"(?:</?s>|[\W_0]){0,200}")  # what may have been dropped before a token
_BROKEN = "\N{REPLACEMENT CHARACTER}"


class Shaded(NamedTuple):
    """A token's characters, and what is shown of it."""

    start: int
    end: int
    value: float
    order: int
    oov: bool
    ends: bool  # it is the end of a sentence


@lru_cache(4096)
def _plain(character: str) -> str:
    """What no normalising changes of a character: no case, accents, spaces or kinds of digit."""
    letters = unicodedata.normalize("NFKD", character.casefold().replace("\u2019", "'"))
    return "".join(
        "0" if each.isdigit() else each
        for each in letters
        if not (each.isspace() or unicodedata.category(each) in ("Mn", "Cc", "Cf"))
    )


def _completed(encoder: Encoder, ids: Array, places: Array) -> list[str]:
    """The characters that these tokens finish, each of which holds only some bytes of one."""
    padded = np.append(np.full(3, encoder.vocab.eos_id), ids)  # a character has up to four bytes
    rows, index = np.unique(padded[places[:, None] + np.arange(4)], return_inverse=True, axis=0)
    found = np.full(len(rows), " ", object)
    for first in range(4):  # the shortest run that starts with a whole character wins
        texts = (encoder.decode_rows("", rows[:, first:stop]) for stop in (3, 4))
        for row, (before, after) in enumerate(zip(*texts, strict=True)):
            if not (first and after.lstrip().startswith(_BROKEN)):
                old, new = ("".join(each.replace(_BROKEN, "").split()) for each in (before, after))
                found[row] = new[len(old) :] or " "
    return list(found[index.ravel()])


def token_texts(encoder: Encoder, block: Block, bos: bool, eos: bool) -> list[str]:
    """What each of `encode`'s tokens writes. The end of a sentence writes nothing."""
    vocab, ids = encoder.as_written(block, bos, eos)
    different, index = np.unique(ids, return_inverse=True)
    texts = [vocab[each] for each in different.tolist()]
    if encoder.subwords is not None:
        pieces = map(str.strip, encoder.decode_rows("", different[:, None]))
        texts = [text.removeprefix("##") or text or " " for text in pieces]
    written = np.where(different == vocab.eos_id, "", np.array(texts, object))
    found = written[index]
    if encoder.subwords is not None:
        places = np.flatnonzero(np.array([_BROKEN in text for text in written], np.bool_)[index])
        found[places] = _completed(encoder, ids, places) if len(places) else []
    return list(found)


def find_spans(text: str, tokens: Sequence[str]) -> Array:
    """int64 [tokens, 2]: the characters of each, in order.

    A token that cannot be found, such as a tokenizer's unknown one, gets what lies before the next.
    """
    parts = list(map(_plain, text))
    plain, owners = "".join(parts), np.repeat(np.arange(len(text)), list(map(len, parts))).tolist()
    spans, at, end, lost = list[list[int]](), 0, 0, list[int]()
    waiting = list[int]()

    def close(stop: int) -> None:
        gap = text[end:stop]
        start = end + len(gap) - len(gap.lstrip()) if gap.strip() else end
        for row in lost:
            spans[row] = [start, start := max(start, end + len(gap.rstrip()))]
        for row in waiting:  # tokens without letters that came after a lost one
            spans[row] = [spans[row - 1][1]] * 2
        del lost[:], waiting[:]

    for token in tokens:
        key = "".join(map(_plain, token))
        reach = len(plain) if lost else _SKIPPED.match(plain, at).end()  # type: ignore[union-attr]
        found = plain.find(key, at, min(reach, at + 200) + len(key)) if key else -1
        if found < 0:
            if key:
                lost.append(len(spans))
            spans.append([end, end])
            waiting += [] if key or not lost else [len(spans) - 1]
            continue
        start = max(owners[found], end)
        close(start)
        at, end = found + len(key), owners[found + len(key) - 1] + 1
        while end < len(text) and not parts[end] and text[end].isprintable() and text[end] != " ":
            end += 1  # its accents
        spans.append([start, end])
    close(len(text))
    return np.array(spans, np.int64).reshape(-1, 2)


def sentence_spans(
    encoder: Encoder, sentences: list[str], offsets: list[int], markers: tuple[bool, bool]
) -> tuple[list[str], Array]:
    """(each token as it was written, its span in its sentence). `markers` is (bos, eos)."""
    tokens = token_texts(encoder, join_sentences(sentences), *markers)
    bounds = zip(sentences, offsets, offsets[1:], strict=False)
    spans = [find_spans(text, tokens[a:b]) for text, a, b in bounds]
    pairs = zip(sentences, spans, strict=True)
    written = [text[a:b] for text, own in pairs for a, b in own.tolist()]
    return written, np.concatenate([np.zeros((0, 2), np.int64), *spans])


def shaded(
    text: str,
    tokens: Sequence[str],
    values: Array,
    order: Array | None = None,
    oov: Array | None = None,
) -> list[Shaded]:
    starts, ends = find_spans(text, tokens).T.tolist()
    marks = [[0] * len(tokens) if each is None else each.tolist() for each in (order, oov)]
    return list(map(Shaded, starts, ends, values.tolist(), *marks, (not each for each in tokens)))
