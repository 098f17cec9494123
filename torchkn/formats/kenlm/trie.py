"""Unpacking KenLM's tries, with or without quantised values and shortened pointers.

The root of a trie is an n-gram's last word, and each level adds the word before. A record has its
word, its values, and a pointer to its first child, packed from the lowest bit.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.formats.kenlm.header import Cursor, Header, damaged
from torchkn.formats.kenlm.levels import Level, assemble
from torchkn.formats.kenlm.words import read_words
from torchkn.formats.kenlm.zeros import check_centres, check_unigrams, zeroed
from torchkn.runtime.arrays import Array, index_type
from torchkn.runtime.progress import progress
from torchkn.runtime.threads import run_ranges
from torchkn.tables.probing import natural_values
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import Normaliser
from torchkn.text.vocabulary import BOS

UNIGRAM = np.dtype([("logprob", "<f4"), ("backoff", "<f4"), ("pointer", "<i8")])
_ROWS = 1 << 16


class _Records(NamedTuple):
    size: int
    data: Array
    fields: dict[str, int]  # the bits of each, in the order in which they are packed
    books: dict[str, Array]  # what the codes of quantised fields stand for
    highs: Array | None  # entry j is the first record whose pointer's high part is at least j

    def field(self, name: str, count: int, dtype: Any = np.uint32) -> Array:
        names, width = list(self.fields), sum(self.fields.values())
        offset = sum(self.fields[each] for each in names[: names.index(name)])
        eights = np.ndarray(len(self.data) - 7, "<i8", self.data, strides=(1,))
        found, mask = np.empty(count, dtype), (1 << self.fields[name]) - 1

        def some(begin: int, end: int) -> None:
            for start in range(begin, end, _ROWS):
                stop = min(start + _ROWS, end)
                bit = np.arange(start, stop) * width + offset
                found[start:stop] = eights[bit >> 3] >> (bit & 7) & mask

        run_ranges(some, count, _ROWS)
        return found

    def floats(self, name: str) -> Array:
        stored = self.field(name, self.size)
        return self.books[name][stored] if self.books else stored.view(np.float32)

    def pointers(self) -> Array:
        low = self.field("pointer", self.size + 1, np.int64)
        if self.highs is None:
            return low
        runs = np.diff(self.highs.clip(0, len(low)), append=len(low))
        if self.highs[0] or (runs < 0).any():
            raise damaged("a trie's pointers are out of order")
        return low | np.repeat(np.arange(len(runs)), runs) << self.fields["pointer"]


def _read_books(cursor: Cursor, order: int) -> list[dict[str, Array]]:
    version, logprob_bits, backoff_bits = cursor.unpack("BBB5x")
    if version != 2 or not (1 <= logprob_bits <= 25 and 1 <= backoff_bits <= 25):
        raise damaged("its quantiser is unknown")
    bits = [{"logprob": logprob_bits, "backoff": backoff_bits}] * (order - 2)
    books = [
        {name: cursor.take(1 << own, "<f4") for name, own in each.items()}
        for each in (*bits, {"logprob": logprob_bits})
    ]
    for book in books:
        check_centres(book["logprob"])
        if "backoff" in book:  # its first two codes are -0.0 and +0.0
            check_centres(book["backoff"][2:])
            if not np.signbit(book["backoff"][0]):
                raise zeroed("quantiser")
    return books


def pointer_bits(records: int, children: int, limit: int) -> int:
    """The bits of a pointer that stay in each record, if up to `limit` may go in an array."""
    bits = children.bit_length()
    chopped = range(min(bits, limit) + 1)
    return bits - min(chopped, key=lambda k: 64 * (children >> (bits - k)) - k * records)


def _read_highs(cursor: Cursor, records: int, children: int, limit: int) -> tuple[Array, int]:
    """(the array of the pointers' high parts, the bits that stay in each record)."""
    low, start = pointer_bits(records, children, limit), cursor.at
    size = (children >> low) + 1
    cursor.take(8 * (size + 1) + 7)
    return Cursor(cursor.data, start + -start % 8 + 8).take(size, "<i8"), low


def _read_records(cursor: Cursor, header: Header, books: list[dict[str, Array]]) -> list[_Records]:
    counts, found = header.counts, []
    version, limit = Cursor(cursor.data, cursor.at).unpack("BB")
    for n, (count, book) in enumerate(zip(counts[1:], books, strict=True), 2):
        fields, highs = {"word": counts[0].bit_length()}, None
        if book:  # the backoff's code comes first
            fields |= {name: len(book[name]).bit_length() - 1 for name in sorted(book)}
        else:
            fields |= {"logprob": 31} | ({"backoff": 32} if n < len(counts) else {})
        if n < len(counts):
            fields["pointer"] = counts[n].bit_length()
            if header.type >= 4:
                if version:
                    raise damaged("its array of pointers is of an unknown version")
                highs, fields["pointer"] = _read_highs(cursor, count + 1, counts[n], limit)
        data = cursor.take(((count + 1) * sum(fields.values()) + 7) // 8 + 8)
        found.append(_Records(count, data, fields, book, highs))
    return found


def _levels(
    orders: list[_Records], pointers: Array, own_ids: Array, advance: Any
) -> Iterator[Level]:
    rows = own_ids  # what stands for each record of the level below
    for records in orders:
        fans = np.diff(pointers)
        if pointers[0] or pointers[-1] != records.size or (fans < 0).any():
            raise damaged("a trie's pointers are out of order")
        words, suffix = records.field("word", records.size), np.repeat(rows, fans)
        first = own_ids.take(words, mode="clip")
        if records.size and (words.max() >= len(own_ids) or min(first.min(), suffix.min()) < 0):
            raise damaged("a trie names a word that does not exist")
        middle = "backoff" in records.fields
        backoff = records.floats("backoff") if middle else None
        yield Level(first, suffix, natural_values(records.floats("logprob"), backoff))
        advance(records.size)
        if middle:
            pointers = records.pointers()
            rows = np.arange(records.size, dtype=index_type(records.size))


def read_trie(cursor: Cursor, header: Header, words: Any, strict: bool) -> Checkpoint:
    counts, order = header.counts, len(header.counts)
    (listed,) = cursor.unpack("Q")
    hashes = np.append(np.uint64(0), cursor.take(counts[0], "<u8")[:listed])
    if listed >= counts[0] or (hashes[1:] < hashes[:-1]).any():
        raise damaged("its index of words is wrong")
    books = _read_books(cursor, order) if header.type in (3, 5) else [{}] * (order - 1)
    unigrams = cursor.take(counts[0] + 2, UNIGRAM)[: len(hashes) + 1]
    orders, pointers = _read_records(cursor, header, books), unigrams["pointer"]
    vocab, ids = read_words(cursor, hashes, header.spelled, words, np.diff(pointers) > 0)
    own_ids = np.full(len(hashes), -1, np.int32)
    own_ids[ids], own_ids[0] = np.arange(len(ids)), 0
    stored = np.column_stack([unigrams["logprob"], unigrams["backoff"]])
    check_unigrams(stored[np.delete(ids, BOS)], strict)
    values = natural_values(unigrams["logprob"][ids], unigrams["backoff"][ids])
    if np.isnan(values).any():
        raise damaged("a word's probability is not a number")
    with progress("unpacking the trie", sum(counts[1:]), "n-grams") as advance:
        tables = assemble(values, order, _levels(orders, pointers, own_ids, advance))
    sizes = [len(each).bit_length() - 1 for each in books[0].values()]
    about = {"source_bits": max(sizes)} if sizes else {}
    return backoff_checkpoint(Encoder(vocab, Normaliser(nfc=False)), tables, about)
