"""The text of a training file, which may be plain, JSON Lines or Parquet."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

from torchkn.errors import TorchknError, warn
from torchkn.runtime.extras import require
from torchkn.runtime.files import PathLike, plain_suffix
from torchkn.text.lookalikes import format_doubts
from torchkn.text.reader import (
    BLOCK_BYTES,
    Advance,
    Block,
    count_lines,
    display_name,
    open_bytes,
    read_blocks,
    tidy_lines,
)
from torchkn.text.recipes import INNER_BREAK
from torchkn.text.records import parse_record

JSON_SUFFIXES = (".jsonl", ".json", ".ndjson")
_USUAL_FIELD = "text"
_PARQUET_ROWS = 8192  # the most in a batch


def is_parquet(path: PathLike) -> bool:
    """By its first bytes. Parquet is read from its end, so a pipe cannot hold it."""
    if path == "-" or not os.path.isfile(path):
        return False
    with open_bytes(path) as file:
        head = file.read(5)
    return head == b"PAR1\x15" or (head[:4] == b"PAR1" and plain_suffix(path) == ".parquet")


def field_text(record: Mapping[str, Any], name: str, where: str) -> bytes:
    """A record's text in UTF-8. A null is an empty document."""
    if name not in record:
        names = ", ".join(map(repr, islice(record, 8)))
        raise TorchknError(
            f"{where}: there is no field {name!r} among {names}; name it with --text-field"
        )
    if isinstance(text := record[name], bytes):
        try:
            text.decode()
        except UnicodeDecodeError as error:
            raise TorchknError(f"{where}: byte 0x{text[error.start]:02x} is not UTF-8") from None
        return text
    if not isinstance(text, str | None):
        raise TorchknError(f"{where}: the field {name!r} is not a string")
    return (text or "").encode("utf-8", "replace")


def json_texts(blocks: Iterable[Block], name: str) -> Iterator[bytes]:
    """One field of each record of JSON Lines."""
    for block in blocks:
        for number, line in enumerate(block.data.split(b"\n"), block.line):
            if line.strip():
                where = f"{block.name}:{number}"
                yield field_text(parse_record(line, where), name, where)


@contextmanager
def open_parquet(path: PathLike, metadata: Any = None) -> Iterator[Any]:
    """A `ParquetFile` that streams. Arrow's errors become ours for as long as it is open."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    with open(path, "rb") as stored, open_bytes(path) as unpacked:
        if stored.read(4) != b"PAR1" and unpacked.read(4) == b"PAR1":
            raise TorchknError(f"{path}: Parquet cannot be read from an archive; unpack it first")
    try:
        with parquet.ParquetFile(
            path, metadata=metadata, buffer_size=BLOCK_BYTES, pre_buffer=False
        ) as file:
            yield file
    except (arrow.ArrowException, OSError, UnicodeDecodeError) as error:
        if getattr(error, "errno", None) or isinstance(error, MemoryError):
            raise
        fault = "the Parquet file is cut short or damaged"
        if isinstance(error, NotImplementedError):
            fault = f"pyarrow {arrow.__version__} cannot handle this Parquet file"
        cause = (str(error) or type(error).__name__).splitlines()[0]
        raise TorchknError(f"{path}: {fault} ({cause})") from None


def parquet_batches(
    file: Any, size: int, columns: list[str] | None, advance: Advance | None
) -> Iterator[Any]:
    """Batches of about `size` bytes. `advance` takes shares of the file, which add up to 1."""
    about = file.metadata
    for index in range(about.num_row_groups):  # Arrow cannot join some types across row groups
        group = about.row_group(index)
        rows = min(size * group.num_rows // max(group.total_byte_size, 1) + 1, _PARQUET_ROWS)
        for batch in file.iter_batches(rows, [index], columns, use_threads=False):
            yield batch
            if advance is not None:
                advance(len(batch) / max(about.num_rows, 1))


def column_values(column: Any) -> list[Any]:
    """Strings are given as bytes, so that bad UTF-8 spoils only its own row."""
    if str(column.type) == "string_view":
        column = column.view("binary_view")
    elif str(getattr(column.type, "value_type", column.type)) in ("string", "large_string"):
        with suppress(NotImplementedError):  # a list of strings, which is no text
            column = column.cast("large_binary")
    return list(column.to_pylist())


def parquet_texts(path: PathLike, name: str, advance: Advance | None = None) -> Iterator[bytes]:
    """One column of a Parquet file, read about a block at a time."""
    with open_parquet(path) as file:
        field_text(dict.fromkeys(file.schema_arrow.names), name, os.fspath(path))
        batches = parquet_batches(file, BLOCK_BYTES, [name], scaled(advance, os.path.getsize(path)))
        texts = chain.from_iterable(column_values(batch.column(0)) for batch in batches)
        for number, text in enumerate(texts, 1):
            yield field_text({name: text}, name, f"{path}:{number}")


def scaled(advance: Advance | None, factor: float) -> Advance:
    """What reports progress in other units."""
    return lambda amount: advance and advance(amount * factor)


@dataclass
class DocumentReader:
    """Reads the files of one corpus, and gives each warning once for all of them."""

    encoding: str | None = None
    text_field: str | None = None
    whole: bool = False  # a document is one sentence, as the recipes have it
    longest: int | None = None  # the most bytes in a line
    _said: set[str] = field(default_factory=set)

    def doubt(self, name: str, doubts: Iterable[str]) -> None:
        for doubt in set(doubts) - self._said:
            self._said.add(doubt)
            warn(f"{name}: {doubt}")

    def _field(self, name: str) -> str:
        if self.text_field is not None:
            return self.text_field
        self.doubt(name, [f"reading the field {_USUAL_FIELD!r}, since no --text-field was given"])
        return _USUAL_FIELD

    def _lines(self, texts: list[bytes]) -> bytes:
        if self.whole:
            return b"".join(text.replace(b"\n", INNER_BREAK) + b"\n" for text in texts)
        return tidy_lines(b"\n".join([*texts, b""])).replace(b"\r", b" ").replace(b"\0", b" ")

    def _blocks(self, texts: Iterable[bytes], name: str) -> Iterator[Block]:
        waiting: list[bytes] = []
        size, line, name = 0, 1, f"{name} (its text)"
        for text in texts:
            if self.longest is not None and len(text) > self.longest:
                raise TorchknError(
                    f"{name}: a document is longer than the limit of {self.longest >> 20} MiB; "
                    "split it, or raise --memory"
                )
            waiting.append(text)
            if (size := size + len(text) + 1) >= BLOCK_BYTES:
                yield (block := Block(self._lines(waiting), name, line))
                waiting, size, line = [], 0, line + count_lines(block.data)
        if waiting:
            yield Block(self._lines(waiting), name, line)

    def records(self, records: Iterable[Mapping[str, Any]]) -> Iterator[Block]:
        """The text of dictionaries, such as the rows of a data set."""
        name = self._field("the records")
        texts = (field_text(each, name, f"record {k}") for k, each in enumerate(records, 1))
        return self._blocks(texts, "the records")

    def file(self, path: PathLike, advance: Advance | None = None) -> Iterator[Block]:
        """A file is JSON Lines if it starts with `{`, and its suffix or `text_field` says so."""
        name = display_name(path)
        if is_parquet(path):
            yield from self._blocks(parquet_texts(path, self._field(name), advance), name)
            return
        reading = read_blocks(path, self.encoding, longest=self.longest, advance=advance)
        with closing(reading):
            if (first := next((each for each in reading if each.data.strip()), None)) is None:
                return
            blocks = chain([first], reading)
            expected = self.text_field is not None or plain_suffix(path) in JSON_SUFFIXES
            opening = first.data.lstrip()[:64].replace(b" ", b"")
            if expected and opening.startswith((b"{", b"[{", b"[\n{", b"[\n\t{")):
                yield from self._blocks(json_texts(blocks, self._field(name)), name)
                return
            self.doubt(name, format_doubts(first.data))
            yield from blocks
