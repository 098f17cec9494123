"""The formats of a shard: reading its documents, and copying some with their perplexity."""

import json
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

from torchkn.errors import TorchknError
from torchkn.runtime.files import plain_suffix
from torchkn.tasks.filter.parquet import copy_rows
from torchkn.tasks.filter.selection import Selection
from torchkn.text.documents import (
    JSON_SUFFIXES,
    column_values,
    field_of,
    open_parquet,
    parquet_batches,
    parquet_fields,
    scaled,
)
from torchkn.text.reader import BLOCK_BYTES, Advance, Block, open_bytes, read_blocks
from torchkn.text.records import parse_record

# A document's UTF-8, the error that a bad record gives, or None for a blank line in JSON Lines.
Document = bytes | TorchknError | None
Report = Callable[[TorchknError], None]  # takes a bad record's error, and may raise it


class Fields(NamedTuple):
    """The names of a record's fields. One that is not to be added is None."""

    text: str
    score: str | None = None
    bucket: str | None = None

    def check_free(self, record: Any, where: str) -> None:
        for name, flag in ((self.score, "--score-field"), (self.bucket, "--bucket-field")):
            if name is not None and name in record:
                raise TorchknError(
                    f"{where}: there is already a field {name!r}; give {flag} another name"
                )


def _checked_text(data: bytes, where: str) -> bytes:
    if 0 in data:
        raise TorchknError(f"{where}: a NUL byte: this is not text")
    try:
        data.decode()
    except UnicodeDecodeError as error:
        raise TorchknError(
            f"{where}: byte 0x{data[error.start]:02x} is not UTF-8; name the file's --encoding"
        ) from None
    return data


def _lines_of(block: Block) -> list[bytes]:
    return block.data.split(b"\n")[:-1]


@dataclass(frozen=True)
class Plain:
    """A document on each line. It is copied after its perplexity and a tab."""

    path: str
    encoding: str | None
    fields: Fields
    advance: Advance  # takes the stored bytes that have been read

    def _blocks(self, size: int) -> Iterator[Block]:
        return read_blocks(self.path, self.encoding, size, raw=True, advance=self.advance)

    def _records(self, size: int) -> Iterator[list[Any]]:
        return map(_lines_of, self._blocks(size))

    def _document(self, record: Any, where: str) -> bytes | None:
        return _checked_text(record, where)

    def documents(self, size: int) -> Iterator[list[Document]]:
        """Batches of about `size` bytes."""
        number = 0
        for records in self._records(size):
            batch: list[Document] = []
            for record in records:
                number += 1
                try:
                    batch.append(self._document(record, f"{self.path}:{number}"))
                except TorchknError as error:
                    batch.append(error)
            yield batch

    def _clashes(self, block: Block, lines: list[bytes]) -> Iterator[tuple[int, TorchknError]]:
        """The lines that already have a field that is to be added."""
        return iter(())

    def _writer(self, number: bytes) -> Callable[[bytes, float, str | None], bytes]:
        """What writes a line with its perplexity, in the format `number`, and its bucket."""

        def write(line: bytes, score: float, bucket: str | None) -> bytes:
            label = b"" if self.fields.bucket is None else b"%s\t" % (bucket or "").encode()
            return b"%s\t%s%s\n" % (number % score if math.isfinite(score) else b"", label, line)

        return write

    def copy(self, out: IO[bytes], selection: Selection, report: Report) -> None:
        write = self._writer(b"%.1f" if selection.rounded else b"%.7g")
        for block in self._blocks(BLOCK_BYTES):
            clashes = dict(self._clashes(block, lines := _lines_of(block)))
            for error in clashes.values():
                report(error)
            rows, scores, buckets = selection.take(len(lines), clashes)
            kept = map(lines.__getitem__, rows.tolist())
            out.write(b"".join(map(write, kept, scores.tolist(), buckets)))

    def copy_text(self, out: IO[bytes], selection: Selection) -> None:
        """Write the lines of each document that stays, and nothing else."""
        for batch in self.documents(BLOCK_BYTES):
            kept = map(batch.__getitem__, selection.take(len(batch)).rows.tolist())
            texts = [text.removesuffix(b"\n") for text in kept if isinstance(text, bytes)]
            out.write(b"\n".join([*texts, b""]).replace(b"\0", b" "))


class JsonLines(Plain):
    """The other fields keep their bytes."""

    def _text(self, record: dict[str, Any], where: str) -> bytes:
        if isinstance(text := field_of(record, self.fields.text, where), str):
            return text.encode("utf-8", "replace")
        raise TorchknError(f"{where}: the field {self.fields.text!r} is not a string")

    def _document(self, record: Any, where: str) -> bytes | None:
        if not record or record.isspace():
            return None
        text = self._text(parsed := parse_record(record, where), where)
        self.fields.check_free(parsed, where)
        return text

    def _clashes(self, block: Block, lines: list[bytes]) -> Iterator[tuple[int, TorchknError]]:
        names = [name for name in self.fields[1:] if name is not None]
        keys = {
            json.dumps(name, ensure_ascii=way).encode() for name in names for way in (False, True)
        }
        for key in (key for key in keys if key in block.data):
            for row in (row for row, line in enumerate(lines) if key in line):
                where, record = f"{self.path}:{block.line + row}", None
                try:
                    self._text(record := parse_record(lines[row], where), where)
                except TorchknError:  # scoring found this one
                    continue
                try:
                    self.fields.check_free(record, where)
                except TorchknError as error:
                    yield row, error

    def _writer(self, number: bytes) -> Callable[[bytes, float, str | None], bytes]:
        def pair(name: str | None) -> bytes:
            return b", %s: " % json.dumps(name, ensure_ascii=False).encode()

        score_key, bucket_key = pair(self.fields.score), pair(self.fields.bucket)

        def write(line: bytes, score: float, bucket: str | None) -> bytes:
            added = number % score if math.isfinite(score) else b"null"
            if self.fields.bucket is not None:
                added += bucket_key + (b'"%s"' % bucket.encode() if bucket else b"null")
            return b"".join((line.rstrip()[:-1], score_key, added, b"}\n"))

        return write


class Parquet(JsonLines):
    """Records are numbered by row."""

    def _shares(self) -> Advance:
        return scaled(self.advance, os.path.getsize(self.path))

    def _records(self, size: int) -> Iterator[list[Any]]:
        with open_parquet(self.path) as file:
            self._text(names := parquet_fields(file.schema_arrow), self.path)
            self.fields.check_free(names, self.path)
            for batch in parquet_batches(file, size, [self.fields.text], self._shares()):
                yield column_values(batch, self.fields.text)

    def _document(self, record: Any, where: str) -> bytes | None:
        if isinstance(record, bytes):
            return _checked_text(record, where)
        return self._text({self.fields.text: record}, where)

    def copy(self, out: IO[bytes], selection: Selection, report: Report) -> None:
        with open_parquet(self.path) as file:
            self.fields.check_free(file.schema_arrow.names, self.path)
        copy_rows(self.path, out, selection, self.fields[1:], self._shares())


def shard_format(path: str) -> type[Plain]:
    """Parquet by its first bytes; JSON Lines by its suffix, or by its first line unless `.txt`."""
    with open_bytes(path) as file:
        head = file.read(64)
    suffix, opening = plain_suffix(path), head.lstrip(b"\xef\xbb\xbf \r\n")
    if suffix in (".csv", ".tsv"):
        raise TorchknError(f"{path}: tables are not filtered; save it as JSON Lines or Parquet")
    if head.startswith(b"PAR1") or suffix == ".parquet":
        return Parquet
    if suffix in JSON_SUFFIXES or (suffix != ".txt" and opening.startswith(b'{"')):
        return JsonLines
    return Plain
