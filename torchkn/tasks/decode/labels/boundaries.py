"""The ways in which labels part words, and what a label writes under each."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.text.normaliser import is_unspaced

PIECE_SPACE, BYTE_SPACE = "\N{LOWER ONE EIGHTH BLOCK}", "\N{LATIN CAPITAL LETTER G WITH DOT ABOVE}"
SPACE_NAMES = ("<space>", "<sp>", "<spc>", "[space]")  # in any case, these always write a space
KINDS = {
    "delimiter": "the label {} parts words",
    "start": "{} starts a word",
    "end": "{} ends a word",
    "join-left": "{} joins a piece to the one before",
    "join-right": "{} joins a piece to the next",
    "bytes": "labels are bytes, with their own spaces",
    "byte-bpe": "labels are bytes as icefall spells them",
    "each": "each label is a word",
    "none": "nothing parts words",
}
_BYTE = re.compile(r"<0x([0-9A-Fa-f]{2})>")
# Byte-level tokenizers write the printable bytes as themselves, and the others from U+0100 on.
_UNPRINTABLE = [*range(33), *range(127, 161), 173]
_BYTE_OF = {byte: byte for byte in range(33, 256)} | dict(enumerate(_UNPRINTABLE, 256))
# icefall does so only for ASCII, and skips the letters that SentencePiece would normalise.
_STABLE = [code for code in range(0x100, 0x1A7) if unicodedata.is_normalized("NFKC", chr(code))]
_BYTE_BPE = {code: k for k, code in enumerate([*_STABLE[:32], *range(32, 127), *_STABLE[32:]])}
BYTE_TABLES = {"bytes": _BYTE_OF, "byte-bpe": _BYTE_BPE | {ord(PIECE_SPACE): 32}}


class Boundary(NamedTuple):
    kind: str  # one of KINDS
    mark: str = ""

    def __str__(self) -> str:
        return KINDS[self.kind].format(repr(self.mark))

    def marks(self, name: str) -> bool:
        """Whether a label has the mark in its place."""
        if self.kind == "delimiter":
            return name == self.mark
        leads = self.kind in ("start", "join-left")
        return name.startswith(self.mark) if leads else name.endswith(self.mark)


def parse_boundary(given: str) -> Boundary:
    """From `KIND:MARK`, or from a kind that has no mark."""
    kind, _, mark = str(given).partition(":")
    if kind not in KINDS or bool(mark) != ("{}" in KINDS[kind]):
        forms = ", ".join(name + ":MARK" * ("{}" in meaning) for name, meaning in KINDS.items())
        raise TorchknError(f"the word boundary must be one of {forms}; not {given!r}")
    return Boundary(kind, mark)


def in_unspaced_script(names: Sequence[str]) -> Array:
    """Whether each begins in a script that has no spaces between words."""
    return is_unspaced(np.array([ord(name[:1] or " ") for name in names], np.uint32))


def spell_bytes(kind: str, names: Sequence[str]) -> bool:
    """Latvian's letters are icefall's too, but stand for few of UTF-8's 64 continuation bytes."""
    found = {BYTE_TABLES[kind].get(ord(each)) for each in set("".join(names))}
    return None not in found and len(found.intersection(range(0x80, 0xC0))) > 32


def _spaced(names: Sequence[str], boundary: Boundary) -> Sequence[str]:
    """The names with spaces in place of the boundary's marks."""
    kind, mark = boundary
    if kind == "delimiter":
        return [" " if name == mark else name for name in names]
    if kind == "start":
        return [" " + name[len(mark) :] if name.startswith(mark) else name for name in names]
    if kind == "end":
        return [name[: -len(mark)] + " " if name.endswith(mark) else name for name in names]
    if kind == "each":
        return [f"{name} " for name in names]
    if kind in ("bytes", "byte-bpe", "none"):
        return names
    joined = np.array([boundary.marks(name) and name != mark for name in names])
    if kind == "join-left":
        return [n[len(mark) :] if j else f" {n}" for n, j in zip(names, joined, strict=True)]
    # In Paraformer's labels no Chinese character has the mark, and none is followed by a space.
    unspaced = in_unspaced_script(names)
    joined |= unspaced & ~(unspaced & joined).any()
    return [n.removesuffix(mark) if j else f"{n} " for n, j in zip(names, joined, strict=True)]


def texts_of(names: Sequence[str], boundary: Boundary) -> list[bytes]:
    """What each label writes, in UTF-8 with a space for a word boundary."""
    table = BYTE_TABLES.get(boundary.kind)

    def text(name: str, spaced: str) -> bytes:
        if name.lower() in SPACE_NAMES:
            return b" "
        if byte := _BYTE.fullmatch(name):
            return bytes.fromhex(byte[1])
        if boundary.kind == "byte-bpe":  # it puts a space before each character of Chinese
            name = re.sub(f"{PIECE_SPACE}(?=[\u018a-\u0190])", "", name)
        if table and all(ord(each) in table for each in name):
            return name.translate(table).encode("latin-1")
        return spaced.replace(PIECE_SPACE, " ").encode("utf-8", "replace")

    return [re.sub(rb"\s+", b" ", each) for each in map(text, names, _spaced(names, boundary))]
