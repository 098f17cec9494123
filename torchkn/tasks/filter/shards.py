"""The formats of a shard: reading its documents, and copying some with their perplexity."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.extras import require
from torchkn.runtime.files import plain_suffix, replacing, writing
from torchkn.text.reader import open_bytes, read_blocks
from torchkn.text.records import parse_record

SUFFIXES = (".jsonl", ".json", ".ndjson", ".parquet", ".txt")
_PARQUET_ROWS = 2048
# A document's UTF-8, the error that a bad record gives, or None for a blank line in JSON Lines.
Document = bytes | TorchknError | None
Choice = Callable[[int], tuple[Array, Array]]  # the next n documents' perplexities, and which stay


def _number(perplexity: float, otherwise: bytes) -> bytes:
    return b"%.7g" % perplexity if np.isfinite(perplexity) else otherwise


@dataclass(frozen=True)
class Plain:
    """A document on each line. It is copied after its perplexity and a tab."""

    path: str
    encoding: str | None
    text_field: str
    score_field: str

    def _lines(self, size: int = 1 << 20) -> Iterator[tuple[int, list[bytes]]]:
        for block in read_blocks(self.path, self.encoding, size, raw=True):
            yield block.line, block.data.split(b"\n")[:-1]

    def _document(self, line: bytes, where: str) -> bytes | None:
        if 0 in line:
            raise TorchknError(f"{where}: a NUL byte: this is not text")
        try:
            line.decode()
        except UnicodeDecodeError as error:
            raise TorchknError(
                f"{where}: byte 0x{line[error.start]:02x} is not UTF-8; name the file's --encoding"
            ) from None
        return line

    def _with_score(self, line: bytes, perplexity: float) -> bytes:
        return b"%s\t%s\n" % (_number(perplexity, b""), line)

    def _tried(self, line: Any, number: int) -> Document:
        try:
            return self._document(line, f"{self.path}:{number}")
        except TorchknError as error:
            return error

    def documents(self, size: int) -> Iterator[list[Document]]:
        """Batches of about `size` bytes."""
        for first, lines in self._lines(size):
            yield [self._tried(line, number) for number, line in enumerate(lines, first)]

    def copy(self, out: str, choose: Choice) -> None:
        with writing(out) as file:
            for _, lines in self._lines():
                scores, keep = choose(len(lines))
                file.write(
                    b"".join(
                        self._with_score(lines[row], scores[row]) for row in np.flatnonzero(keep)
                    )
                )


class JsonLines(Plain):
    """The other fields keep their bytes."""

    def _text(self, record: dict[str, Any], where: str) -> bytes:
        if self.text_field not in record:
            names = ", ".join(map(repr, list(record)[:8]))
            raise TorchknError(
                f"{where}: there is no field {self.text_field!r} among {names}; name it "
                "with --text-field"
            )
        if self.score_field in record:
            raise TorchknError(
                f"{where}: there is already a field {self.score_field!r}; give "
                "--score-field another name"
            )
        if not isinstance(text := record[self.text_field], str):
            raise TorchknError(f"{where}: the field {self.text_field!r} is not a string")
        return text.encode("utf-8", "replace")

    def _document(self, line: bytes, where: str) -> bytes | None:
        return self._text(parse_record(line, where), where) if line.strip() else None

    def _with_score(self, line: bytes, perplexity: float) -> bytes:
        name = json.dumps(self.score_field, ensure_ascii=False).encode()
        return b"%s, %s: %s}\n" % (line.rstrip()[:-1], name, _number(perplexity, b"null"))


class Parquet(JsonLines):
    """Records are numbered by row."""

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        arrow = require("pyarrow", "parquet")
        try:
            with require("pyarrow.parquet", "parquet").ParquetFile(self.path) as file:
                yield file
        except (arrow.ArrowException, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise TorchknError(
                f"{self.path}: the Parquet file is cut short or damaged "
                f"({str(error).splitlines()[0]})"
            ) from None

    def _document(self, line: Any, where: str) -> bytes | None:
        return (
            Plain._document(self, line, where)
            if isinstance(line, bytes)
            else self._text({self.text_field: line}, where)
        )

    def documents(self, size: int) -> Iterator[list[Document]]:
        with self._opened() as file:
            self._text(dict.fromkeys(file.schema_arrow.names, ""), self.path)
            first = 1
            for batch in file.iter_batches(_PARQUET_ROWS, columns=[self.text_field]):
                column = batch.column(0)  # as bytes, so that bad UTF-8 spoils only its own row
                texts = (
                    column.cast("large_binary")
                    if "string" in str(column.type).split("<")[0]
                    else column
                ).to_pylist()
                yield [self._tried(text, number) for number, text in enumerate(texts, first)]
                first += len(texts)

    def copy(self, out: str, choose: Choice) -> None:
        arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
        with self._opened() as file, replacing(out) as sink:
            old = file.schema_arrow
            schema = old.append(arrow.field(self.score_field, arrow.float32()))
            with parquet.ParquetWriter(sink, schema) as writer:
                for batch in file.iter_batches(8 * _PARQUET_ROWS):
                    scores, keep = choose(len(batch))
                    columns = [
                        *batch.columns,
                        arrow.array(scores, mask=np.isnan(scores)),
                    ]
                    writer.write_batch(arrow.record_batch(columns, schema=schema).filter(keep))


def open_shard(path: str, encoding: str | None, text_field: str, score_field: str) -> Plain:
    """Parquet by its first bytes; JSON Lines by its suffix, or by its first line unless `.txt`."""
    with open_bytes(path) as file:
        head = file.read(64)
    suffix, opening = plain_suffix(path), head.lstrip(b"\xef\xbb\xbf \r\n")
    if suffix in (".csv", ".tsv"):
        raise TorchknError(f"{path}: tables are not filtered; save it as JSON Lines or Parquet")
    if head.startswith(b"PAR1") or suffix == ".parquet":
        return Parquet(path, encoding, text_field, score_field)
    if suffix in (".jsonl", ".json", ".ndjson") or (suffix != ".txt" and opening.startswith(b'{"')):
        return JsonLines(path, encoding, text_field, score_field)
    return Plain(path, encoding, text_field, score_field)
