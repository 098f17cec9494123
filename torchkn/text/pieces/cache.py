"""A bounded table from words to their pieces, so that a tokenizer sees each word only once."""

import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import (
    Array,
    Bools,
    Int32Rows,
    Int32s,
    Int64Rows,
    Int64s,
    UInt8s,
    UInt32s,
    offsets_of,
)
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.runtime.digits import put_bytes
from torchkn.text.lexicon import Lexicon
from torchkn.text.packed import pack
from torchkn.text.pieces import unigram
from torchkn.text.pieces.rules import SPACE, Rules
from torchkn.text.pieces.unigram import CHOSEN, START, UNKNOWN, Lattice, Segmenter, best_path
from torchkn.text.subwords import Subwords
from torchkn.text.words import split_words

WORD_LIMIT, BYTE_LIMIT = 200_000, 4 << 20  # past either, the table starts again
_LONG = 96  # bytes; a longer word is unlikely to come again
_ANCHOR = "a"  # stands for whatever comes before a word in mid-line
_PRINTABLE = "".join(map(chr, range(33, 127)))
# The columns of a word's row: where its pieces start, how many there are, a copy of the first,
# and its reach, which is how low a line's score may be for these pieces to stay the best.
_FIRST, _COUNT, _LEADING, _REACH = range(4)
_ALWAYS = 2**31 - 1  # the reach of a word that is split alike everywhere
_IRREGULAR = -1  # the count of a word whose line must go to the tokenizer itself


class Split(NamedTuple):
    ids: Int32s
    offsets: Int64s
    skipped: Bools  # [L] bool: the lines that are left for the tokenizer, and have no ids yet
    unknown: Int64Rows  # [U, 3]: each unknown piece's place in `ids`, and its edges in `texts`
    texts: UInt8s


class _Known(NamedTuple):
    """What the cache has learnt about its words."""

    rows: Int32Rows
    pieces: Int32s
    texts: UInt8s  # as SentencePiece normalises them, for a unigram model
    edges: Int64s  # of each word in `texts`


class _Model(NamedTuple):
    search: Segmenter
    token_ids: Int32s
    unk_id: int
    eos_id: int  # -1 if lines do not end with it


@jit
def _write_texts(
    spelling: UInt8s, offsets: Int64s, sizes: Int64s, special: UInt8s, out: UInt8s, at: int
) -> None:
    """Words as SentencePiece normalises them. One of size -1 only gains a space in front."""
    taken = 0
    for word in range(len(sizes)):
        if sizes[word] < 0:
            out[at], out[at + 1], out[at + 2] = 0xE2, 0x96, 0x81
            at = put_bytes(out, at + 3, spelling, offsets[word], offsets[word + 1])
        else:
            at = put_bytes(out, at, special, taken, taken + sizes[word])
            taken += sizes[word]


@jit
def _search_words(search: Segmenter, new: _Known, lattice: Lattice, used: int) -> int:
    """Fill the rows of new words, and add their pieces to the `used` ones. Returns the total."""
    (rows, pieces, texts, edges), links = new, lattice.links
    for word in range(len(rows)):
        at, count, reach = edges[word + 1] - edges[word], 0, -1.0
        if at <= _LONG:
            count, _, reach = best_path(search, texts, edges[word], at, np.float32(0), lattice)
        for k in range(count - 1, -1, -1):
            pieces[used + k], at = links[at, CHOSEN], links[at, START]
        rows[word, _FIRST], rows[word, _COUNT], rows[word, _LEADING] = used, count, pieces[used]
        rows[word, _REACH] = min(max(reach, -1.0), _ALWAYS)
        used += max(count, 0)
    return used


@inline
def _write_path(
    model: _Model, lattice: Lattice, word: tuple[int, int], out: Split, size: int, unknowns: int
) -> tuple[int, int]:
    """Append the pieces of the lattice's best path. `word` is its (first byte, length) in `texts`.

    Returns the new counts of ids and of unknown pieces.
    """
    (first, at), links, ids, unknown = word, lattice.links, out.ids, out.unknown
    opening, noted = size, unknowns
    while at > 0:  # backwards, joining unknown characters into one piece
        piece, end, at = links[at, CHOSEN], at, links[at, START]
        if piece == UNKNOWN:
            while at > 0 and links[at, CHOSEN] == UNKNOWN:
                at = links[at, START]
            unknown[unknowns, 0] = size - opening
            unknown[unknowns, 1], unknown[unknowns, 2] = first + at, first + end
            unknowns += 1
        ids[size] = model.unk_id if piece == UNKNOWN else model.token_ids[piece]
        size += 1
    for k in range((size - opening) // 2):
        ids[opening + k], ids[size - 1 - k] = ids[size - 1 - k], ids[opening + k]
    for k in range(noted, unknowns):
        unknown[k, 0] = size - 1 - unknown[k, 0]
    return size, unknowns


@jit
def _expand(
    words: Int32s, line_ends: UInt32s, known: _Known, model: _Model, lattice: Lattice, out: Split
) -> int:
    """Write each line's pieces, and its `</s>`. Returns how many pieces are unknown.

    A word's stored pieces serve while the line's score so far is within the word's reach. Past
    that, rounding may change SentencePiece's choice, so the word is searched again.
    """
    (rows, pieces, texts, edges), (ids, offsets, skipped, _, _) = known, out
    search, token_ids, _, eos_id = model
    scores, last = search.scores, len(search.scores) - 1  # only a unigram model has scores
    size = unknowns = start = 0
    for line in range(len(line_ends)):
        offsets[line], earlier, total = size, unknowns, np.float32(0)
        stop = int(np.int64(line_ends[line]))
        for index in range(start, start if skipped[line] else stop):
            word = np.uint64(words[np.uint64(index)])
            count, safe = rows[word, _COUNT], -total < rows[word, _REACH]
            if safe & (count == 1):
                piece = rows[word, _LEADING]
                ids[np.uint64(size)] = token_ids[np.uint64(piece)]
                size, total = size + 1, total + scores[np.uint64(min(piece, last))]
            elif safe & (count >= 0):
                for at in range(rows[word, _FIRST], rows[word, _FIRST] + count):
                    piece = pieces[np.uint64(at)]
                    ids[np.uint64(size)] = token_ids[np.uint64(piece)]
                    size, total = size + 1, total + scores[np.uint64(min(piece, last))]
            else:
                first = length = 0
                if count != _IRREGULAR:
                    first, length = edges[word], edges[word + np.uint64(1)] - edges[word]
                    count, total, _ = best_path(search, texts, first, length, total, lattice)
                if count == _IRREGULAR:
                    skipped[line], size, unknowns = True, offsets[line], earlier
                    break
                size, unknowns = _write_path(model, lattice, (first, length), out, size, unknowns)
        ids[size] = eos_id
        size, start = size + ((eos_id >= 0) & ~skipped[line]), stop
    offsets[len(line_ends)] = size
    return unknowns


def _with_room(array: Array, size: int) -> Array:
    if size <= len(array):
        return array
    larger = np.empty((2 * size, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def _unevenly_spaced(text: Array, edges: Array, line_ends: Array) -> Array:
    """[L] bool: the lines that are not just words with one space between them."""
    starts, stops = edges[::2], edges[1::2]
    odd = (text[stops] != 10) & ((text[stops] != 32) | (np.append(starts[1:], 0) != stops + 1))
    firsts = np.append(0, line_ends[:-1])[np.diff(line_ends, prepend=0) > 0]
    odd[firsts] |= text[starts[firsts] - 1] != 10
    uneven = np.diff(line_ends, prepend=0) == 0
    uneven[np.searchsorted(line_ends, np.flatnonzero(odd), "right")] = True
    return uneven


class PieceCache:
    """One thread's table. `token_ids` turns the tokenizer's ids into the model's.

    A line in which any of the `irregular` tokens occurs is left for the tokenizer.
    """

    def __init__(
        self,
        subwords: Subwords,
        rules: Rules,
        search: Segmenter | None,
        token_ids: Array,
        irregular: frozenset[int],
    ) -> None:
        self.subwords, self.loose, self.search = subwords, rules.loose, search
        self.token_ids, self.irregular = token_ids, rules.added | irregular
        engine = subwords.engine
        self._normalise: Callable[[str], str] = str
        if subwords.kind == "sentencepiece":
            self._normalise = engine.normalize
        elif engine.normalizer is not None:
            self._normalise = engine.normalizer.normalize_str
        self._keeps_ascii = self._normalise(_PRINTABLE) == SPACE + _PRINTABLE
        self._tab_is_space = self._normalise("a\tb") == self._normalise("a b")
        self._unk_id = int(token_ids[engine.unk_id()]) if search else 0
        self._clear()

    def _clear(self) -> None:
        self.lexicon = Lexicon(np.empty(0, np.uint8), np.zeros(1, np.int64))
        self._rows, self._pieces = np.empty((0, 4), np.int32), np.empty(1, np.int32)
        self._texts, self._edges = np.empty(0, np.uint8), np.zeros(1, np.int64)
        self._used = self._longest = 0  # pieces; bytes of the longest text
        self._growth = 1.0  # the most pieces that any word may have for each of its bytes

    def _words(self, chosen: Array) -> list[str]:
        offsets, spelling = self.lexicon.offsets, self.lexicon.spelling.data
        edges = zip(offsets[chosen].tolist(), offsets[chosen + 1].tolist(), strict=True)
        return [str(spelling[start:stop], "utf-8", "replace") for start, stop in edges]

    def _is_regular(self, word: str) -> bool:
        """Whether normalising leaves it one word, which does not touch the spaces around it."""
        if self.loose:
            return SPACE not in word and not word.isspace()
        if word.isascii() and word.isprintable():
            return True
        normal = self._normalise(word).removeprefix(self._normalise(_ANCHOR)[:-1])
        return (
            word.isprintable()
            and unicodedata.category(word[0])[0] != "M"
            and SPACE not in word + normal
            and normal.split() == [normal]
        )

    def _ask_tokenizer(self, first: int, count: int) -> Array:
        """Learn new words. Returns the most pieces that each may have."""
        subwords, words = self.subwords, self._words(np.arange(first, count))
        (anchor,) = subwords.encode_verbatim([_ANCHOR])
        regular = [
            len(word) <= _LONG and self._is_regular(word if self.loose else word[1:])
            for word in words
        ]
        chosen = [word if fine else "" for word, fine in zip(words, regular, strict=True)]
        if self.loose:
            found = subwords.encode_verbatim(chosen)
        else:  # each word follows a space or a line feed
            texts = [_ANCHOR + w if w[:1] == " " else subwords.prefix + w[1:] for w in chosen]
            found = [
                ids[len(anchor) :] if word[:1] == " " else ids
                for word, ids in zip(chosen, subwords.encode_verbatim(texts), strict=True)
            ]
        pieces, offsets, _ = pack(found, [])
        fine = np.array(regular)
        odd = np.isin(pieces, list(self.irregular)) | (pieces >= len(self.token_ids))
        fine[np.searchsorted(offsets, np.flatnonzero(odd), "right") - 1] = False
        self._pieces = _with_room(self._pieces, self._used + len(pieces) + 1)
        self._pieces[self._used : self._used + len(pieces)] = pieces
        rows, starts = self._rows[first:count], offsets[:-1] + self._used
        rows[:, _FIRST], rows[:, _LEADING], rows[:, _REACH] = starts, self._pieces[starts], _ALWAYS
        rows[:, _COUNT] = np.where(fine, np.diff(offsets), _IRREGULAR)
        self._used += len(pieces)
        return np.diff(offsets)

    def _search(self, first: int, count: int) -> Array:
        """`_ask_tokenizer` for a unigram model, which needs the library only to normalise."""
        spelling, offsets = self.lexicon.spelling, self.lexicon.offsets[first : count + 1]
        unusual = spelling[offsets[0] : offsets[-1]] - np.uint8(33) > 93
        owners = np.searchsorted(offsets, np.flatnonzero(unusual) + offsets[0], "right") - 1
        special = np.unique(owners) if self._keeps_ascii else np.arange(count - first)
        words = self._words(special + first)
        normal = [self._normalise(word).encode() for word in words]
        sizes = np.full(count - first, -1)
        sizes[special] = list(map(len, normal))
        lengths = np.where(sizes < 0, np.diff(offsets) + len(SPACE.encode()), sizes)
        edges = offsets_of(lengths) + self._edges[first]
        self._edges = _with_room(self._edges, count + 1)
        self._edges[first : count + 1] = edges
        self._texts = _with_room(self._texts, edges[-1])
        self._pieces = _with_room(self._pieces, self._used + lengths[lengths <= _LONG].sum() + 1)
        given = np.frombuffer(b"".join(normal), np.uint8)
        _write_texts(spelling, offsets, sizes, given, self._texts, edges[0])
        rows = self._rows[first:count]
        new = _Known(rows, self._pieces, self._texts, edges)
        self._used = _search_words(self.search, new, unigram.new_lattice(_LONG), self._used)
        rows[special[[not self._is_regular(word) for word in words]], _COUNT] = _IRREGULAR
        self._longest = max(self._longest, int(lengths.max()))
        return lengths - 2  # the space is one character

    def split(self, data: bytes, eos_id: int) -> Split:
        """The ids of each line, followed by `eos_id` unless that is -1."""
        if self.lexicon.count > WORD_LIMIT or self.lexicon.offsets[self.lexicon.count] > BYTE_LIMIT:
            self._clear()
        if self.loose:
            text, edges, line_ends = split_words(data, narrow=True)
            skipped = np.zeros(len(line_ends), np.bool_)
            if not self._tab_is_space and b"\t" in data:
                feeds, tabs = np.flatnonzero(text == 10), np.flatnonzero(text == 9)
                skipped[np.searchsorted(feeds, tabs)] = True
        else:
            text, edges, line_ends = split_words(b"\n" + data, narrow=True)
            skipped = _unevenly_spaced(text, edges, (line_ends := line_ends[1:]).astype(np.int64))
            edges[::2] -= 1
        known = self.lexicon.count
        words = self.lexicon.look_up(text, edges, grow=True)
        if (count := self.lexicon.count) > known:
            self._rows = _with_room(self._rows, count)
            most = (self._search if self.search else self._ask_tokenizer)(known, count)
            sizes = np.diff(self.lexicon.offsets[known : count + 1]) + self.loose
            self._growth = max(self._growth, (most / sizes).max())
        room = int(self._growth * (len(data) + 1)) + len(line_ends) + 2
        ids, offsets = np.empty(room, np.int32), np.empty(len(line_ends) + 1, np.int64)
        unknown = np.empty((room // 2 + 1 if self.search else 0, 3), np.int64)
        table = _Known(self._rows, self._pieces, self._texts, self._edges)
        model = _Model(self.search or unigram.NO_SEGMENTER, self.token_ids, self._unk_id, eos_id)
        out = Split(ids, offsets, skipped, unknown, self._texts)
        unknowns = _expand(words, line_ends, table, model, unigram.new_lattice(self._longest), out)
        return out._replace(ids=ids[: offsets[-1]], unknown=unknown[:unknowns])
