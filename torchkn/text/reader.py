"""Reading text files as people save them: compressed, in any encoding, with any line ends."""

import bz2
import codecs
import io
import lzma
import os
import re
import stat
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.files import PathLike, gzip, zstd
from torchkn.runtime.progress import is_watched, progress

BLOCK_BYTES = 1 << 20
LINE_LIMIT = 128 << 20
WHOLE_LIMIT = 2 << 30  # for files that are held in memory
Advance = Callable[[float], Any]  # takes each number of bytes that were read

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
    rb"PAR1\x15": "a Parquet file, where text belongs",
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
def _open_stored(path: PathLike) -> Iterator[Any]:
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as opened:
        file: Any = opened
        yield file if hasattr(file, "peek") else io.BufferedReader(file)


@contextmanager
def _unpacked(file: Any, name: str) -> Iterator[Any]:
    head, options = file.peek(10)[:10], {}
    faults: tuple[Any, ...] = (EOFError, OSError, lzma.LZMAError)
    if head.startswith(b"\x1f\x8b"):
        unpacker = gzip()
        faults += (unpacker.zlib_ng.error,)
    elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", head):
        unpacker = bz2
    elif head.startswith(b"\xfd7zXZ\0"):
        unpacker = lzma
    elif re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", head):
        unpacker = zstd()
        faults += (unpacker.ZstdError,)
        window = unpacker.DecompressionParameter.window_log_max  # `zstd --long` raises it
        options = {"options": {window: window.bounds()[1]}}
    else:
        yield file
        return
    try:
        with unpacker.open(file, "rb", **options) as unpacked:
            yield unpacked
    except faults as error:
        raise TorchknError(
            f"{name}: the compressed data is cut short or damaged ({error})"
        ) from None


@contextmanager
def open_bytes(path: PathLike) -> Iterator[Any]:
    """The bytes of a file or of `-`, unpacked if they start as gz, bz2, xz or zst do."""
    with _open_stored(path) as stored, _unpacked(stored, display_name(path)) as file:
        yield file


def _stored_size(path: PathLike) -> int | None:
    """None for a pipe, and for a file that cannot be opened."""
    try:
        found = os.stat(sys.stdin.fileno() if path == "-" else path)
    except (OSError, ValueError):
        return None
    return found.st_size if stat.S_ISREG(found.st_mode) else None


@contextmanager
def read_progress(paths: Sequence[PathLike], pipes: bool = True) -> Iterator[Advance]:
    """One bar for the stored bytes of these files. It has no end if one of them is a pipe.

    Without `pipes`, a pipe gets no bar, as its lines may be waiting for answers.
    """
    sizes = list(map(_stored_size, paths)) if is_watched() else []
    if not sizes or (None in sizes and not pipes) or ("-" in paths and sys.stdin.isatty()):
        yield lambda _: None
        return
    what = os.path.basename(display_name(paths[0])) if len(paths) == 1 else f"{len(paths):,} files"
    total = None if None in sizes else sum(filter(None, sizes))
    with progress(f"reading {what if what.isprintable() else 'a file'}", total) as advance:
        yield advance


def _counted(chunks: Iterable[bytes], stored: Any, advance: Advance) -> Iterator[bytes]:
    """Progress is the place in the stored file, so that compression does not distort it."""
    seekable, done = stored.seekable(), 0
    for chunk in chunks:
        place = stored.tell() if seekable else done + len(chunk)
        advance(place - done)
        done = place
        yield chunk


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
                before = decoder.getstate()[0]  # the start of a character that was cut in two
                text = decoder.decode(chunk, final=not chunk)
                if encoding == "utf-8":  # decoding has checked it, and encoding would be slow
                    yield (before + chunk).removesuffix(decoder.getstate()[0])
                else:
                    yield text.encode()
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


def _with_line_feeds(chunks: Iterator[bytes], name: str, limit: int) -> Iterator[bytes]:
    """Carriage returns end lines only in a file that has no line feed.

    The start waits for the first line feed. Past the limit of a line there is no use in waiting.
    """
    start, size = [], 0
    try:
        for chunk in chunks:
            start.append(chunk)
            if b"\n" in chunk or (size := size + len(chunk)) > limit:
                break
    except _Undecodable:
        yield b"".join(start).replace(b"\r", b"\n")  # so that the error has its line
        raise
    has_feeds = bool(start) and b"\n" in start[-1]
    returns = not has_feeds and any(b"\r" in chunk for chunk in start)
    for chunk in chain((start.pop(0) for _ in range(len(start))), chunks):
        if returns and b"\n" in chunk:
            raise TorchknError(
                f"{name}: lines end in carriage returns at first, and in line feeds later; "
                "use one kind of line end"
            )
        yield chunk.replace(b"\r", b"\n") if returns else chunk


def tidy_lines(data: bytes) -> bytes:
    """No CRLF, and no byte-order marks (joined files have them on later lines)."""
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
    if b"\xef" in data:
        data = (b"\n" + data).replace(b"\n" + codecs.BOM_UTF8, b"\n")[1:]
    return data


def _whole_lines(chunks: Iterable[bytes], name: str, raw: bool, limit: int) -> Iterator[Block]:
    held: list[bytes] = []  # the line that has not ended yet
    held_bytes, line, warned = 0, 1, False

    def block(data: bytes) -> Block:
        nonlocal warned
        made = Block(tidy_lines(data), name, line)
        if not raw and (at := made.data.find(0)) >= 0:
            raise made.error(
                made.data.count(b"\n", 0, at),
                "a NUL byte: this is not text, or it needs an --encoding such as utf-16-le",
            )
        if b"\r" not in made.data:
            return made
        if not warned and made.data.count(b"\r") > 2 * count_lines(made.data):
            warned = True
            warn(f"{name}: the file has line feeds, so its many carriage returns end no lines")
        return made if raw else made._replace(data=made.data.replace(b"\r", b" "))

    try:
        for chunk in chunks:
            if end := chunk.rfind(b"\n") + 1:
                lines = block(b"".join([*held, memoryview(chunk)[:end]]))
                yield lines
                line += count_lines(lines.data)
                held, held_bytes = [], 0
            held.append(chunk[end:])
            held_bytes += len(held[-1])
            if held_bytes > limit:
                advice = ", or raise --memory" * (limit < LINE_LIMIT)
                raise TorchknError(
                    f"{name}:{line}: the line is longer than the limit of {limit >> 20} MiB; "
                    f"put one sentence on each line{advice}"
                )
    except _Undecodable as error:
        raise TorchknError(f"{name}:{line}: {error}") from None
    if last := b"".join(held).removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"):
        yield block(last + b"\n")


def read_blocks(
    path: PathLike,
    encoding: str | None = None,
    size: int = BLOCK_BYTES,
    raw: bool = False,
    longest: int | None = None,
    advance: Advance | None = None,
) -> Generator[Block, None, None]:
    """Stream a file in blocks of whole lines.

    Args:
        path: A file, compressed or not, or `-` for standard input.
        encoding: The file's encoding, if it is neither UTF-8 nor UTF-16.
        size: About how many bytes a block has.
        raw: Let NUL and bad UTF-8 pass, and keep a carriage return inside a line, which
            otherwise becomes a space.
        longest: A lower limit than the usual one on the bytes of a line.
        advance: Where to report progress, as from `read_progress`. By default the file gets a
            bar of its own.

    Raises:
        TorchknError: The file is damaged, is not text, or has a line past the limit.
    """
    name, limit = display_name(path), min(longest or LINE_LIMIT, LINE_LIMIT)
    with ExitStack() as stack:
        stored = stack.enter_context(_open_stored(path))
        advance = advance or stack.enter_context(read_progress([path], pipes=False))
        file = stack.enter_context(_unpacked(stored, name))
        chunks = _counted(_utf8_chunks(file, name, encoding, size, raw), stored, advance)
        yield from _whole_lines(_with_line_feeds(chunks, name, limit), name, raw, limit)


def check_whole(name: str, size: int) -> None:
    """Refuse a file that is too large to be held in memory."""
    if size > WHOLE_LIMIT:
        raise TorchknError(f"{name}: larger than the limit of {WHOLE_LIMIT >> 30} GiB; split it")


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """A whole file, of lines that each end in one line feed."""
    parts, size = [], 0
    for block in read_blocks(path, encoding):
        parts.append(block.data.decode())
        check_whole(block.name, size := size + len(block.data))
    return "".join(parts)
