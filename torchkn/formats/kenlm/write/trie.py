"""Packing KenLM's tries, which `formats/kenlm/trie.py` describes."""

import struct
from collections.abc import Iterator
from typing import IO

import numpy as np

from torchkn.formats.kenlm.levels import Level
from torchkn.formats.kenlm.trie import UNIGRAM, pointer_bits
from torchkn.formats.kenlm.write.ngrams import Renumbered
from torchkn.runtime.arrays import Array, UInt64s, index_type, offsets_of
from torchkn.runtime.columns.sort import sort_keys
from torchkn.runtime.compiler.jit import jit
from torchkn.tables.quantize import coded

_CHOPPED = 22  # the most bits of a pointer that go in an array of their own, as with `-a 22`
_ROWS = 1 << 20


@jit
def _put_field(packed: UInt64s, values: UInt64s, bit: int, stride: int) -> None:
    for row in range(len(values)):
        at, shift = (bit + row * stride) >> 6, np.uint64((bit + row * stride) & 63)
        packed[at] |= values[row] << shift
        packed[at + 1] |= values[row] >> np.uint64(1) >> (np.uint64(63) - shift)


def _records(count: int, fields: list[tuple[Array, int]]) -> Array:
    """The bytes of `count` records and a last one, from each field's values and bits."""
    stride, bit = sum(bits for _, bits in fields), 0
    size = ((count + 1) * stride + 7) // 8 + 8
    packed = np.zeros(size // 8 + 2, np.uint64)
    for values, bits in fields:
        for at in range(0, len(values), _ROWS):
            some = values[at : at + _ROWS].astype(np.uint64) & np.uint64((1 << bits) - 1)
            _put_field(packed, some, bit + at * stride, stride)
        bit += bits
    return packed.view(np.uint8)[:size]


def _sorted_orders(model: Renumbered) -> Iterator[Level]:
    """Each order whole, sorted by its words from the last to the first."""
    ranks = np.arange(model.counts[0])
    for blocks in model.orders():
        first, suffix, values = map(np.concatenate, zip(*blocks, strict=True))
        suffix = ranks.take(suffix)
        order = sort_keys(suffix.astype(np.int64) * model.counts[0] + first)[1]
        ranks = np.empty(len(order), index_type(len(order)))
        ranks[order] = np.arange(len(order), dtype=ranks.dtype)
        level = Level(first.take(order), suffix.take(order), values.take(order, 0))
        del first, suffix, values, order
        yield level


def _value_fields(values: Array, bits: int | None, books: list[Array]) -> list[tuple[Array, int]]:
    """The fields of one or two columns of values. Their codebooks are added to `books`."""
    if bits is None:
        return list(zip(values.view(np.uint32).T, (31, 32), strict=False))
    codes, own = coded(values, bits)
    if len(own) == 2:  # KenLM has the two zeros the other way round
        own[1, :2], codes[:, 1] = own[1, 1::-1].copy(), codes[:, 1] ^ (codes[:, 1] < 2)
    books.append(own)
    return [(column, bits) for column in codes.T[::-1]]


def write_trie(file: IO[bytes], model: Renumbered, hashes: Array, bits: int | None) -> None:
    """`hashes` are those of the words, by KenLM's ids. A quantised trie has short pointers too."""
    counts, books, sections = model.counts, list[Array](), list[tuple[Array | None, Array]]()
    fields = list[tuple[Array, int]]()  # of the order below, which still lacks its pointers
    for n, level in enumerate(_sorted_orders(model), 2):
        pointers = offsets_of(np.bincount(level.suffix, minlength=counts[n - 2]))
        if n == 2:
            unigrams = np.zeros(counts[0] + 2, UNIGRAM)
            unigrams["logprob"][:-2], unigrams["backoff"][:-2] = model.unigrams.T
            unigrams["pointer"][:-1] = pointers
            sections.append((None, unigrams))
        else:
            low = pointer_bits(len(pointers), counts[n - 1], 0 if bits is None else _CHOPPED)
            highs = np.searchsorted(pointers >> low, np.arange((counts[n - 1] >> low) + 1))
            records = _records(counts[n - 2], [*fields, (pointers, low)])
            sections.append((None if bits is None else highs.astype("<i8"), records))
        values = level.values[:, : 1 if n == len(counts) else 2]
        fields = [(level.first, counts[0].bit_length()), *_value_fields(values, bits, books)]
    sections.append((None, _records(counts[-1], fields)))
    file.write(struct.pack("<Q", counts[0] - 1) + hashes[1:].tobytes() + bytes(8))
    if bits is not None:
        file.write(struct.pack("<BBB5x", 2, bits, bits) + b"".join(map(np.ndarray.tobytes, books)))
    written = 0  # everything before the sections is a multiple of 8 bytes
    for table, records in sections:
        if table is not None:
            padding = -written % 8
            head = bytes([0, _CHOPPED]).ljust(padding + 8, b"\0")
            written += file.write(head + table.tobytes() + bytes(7 - padding))
        written += file.write(records.view(np.uint8).data)
