"""The formats that a model can be written in, and which one a destination asks for."""

import os
import re
import struct
from contextlib import suppress

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike, is_stream, plain_suffix
from torchkn.tables.layout import QUANTISED_BITS
from torchkn.text.reader import open_bytes

KENLM_START = b"mmap lm http"
_ARPA_START = re.compile(rb"\\data\\\s+ngram\s")  # comments may come before it
FORMATS = {
    "safetensors": "a checkpoint",
    "arpa": "ARPA",
    "probing": "a KenLM binary",
    "trie": "a KenLM binary",
}


def is_arpa(path: PathLike) -> bool:
    return path == "-" or plain_suffix(path) in (".arpa", ".lm")


def stored_format(path: PathLike) -> tuple[str, int | None] | None:
    """(the format, a trie's bits for each value) of the model that has this name now, if any."""
    if not os.path.isfile(path) or is_stream(path):
        return None
    with suppress(OSError, TorchknError, struct.error), open_bytes(path) as file:
        if (head := file.read(1 << 16)).startswith(KENLM_START):
            order, kind, words = struct.unpack_from("<B7xI8xQ", head, 88)
            if kind not in (3, 5):
                return "probing" if kind < 2 else "trie", None
            with open(path, "rb") as trie:  # the quantiser follows the counts and the words' hashes
                trie.seek(112 + 8 * order + 8 + 8 * (words & 0xFFFFFFFF))
                [bits] = struct.unpack("xB", trie.read(2))
            return "trie", min((each for each in QUANTISED_BITS if each >= bits), default=None)
        if head[4:9] == b"\0\0\0\0{":
            return "safetensors", None
        if _ARPA_START.search(head.replace(b"\0", b"")):  # UTF-16 has NULs
            return "arpa", None
    return None


def format_and_bits(
    path: PathLike | None, asked: str | None, bits: int | None = None
) -> tuple[str, int | None]:
    """As asked, or as `.arpa` or `.safetensors` says, or as the model that will be replaced."""
    if asked is not None and asked not in FORMATS:
        raise TorchknError(f"the format {asked!r} is not one of {', '.join(FORMATS)}")
    if asked is not None or path is None:
        return asked or "safetensors", bits
    if plain_suffix(path) not in (".arpa", ".safetensors") and (stored := stored_format(path)):
        return stored[0], stored[1] if bits is None else bits
    return "arpa" if is_arpa(path) else "safetensors", bits


def format_of(path: PathLike | None, asked: str | None) -> str:
    return format_and_bits(path, asked)[0]


def check_bits_for(format: str, bits: int | None) -> None:
    if bits is not None and format == "arpa":
        raise TorchknError("ARPA is text, so --quantize would save nothing")
    if bits is not None and format == "probing":
        raise TorchknError("KenLM's probing tables cannot be quantised; give --format trie")
    if bits is not None and bits not in QUANTISED_BITS:
        raise TorchknError(f"--quantize must be from 4 to 8, or 16, not {bits}")


def check_order(order: int) -> None:
    if order < 2:
        raise TorchknError("a KenLM binary needs an order of at least 2")
