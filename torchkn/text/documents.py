"""The one reader of documents: what kind a file is, and the text of each of its records."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, Literal

from torchkn.errors import TorchknError, warn
from torchkn.runtime.extras import require
from torchkn.runtime.files import PathLike, files_below, plain_suffix
from torchkn.text import reader
from torchkn.text.lookalikes import JSON_RECORD, format_doubts, json_doubts
from torchkn.text.numbers import BAD_WEIGHT, COUNT_LIMIT, LEAST_WEIGHT
from torchkn.text.reader import BLOCK_BYTES, Advance, Block
from torchkn.text.recipes import INNER_BREAK
from torchkn.text.records import checked_utf8, field_of, field_text, parse_record, value_text

JSON_SUFFIXES = (".jsonl", ".json", ".ndjson")
SUFFIXES = (*JSON_SUFFIXES, ".parquet", ".txt")
USUAL_FIELD = "text"
_PARQUET_ROWS = 8192  # the most in a batch
_HEAD_BYTES = 1 << 16  # that tell a file's kind
_OPENING = re.compile(rb"\s*(\[\s*)?\{")  # of JSON, even if it is not one record on a line
FileKind = Literal["plain", "json", "parquet"]
Record = tuple[Mapping[str, Any], str]  # its fields, and where it is, for messages
# A document's UTF-8, the error that a bad record gives, or None for a blank line in JSON Lines.
Document = bytes | TorchknError | None
Check = Callable[[Any, str], None]  # takes a record and where it is, and may refuse it


def text_files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    files = files_below(folder)
    if others := [path for path in files if plain_suffix(path) not in suffixes]:
        warn(
            f"{len(others):,} files such as {others[0]} are skipped; text files end in "
            f"{', '.join(SUFFIXES)}"
        )
    return [path for path in files if plain_suffix(path) in suffixes]


def is_parquet(path: PathLike) -> bool:
    """By its name or its first bytes. Parquet is read from its end, so a pipe cannot hold it."""
    if path == "-" or not os.path.isfile(path):
        return False
    with reader.open_bytes(path) as file:
        return plain_suffix(path) == ".parquet" or file.read(5) == b"PAR1\x15"


def _start(blocks: Iterable[Block]) -> Block:
    return next((each for each in blocks if each.data.strip()), Block(b"", "", 1))


def _text_kind(path: PathLike, flagged: bool, start: bytes) -> FileKind:
    """JSON Lines if its name or a flag for a field says so, unless its first lines disagree.

    Without either, it must be a file that starts with a record, and not be named .txt.
    """
    if not flagged and (suffix := plain_suffix(path)) not in JSON_SUFFIXES:
        found = suffix != ".txt" and os.path.isfile(path) and JSON_RECORD.match(start)
        return "json" if found else "plain"
    lines = list(filter(None, start[:_HEAD_BYTES].split(b"\n")[:-1]))
    mostly = sum(bool(JSON_RECORD.match(line)) for line in lines) > len(lines) / 2
    return "json" if _OPENING.match(start) or mostly else "plain"  # the first may be damaged


def file_kind(path: PathLike, encoding: str | None, flagged: bool) -> FileKind:
    """For a file that can be read twice. `flagged` says that the user named a field."""
    if is_parquet(path):
        return "parquet"
    with closing(
        reader.read_blocks(path, encoding, _HEAD_BYTES, True, advance=lambda _: None)
    ) as blocks:
        return _text_kind(path, flagged, _start(blocks).data)


def join_documents(texts: list[bytes], whole: bool) -> bytes:
    """Their lines, tidied as those of a plain file are. `whole` ones are left to their recipe."""
    data = b"\n".join([*texts, b""])
    return data if whole else reader.tidy_lines(data).replace(b"\r", b" ").replace(b"\0", b" ")


def json_records(blocks: Iterable[Block]) -> Iterator[Record]:
    for block in blocks:
        for number, line in enumerate(block.data.split(b"\n"), block.line):
            if line.strip():
                where = f"{block.name}:{number}"
                yield parse_record(line, where), where


@contextmanager
def open_parquet(path: PathLike, metadata: Any = None) -> Iterator[Any]:
    """A `ParquetFile` that streams. Arrow's errors become ours for as long as it is open."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    with open(path, "rb") as stored, reader.open_bytes(path) as unpacked:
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


def parquet_fields(path: PathLike) -> dict[str, Any]:
    """The schema as a record of empty strings, to check names against."""

    def nested(fields: Iterable[Any]) -> dict[str, Any]:
        return {f.name: nested(f.type) if str(f.type).startswith("struct") else "" for f in fields}

    with open_parquet(path) as file:
        return nested(file.schema_arrow)


def column_values(batch: Any, name: str) -> list[Any]:
    """Strings are given as bytes, so that bad UTF-8 spoils only its own row."""
    table = require("pyarrow", "parquet").Table.from_batches([batch])
    while name not in table.column_names:
        table = table.flatten()  # which names nested fields with dots
    column = table.column(name).chunk(0)
    if str(column.type) == "string_view":
        column = column.view("binary_view")
    elif str(getattr(column.type, "value_type", column.type)) in ("string", "large_string"):
        with suppress(NotImplementedError):  # a list of strings, which is no text
            column = column.cast("large_binary")
    return list(column.to_pylist())


def _parquet_columns(
    path: PathLike, flags: Mapping[str, str], size: int, advance: Advance | None
) -> Iterator[list[list[Any]]]:
    """Batches of some columns' values. `flags` has the flag that named each."""
    for name, flag in flags.items():
        field_of(parquet_fields(path), name, os.fspath(path), flag)
    with open_parquet(path) as file:
        shares = scaled(advance, os.path.getsize(path))
        for batch in parquet_batches(file, size, list(flags), shares):
            yield [column_values(batch, name) for name in flags]


def parquet_records(
    path: PathLike, flags: Mapping[str, str], advance: Advance | None
) -> Iterator[Record]:
    columns = _parquet_columns(path, flags, BLOCK_BYTES, advance)
    for number, row in enumerate(chain.from_iterable(zip(*c, strict=True) for c in columns), 1):
        yield dict(zip(flags, row, strict=True)), f"{path}:{number}"


def scaled(advance: Advance | None, factor: float) -> Advance:
    """What reports progress in other units."""
    return lambda amount: advance and advance(amount * factor)


@dataclass(frozen=True)
class DocumentFile:
    """A file whose documents are taken one by one, so that a bad one need not stop the work."""

    path: str
    kind: FileKind
    encoding: str | None
    text_field: str
    advance: Advance  # takes the stored bytes that have been read

    def blocks(self, size: int) -> Iterator[Block]:
        return reader.read_blocks(self.path, self.encoding, size, raw=True, advance=self.advance)

    def doubt(self) -> str | None:
        blocks = reader.read_blocks(self.path, self.encoding, 4096, True, advance=lambda _: None)
        return next(json_doubts(_start(blocks).data), None) if self.kind == "plain" else None

    def _document(self, row: Any, where: str, check: Check) -> Document:
        if self.kind == "parquet":
            return value_text(row, self.text_field, where)
        if self.kind == "plain":
            if 0 in row:
                raise TorchknError(f"{where}: a NUL byte: this is not text")
            return checked_utf8(row, where, "; name the file's --encoding")
        if not row or row.isspace():
            return None
        text = field_text(record := parse_record(row, where), self.text_field, where)
        check(record, where)
        return text

    def documents(
        self, size: int = BLOCK_BYTES, check: Check = lambda *_: None
    ) -> Iterator[list[Document]]:
        """Batches of about `size` bytes. For Parquet, `check` gets only the schema."""
        batches, number = (block.data.split(b"\n")[:-1] for block in self.blocks(size)), 0
        if self.kind == "parquet":
            check(parquet_fields(self.path), self.path)
            flags = {self.text_field: "--text-field"}
            batches = (each for (each,) in _parquet_columns(self.path, flags, size, self.advance))
        for rows in batches:
            batch: list[Document] = []
            for row in rows:
                number += 1
                try:
                    batch.append(self._document(row, f"{self.path}:{number}", check))
                except TorchknError as error:
                    batch.append(error)
            yield batch


@dataclass
class DocumentReader:
    """Reads the files of one corpus, and gives each warning once for all of them."""

    encoding: str | None = None
    text_field: str | None = None
    whole: bool = False  # a document is one sentence, as the recipes have it
    longest: int | None = None  # the most bytes in a line
    weight_field: str | None = None  # its number is put in front of each line of a record's text
    weighted: bool = False  # each line starts with a weight
    or_usual: bool = False  # a file that lacks `text_field` is read from the usual field
    _said: set[str] = field(default_factory=set)

    def doubt(self, name: str, doubts: Iterable[str]) -> None:
        for doubt in set(doubts) - self._said:
            self._said.add(doubt)
            warn(f"{name}: {doubt}")

    def _field(self, name: str, first: Mapping[str, Any]) -> str:
        """The field to read, in a source that starts with this record."""
        if (given := self.text_field) is not None:
            lacking = given not in first and given.partition(".")[0] not in first
            return USUAL_FIELD if self.or_usual and lacking and USUAL_FIELD in first else given
        self.doubt(name, [f"reading the field {USUAL_FIELD!r}, since no --text-field was given"])
        return USUAL_FIELD

    def _text(self, record: Mapping[str, Any], name: str, where: str) -> bytes:
        text = field_text(record, name, where)
        text = text.replace(b"\n", INNER_BREAK) if self.whole else text
        if self.weight_field is None:
            return text
        given = field_of(record, self.weight_field, where, "--weight-field")
        try:
            weight = b"%r " % float(given)
        except (TypeError, ValueError, OverflowError):
            weight = b"nan"
        if not (float(weight) == 0 or LEAST_WEIGHT <= float(weight) < COUNT_LIMIT):
            raise TorchknError(f"{where}: the weight {str(given)[:40]!r} {BAD_WEIGHT}")
        return weight + text.replace(b"\n", b"\n" + weight)

    def _blocks(self, records: Iterable[Record], field: str, name: str) -> Iterator[Block]:
        texts = (self._text(record, field, where) for record, where in records)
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
                yield (block := Block(join_documents(waiting, self.whole), name, line))
                waiting, size, line = [], 0, line + reader.count_lines(block.data)
        if waiting:
            yield Block(join_documents(waiting, self.whole), name, line)

    def records(self, records: Iterable[Mapping[str, Any]]) -> Iterator[Block]:
        """The text of dictionaries, such as the rows of a data set."""
        numbered = ((each, f"record {k}") for k, each in enumerate(records, 1))
        return self._blocks(numbered, self._field("the records", {}), "the records")

    def file(self, path: PathLike, advance: Advance | None = None) -> Iterator[Block]:
        """The text of a file, a pipe or a folder."""
        name = reader.display_name(path)
        if os.path.isdir(path):
            for each in text_files_in(Path(path), (*SUFFIXES, "")):
                yield from self.file(each, advance)
            return
        if is_parquet(path):
            flags = {(text := self._field(name, parquet_fields(path))): "--text-field"}
            flags |= {} if self.weight_field is None else {self.weight_field: "--weight-field"}
            yield from self._blocks(parquet_records(path, flags, advance), text, name)
            return
        reading = reader.read_blocks(path, self.encoding, longest=self.longest, advance=advance)
        with closing(reading):
            if not (first := _start(reading)).data:
                return
            blocks = chain([first], reading)
            if _text_kind(path, bool(self.text_field or self.weight_field), first.data) == "json":
                text = self._field(name, next(json_records([first]))[0])
                yield from self._blocks(json_records(blocks), text, name)
                return
            if self.weight_field is not None:
                raise TorchknError(
                    f"{name}: plain text has no fields; for a weight before each line, give "
                    "--weighted"
                )
            if plain_suffix(path) in JSON_SUFFIXES:
                self.doubt(name, ["it does not start with a record, so it is read as plain text"])
            if not self.weighted:
                self.doubt(name, format_doubts(first.data))
            yield from blocks
