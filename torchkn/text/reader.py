"""Reading text files as people save them: compressed, in any encoding, with any line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike, zstd

BLOCK_BYTES = 1 << 20
LINE_LIMIT = 128 << 20
WHOLE_LIMIT = 2 << 30  # for files that are held in memory

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    rb"PK\x03\x04": "a zip archive or an office document; unpack it or save it as plain text",
    rb"%PDF-": "a PDF document; save it as plain text",
    rb"\{\\rtf": "an RTF document; save it as plain text",
}
_NOT_SENTENCES = _NOT_TEXT | {
    rb"\s*\\data\\\s+ngram +1": "an ARPA model, where text belongs",
    rb'(?s).{4}\0{4}\{"': "a safetensors model, where text belongs",
    rb"(?s).{257}ustar *\0": "a tar archive; unpack it",
}


class LineError(TorchknError):
    """An error about one line. Its parts are for callers that know a better name for the line."""

    line: int
    cause: str


class Block(NamedTuple):
    """Whole lines in UTF-8, each ended by one line feed."""

    data: bytes
    name: str
    line: int  # the number of the first line

    def error(self, index: int, cause: str) -> TorchknError:
        """An error about the block's line `index`, counted from 0."""
        error = LineError(f"{self.name}:{self.line + index}: {cause}")
        error.line, error.cause = self.line + index, cause
        return error


def display_name(path: PathLike) -> str:
    return "standard input" if path == "-" else os.fspath(path)


def count_lines(data: bytes) -> int:
    if len(data) < 4096:
        return data.count(b"\n")
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10))


@contextmanager
def open_bytes(path: PathLike) -> Iterator[Any]:
    """The bytes of a file or of `-`, unpacked if they start as gz, bz2, xz or zst do."""
    with ExitStack() as stack:
        file: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if not hasattr(file, "peek"):
            file = io.BufferedReader(file)
        head = file.peek(10)[:10]
        faults: tuple[type[Exception], ...] = (EOFError, OSError, zlib.error, lzma.LZMAError)
        if head.startswith(b"\x1f\x8b"):
            unpacker: Any = gzip
        elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", head):
            unpacker = bz2
        elif head.startswith(b"\xfd7zXZ\0"):
            unpacker = lzma
        elif re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", head):
            unpacker = zstd()
            faults += (unpacker.ZstdError,)
        else:
            yield file
            return
        try:
            yield stack.enter_context(unpacker.open(file, "rb"))
        except faults as error:
            raise TorchknError(
                f"{display_name(path)}: the compressed data is cut short or damaged ({error})"
            ) from None


def _find_encoding(head: bytes, asked: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if asked is not None:
        try:
            "".encode(asked)
        except LookupError:
            raise TorchknError(f"--encoding {asked} is not a known text encoding") from None
        return codecs.lookup(asked).name
    sample = head[:4096]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) // 16 + 1 and min(even, odd) * 8 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"  # UTF-16 saved without its mark
    return "utf-8"


class _Undecodable(Exception):
    """Carries the cause; the good text before it has been handed on."""


def _utf8_chunks(file: Any, name: str, asked: str | None, size: int, raw: bool) -> Iterator[bytes]:
    read = file.read1 if name == "standard input" else file.read  # answer a pipe as lines come
    chunk = read(max(size, 4096))
    for start, what in (_NOT_TEXT if raw else _NOT_SENTENCES).items():
        if re.match(start, chunk):
            raise TorchknError(f"{name}: this is {what}")
    encoding = _find_encoding(chunk, asked)
    decoder = codecs.getincrementaldecoder(encoding)()
    while True:
        if encoding == "utf-8" and (raw or (chunk.isascii() and not decoder.getstate()[0])):
            yield chunk
        else:
            try:
                yield decoder.decode(chunk, final=not chunk).encode()
            except UnicodeDecodeError as error:
                yield error.object[: error.start].decode(encoding, "replace").encode() + b"?"
                raise _Undecodable(
                    f"byte 0x{error.object[error.start]:02x} is not {encoding.upper()}; "
                    "name the file's encoding, as in --encoding cp1252"
                ) from None
            except UnicodeError as error:
                raise _Undecodable(f"{error}; name another --encoding") from None
        if not chunk:
            return
        chunk = read(size)


def _tidy(data: bytes) -> bytes:
    """One kind of line end, and no byte-order marks (joined files have them on later lines)."""
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\xef" in data:
        data = (b"\n" + data).replace(b"\n" + codecs.BOM_UTF8, b"\n")[1:]
    return data


def read_blocks(
    path: PathLike,
    encoding: str | None = None,
    size: int = BLOCK_BYTES,
    raw: bool = False,
    longest: int | None = None,
) -> Iterator[Block]:
    """Stream a file in blocks of about `size` bytes. `raw` lets NUL and bad UTF-8 pass."""
    name, line = display_name(path), 1
    held: list[bytes] = []  # the line that has not ended yet
    held_bytes, limit = 0, min(longest or LINE_LIMIT, LINE_LIMIT)

    def block(data: bytes) -> Block:
        made = Block(_tidy(data), name, line)
        if not raw and (at := made.data.find(0)) >= 0:
            raise made.error(
                made.data.count(b"\n", 0, at),
                "a NUL byte: this is not text, or it needs an --encoding such as utf-16-le",
            )
        return made

    with open_bytes(path) as file:
        try:
            for chunk in _utf8_chunks(file, name, encoding, size, raw):
                # Closing carriage returns wait, since a line feed may follow them.
                end = chunk.rfind(b"\n") + 1 or chunk.rstrip(b"\r").rfind(b"\r") + 1
                if end:
                    lines = block(b"".join([*held, memoryview(chunk)[:end]]))
                    yield lines
                    line += count_lines(lines.data)
                    held, held_bytes = [], 0
                held.append(chunk[end:])
                held_bytes += len(held[-1])
                if held_bytes > limit:
                    raise TorchknError(
                        f"{name}:{line}: the line is longer than the limit of "
                        f"{limit >> 20} MiB; put one sentence on each line"
                        + ", or raise --memory"
                        * (limit < LINE_LIMIT)
                    )
        except _Undecodable as error:
            line += count_lines(_tidy(b"".join(held)))
            raise TorchknError(f"{name}:{line}: {error}") from None
    if last := b"".join(held).removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"):
        yield block(last + b"\n")


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """A whole file, of lines that each end in one line feed."""
    parts, size = [], 0
    for block in read_blocks(path, encoding):
        parts.append(block.data.decode())
        if (size := size + len(block.data)) > WHOLE_LIMIT:
            raise TorchknError(
                f"{block.name}: larger than the limit of {WHOLE_LIMIT >> 30} GiB; split it"
            )
    return "".join(parts)


def join_sentences(sentences: list[str], first: int = 1) -> Block:
    """Strings as a block of one line each: a line feed inside a string is only white space."""
    try:
        data = "\n".join([*sentences, ""]).encode("utf-8", "surrogateescape")
    except TypeError:
        odd = next(each for each in sentences if not isinstance(each, str))
        raise TorchknError(f"sentences must be strings, not {type(odd).__name__}") from None
    except UnicodeEncodeError as error:
        line = first + error.object.count("\n", 0, error.start)
        raise TorchknError(f"sentence:{line}: half of a surrogate pair is not text") from None
    if count_lines(data) != len(sentences):
        return join_sentences([each.rstrip("\r\n").replace("\n", " ") for each in sentences], first)
    return Block(data, "sentence", first)
