"""Python's strings as a block of UTF-8 lines."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import UInt8s
from torchkn.runtime.compiler.intrinsics import address_of, write_utf8
from torchkn.runtime.compiler.jit import brief
from torchkn.text.reader import Block, count_lines

_FEW = 64  # Python joins so few strings as quickly


@brief
def _write_lines(strings: int, count: int, out: UInt8s) -> int:
    """Write the items of the list at the address `strings`, as far as `out` has room.

    Returns the size that they need, or -1 if one cannot be encoded. `str.join` would widen the
    whole text for one accent, and take several times as long.
    """
    size = 0
    for index in range(count):
        own = write_utf8(strings, index, address_of(out) + size, len(out) - size)
        if own < 0:
            return -1
        size += own + 1
        if size <= len(out):
            out[size - 1] = 10
    return size


def as_list(given: str | Iterable[Any]) -> list[Any]:
    """One string, or several. A table's own iterator would give the names of its columns."""
    if hasattr(given, "columns"):
        raise TorchknError(f"give the column of text, not the whole {type(given).__name__}")
    return given if type(given) is list else [given] if isinstance(given, str) else list(given)


def as_utf8_lines(sentences: list[str], first: int = 1) -> bytes:
    """Each string and a line feed. `first` is the first one's number, for errors."""
    if len(sentences) > _FEW:
        out = np.empty(256 * len(sentences), np.uint8)
        while (size := _write_lines(id(sentences), len(sentences), out)) > len(out):
            out = np.empty(size, np.uint8)
        if size >= 0:
            return out[:size].tobytes()
    try:
        return "\n".join([*sentences, ""]).encode("utf-8", "surrogateescape")
    except TypeError:
        odd = next(each for each in sentences if not isinstance(each, str))
        raise TorchknError(f"sentences must be strings, not {type(odd).__name__}") from None
    except UnicodeEncodeError as error:
        line = first + error.object.count("\n", 0, error.start)
        raise TorchknError(f"sentence:{line}: half of a surrogate pair is not text") from None


def join_sentences(sentences: list[str], first: int = 1) -> Block:
    """Strings as a block of one line each: a line feed inside a string is only white space."""
    if count_lines(data := as_utf8_lines(sentences, first)) != len(sentences):
        return join_sentences([each.rstrip("\r\n").replace("\n", " ") for each in sentences], first)
    return Block(data, "sentence", first)
