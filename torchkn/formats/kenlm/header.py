"""The header of a KenLM binary, and a cursor that cannot leave the file."""

import struct
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.tables.table import ORDER_LIMIT
from torchkn.text.lexicon import WORD_LIMIT

_MAGIC = b"mmap lm http://kheafield.com/code "
_VERSION = b"format version 5\n"
_SANITY = (0.0, 1.0, -0.5, 1, 0xFFFFFFFF, 0, 1)  # known values, which show the byte order
TYPES = (
    "probing", "probing with rest costs", "trie", "quantised trie", "array trie",
    "quantised array trie",
)  # fmt: skip


def damaged(what: str) -> TorchknError:
    return TorchknError(f"the KenLM binary is damaged: {what}; copy or build it again")


class Cursor:
    def __init__(self, data: Array, at: int = 0) -> None:
        self.data, self.at = data, at

    def take(self, count: int, dtype: object = np.uint8) -> Array:
        kind = np.dtype(dtype)  # type: ignore[call-overload]
        start, self.at = self.at, self.at + count * kind.itemsize
        if self.at > len(self.data):
            raise TorchknError(
                f"the KenLM binary is cut short or damaged: it has {len(self.data):,} bytes, but "
                f"needs at least {self.at:,}"
            )
        return self.data[start : self.at].view(kind)

    def unpack(self, layout: str) -> tuple:
        return struct.unpack(f"<{layout}", self.take(struct.calcsize(f"<{layout}")).tobytes())

    def align(self, size: int) -> None:
        self.take(-self.at % size)


class Header(NamedTuple):
    type: int  # an index into TYPES
    counts: tuple[int, ...]
    multiplier: float  # a probing table's slots for each entry
    spelled: bool  # the words' spellings end the file


def header_bytes(header: Header) -> bytes:
    kind, counts, multiplier, spelled = header
    text = (_MAGIC + _VERSION).ljust(56, b"\0") + struct.pack("<fffIIIQ", *_SANITY)
    text += struct.pack("<B3xfIB3xI", len(counts), multiplier, kind, spelled, kind >= 2)
    text += struct.pack(f"<{len(counts)}Q", *counts)
    return text + bytes(-len(text) % 8)


def read_header(cursor: Cursor) -> Header:
    text = cursor.data[:56].tobytes().removeprefix(_MAGIC)
    if text.startswith(b"incomplete"):
        raise TorchknError("build_binary did not finish this KenLM binary; build it again")
    cursor.take(56)
    if not text.startswith(_VERSION):
        if not text.startswith(_VERSION[:-2]):
            raise damaged("its first line is wrong")
        raise TorchknError("this KenLM binary is not of format version 5, the only one in use")
    if (sanity := cursor.take(32).tobytes()) != struct.pack("<fffIIIQ", *_SANITY):
        if sanity.startswith(struct.pack(">fff", *_SANITY[:3])):
            raise TorchknError(
                "this KenLM binary was built on a big-endian machine; build it again from its "
                "ARPA file"
            )
        raise damaged("the test values in its header are wrong")
    order, multiplier, kind, spelled, version = cursor.unpack("B3xfIB3xI")
    if kind >= len(TYPES) or version != (kind >= 2) or order < 2 or spelled > 1:
        raise damaged("its type or order is unknown")
    if order > ORDER_LIMIT:
        raise TorchknError(f"the order, {order}, is past the limit of {ORDER_LIMIT}")
    counts = cursor.unpack(f"{order}Q")
    cursor.align(8)
    if not 1 <= counts[0] < WORD_LIMIT or max(counts) > 8 * len(cursor.data) + 2**40:
        raise damaged("its counts are impossible")
    if kind < 2 and not 1 <= multiplier < 1e6:
        raise damaged("its probing multiplier is impossible")
    return Header(kind, counts, multiplier, bool(spelled))
