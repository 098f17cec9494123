"""How CCNet and datatrove prepare a document before they compute its perplexity.

Both lowercase it, drop accents, turn numbers into zeros, simplify punctuation and delete control
characters. CCNet gives each digit a zero, and datatrove gives a whole number one.
"""

import re
import unicodedata

import numpy as np

from torchkn.runtime.arrays import Array, UInt8Rows, UInt8s
from torchkn.runtime.compiler.intrinsics import i64, load_i64
from torchkn.runtime.compiler.jit import inline, jit

RECIPES = ("ccnet", "datatrove")
# Stands for a line break inside a document. The recipes treat the two characters alike.
INNER_BREAK = b"\x1f"

_SIMPLER = {
    '"': "„”“«»」「《》",
    "'": "´’",
    ",": "，、",
    "-": "–━►",
    ":": "∶：",
    " - ": "—",
    ". ": "．",
    "...": "…",
} | dict(zip(".?!();~<>[]%", "。？！（）；～\u3008\u3009【】％", strict=True))
_PUNCTUATION = {mark: plain for plain, marks in _SIMPLER.items() for mark in marks}
_DECIMAL_POINTS = ".,\u060c\u066b\u2396\u2397\u2398"
_NUMBER = re.compile(rf"\d+(?:[{_DECIMAL_POINTS}]\d+)?")


class _Translation(dict[int, str]):
    """For `str.translate` on decomposed text. It learns each character when it first meets it."""

    def __missing__(self, code: int) -> str:
        char = chr(code)
        category = unicodedata.category(char)
        if category in ("Mn", "Cc"):
            self[code] = ""
        else:
            self[code] = "0" if category == "Nd" else _PUNCTUATION.get(char, char)
        return self[code]


_TRANSLATION = _Translation()


def _without_edges(text: str) -> str:
    """datatrove strips white space after it drops accents, so accents do not shield any."""
    start, stop = 0, len(text)
    while start < stop and (text[start].isspace() or unicodedata.category(text[start]) == "Mn"):
        start += 1
    while start < stop and (
        text[stop - 1].isspace() or unicodedata.category(text[stop - 1]) == "Mn"
    ):
        stop -= 1
    return text[start:stop]


def _prepare(line: bytes, whole_numbers: bool) -> bytes:
    text = line.decode("utf-8", "surrogateescape").lower()
    text = _without_edges(_NUMBER.sub("0", text)) if whole_numbers else text.strip()
    text = unicodedata.normalize("NFD", text).translate(_TRANSLATION)
    return text.encode("utf-8", "surrogateescape")


# The compiled path has a row for each code point: what it becomes, how long that is, and its role.
_LENGTH, _ROLE, _ROW = 14, 15, 16
_UNSEEN, _PLAIN, _SPACE, _ACCENT, _DIGIT, _POINT, _CONTEXTUAL = range(7)
_PAGE = 128  # rows are filled this many at a time
_GROWTH = 3  # a Hangul syllable becomes three letters
_rows = np.zeros((0x110000, _ROW), np.uint8)


def _role(char: str, becomes: str) -> int:
    # A capital sigma looks at its neighbours, and NFD reorders the marks that stay.
    if char == "Σ" or "\ud800" <= char <= "\udfff" or any(map(unicodedata.combining, becomes)):
        return _CONTEXTUAL
    if char.isspace():
        return _SPACE
    if char in _DECIMAL_POINTS:
        return _POINT
    return {"Mn": _ACCENT, "Nd": _DIGIT}.get(unicodedata.category(char), _PLAIN)


def _learn(code: int) -> None:
    first = code - code % _PAGE
    rows = []
    for char in map(chr, range(first, first + _PAGE)):
        becomes = unicodedata.normalize("NFD", char.lower()).translate(_TRANSLATION)
        data = becomes.encode("utf-8", "surrogatepass")
        rows.append(data.ljust(_LENGTH, b"\0") + bytes([len(data), _role(char, becomes)]))
    page = np.frombuffer(b"".join(rows), np.uint8).reshape(_PAGE, _ROW)
    _rows[first : first + _PAGE, :_ROLE] = page[:, :_ROLE]
    _rows[first : first + _PAGE, _ROLE] = page[:, _ROLE]  # last, as other threads may be reading


@inline
def _decode(text: Array, at: int) -> tuple[int, int]:
    """(code point, bytes) of the character at `at`. What is not UTF-8 gives a surrogate."""
    code = i64(text[at])
    if code < 0x80:
        return code, 1
    if code < 0xC2 or code > 0xF4:
        return 0xD800, 1
    size = 2 + (code >= 0xE0) + (code >= 0xF0)
    code &= 0x7F >> size
    for k in range(1, size):
        if text[at + k] & 0xC0 != 0x80:
            return 0xD800, 1
        code = code << 6 | text[at + k] & 0x3F
    if code > 0x10FFFF or (size == 3 and code < 0x800) or (size == 4 and code < 0x10000):
        return 0xD800, 1
    return code, size


_EACH = 0x0101010101010101
_HIGH = ~0x7F7F7F7F7F7F7F7F


@inline
def _between(eight: int, low: int, high: int) -> int:
    """The top bit of each ASCII byte that is from `low` to `high`."""
    return (eight + _EACH * (128 - low)) & ~(eight + _EACH * (127 - high)) & _HIGH


@jit
def _prepare_lines(
    text: UInt8s, at: int, rows: UInt8Rows, whole_numbers: bool, out: UInt8s, size: int
) -> tuple[int, int, int]:
    """Go on until a line has a character whose row cannot serve.

    Returns (where that line starts, the size of the output before it, the character or -1).
    """
    address = i64(text.ctypes.data)
    while at < len(text):
        start, opening = at, size
        solid = -1  # the output's size without white space at its end; -1 while it is all space
        number, fraction = -1, False  # where the last digit ended; whether it followed a point
        point = -1  # where a decimal point ended that directly followed a whole number
        while text[np.uint64(at)] != 10:
            if solid >= 0 and at + 8 <= len(text):  # eight printable ASCII bytes, with no digit
                eight = load_i64(address + at)
                usual = _between(eight, 32, 126) & ~_between(eight, 48, 57) & ~eight
                if usual == _HIGH and (eight >> 48) != 0x2020 and number != at:
                    eight |= (_between(eight, 65, 90) >> 2) & (_EACH * 32)
                    for k in range(8):
                        out[np.uint64(size + k)] = (eight >> (8 * k)) & 0xFF
                    at, size = at + 8, size + 8
                    solid = size - (eight >> 56 == 32)
                    continue
            code, width = _decode(text, at)
            role = rows[code, _ROLE]
            if role == _UNSEEN or role == _CONTEXTUAL:  # noqa: SIM109
                return start, opening, code
            before, at = at, at + width
            if whole_numbers and role == _DIGIT:
                if before == point:
                    size, fraction = solid - 1, True
                    while out[size] != 48:
                        size -= 1
                    size = solid = size + 1
                going_on = (before == number) | (before == point)
                number, fraction = at, fraction and going_on
                if going_on:
                    continue
            elif role == _POINT and before == number and not fraction:
                point = at
            loose = role == _SPACE or (whole_numbers and role == _ACCENT)
            if solid >= 0 or not loose:
                for k in range(rows[code, _LENGTH]):
                    out[size + k] = rows[code, k]
                size += rows[code, _LENGTH]
                solid = solid if loose else size
        size = max(solid, opening)
        out[size] = 10
        at, size = at + 1, size + 1
    return at, size, -1


def apply_recipe(recipe: str, data: bytes) -> bytes:
    """Prepare each line of UTF-8 as one document."""
    whole_numbers = recipe == "datatrove"
    if not data.endswith(b"\n"):
        return b"\n".join(_prepare(line, whole_numbers) for line in data.split(b"\n"))
    text, out = np.frombuffer(data, np.uint8), np.empty(_GROWTH * len(data) + _ROW, np.uint8)
    at = size = 0
    while True:
        at, size, code = _prepare_lines(text, at, _rows, whole_numbers, out, size)
        if code < 0:
            return out[:size].tobytes()
        if _rows[code, _ROLE] == _CONTEXTUAL:
            end = data.index(b"\n", at)
            line = _prepare(data[at:end], whole_numbers) + b"\n"
            out[size : size + len(line)] = np.frombuffer(line, np.uint8)
            at, size = end + 1, size + len(line)
        else:
            _learn(code)
