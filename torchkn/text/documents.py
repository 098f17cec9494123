"""The text of a training file, which may be plain, JSON Lines or Parquet."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

from torchkn.errors import TorchknError, warn
from torchkn.runtime.extras import require
from torchkn.runtime.files import PathLike, files_below, plain_suffix
from torchkn.text.lookalikes import format_doubts
from torchkn.text.numbers import BAD_WEIGHT, COUNT_LIMIT, LEAST_WEIGHT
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
SUFFIXES = (*JSON_SUFFIXES, ".parquet", ".txt")
_USUAL_FIELD = "text"
_PARQUET_ROWS = 8192  # the most in a batch
Record = tuple[Mapping[str, Any], str]  # its fields, and where it is, for messages


def text_files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    files = files_below(folder)
    if others := [path for path in files if plain_suffix(path) not in suffixes]:
        warn(
            f"{len(others):,} files such as {others[0]} are skipped; text files end in "
            f"{', '.join(SUFFIXES)}"
        )
    return [path for path in files if plain_suffix(path) in suffixes]


def is_parquet(path: PathLike) -> bool:
    """By its first bytes. Parquet is read from its end, so a pipe cannot hold it."""
    if path == "-" or not os.path.isfile(path):
        return False
    with open_bytes(path) as file:
        head = file.read(5)
    return head == b"PAR1\x15" or (head[:4] == b"PAR1" and plain_suffix(path) == ".parquet")


def field_of(record: Mapping[str, Any], name: str, where: str, flag: str = "--text-field") -> Any:
    """A record's field. A name such as `meta.body` leads into nested records."""
    if name in record:
        return record[name]
    outer, _, inner = name.partition(".")
    if inner and isinstance(nested := record.get(outer, ()), Mapping | None):
        return None if nested is None else field_of(nested, inner, f"{where}: in {outer!r}", flag)
    names = ", ".join(map(repr, islice(record, 8)))
    raise TorchknError(f"{where}: there is no field {name!r} among {names}; name it with {flag}")


def field_text(record: Mapping[str, Any], name: str, where: str) -> bytes:
    """A record's text in UTF-8. A null is an empty document."""
    if isinstance(text := field_of(record, name, where), bytes):
        try:
            text.decode()
        except UnicodeDecodeError as error:
            raise TorchknError(f"{where}: byte 0x{text[error.start]:02x} is not UTF-8") from None
        return text
    if not isinstance(text, str | None):
        raise TorchknError(f"{where}: the field {name!r} is not a string")
    return (text or "").encode("utf-8", "replace")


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


def parquet_fields(fields: Iterable[Any]) -> dict[str, Any]:
    """A schema as a record of empty strings, for `field_of` to check names against."""
    return {
        f.name: parquet_fields(f.type) if str(f.type).startswith("struct") else "" for f in fields
    }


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


def parquet_records(
    path: PathLike, flags: Mapping[str, str], advance: Advance | None
) -> Iterator[Record]:
    """Some columns, read about a block at a time. `flags` has the flag that named each."""
    with open_parquet(path) as file:
        for name, flag in flags.items():
            field_of(parquet_fields(file.schema_arrow), name, os.fspath(path), flag)
        names, shares = list(flags), scaled(advance, os.path.getsize(path))
        batches = parquet_batches(file, BLOCK_BYTES, names, shares)
        columns = ([column_values(batch, name) for name in names] for batch in batches)
        for number, row in enumerate(chain.from_iterable(zip(*c, strict=True) for c in columns), 1):
            yield dict(zip(names, row, strict=True)), f"{path}:{number}"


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
    weight_field: str | None = None  # its number is put in front of each line of a record's text
    weighted: bool = False  # each line starts with a weight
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

    def _lines(self, texts: list[bytes]) -> bytes:
        if self.whole:
            return b"\n".join([*texts, b""])
        return tidy_lines(b"\n".join([*texts, b""])).replace(b"\r", b" ").replace(b"\0", b" ")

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
                yield (block := Block(self._lines(waiting), name, line))
                waiting, size, line = [], 0, line + count_lines(block.data)
        if waiting:
            yield Block(self._lines(waiting), name, line)

    def records(self, records: Iterable[Mapping[str, Any]]) -> Iterator[Block]:
        """The text of dictionaries, such as the rows of a data set."""
        numbered = ((each, f"record {k}") for k, each in enumerate(records, 1))
        return self._blocks(numbered, self._field("the records"), "the records")

    def file(self, path: PathLike, advance: Advance | None = None) -> Iterator[Block]:
        """A file is JSON Lines if it starts with `{`, and its suffix or `text_field` says so."""
        name = display_name(path)
        if os.path.isdir(path):
            for each in text_files_in(Path(path), (*SUFFIXES, "")):
                yield from self.file(each, advance)
            return
        if is_parquet(path):
            flags = {(text := self._field(name)): "--text-field"}
            flags |= {} if self.weight_field is None else {self.weight_field: "--weight-field"}
            yield from self._blocks(parquet_records(path, flags, advance), text, name)
            return
        reading = read_blocks(path, self.encoding, longest=self.longest, advance=advance)
        with closing(reading):
            if (first := next((each for each in reading if each.data.strip()), None)) is None:
                return
            blocks = chain([first], reading)
            expected = self.text_field or self.weight_field or plain_suffix(path) in JSON_SUFFIXES
            opening = first.data.lstrip()[:64].replace(b" ", b"")
            if expected and opening.startswith((b"{", b"[{", b"[\n{", b"[\n\t{")):
                yield from self._blocks(json_records(blocks), self._field(name), name)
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
