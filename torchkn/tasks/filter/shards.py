"""Copying some documents of a shard, with their perplexity, in the shard's own format."""

import json
import math
import os
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from torchkn.errors import TorchknError
from torchkn.tasks.filter.parquet import copy_rows
from torchkn.tasks.filter.selection import Selection
from torchkn.text.documents import DocumentFile, parquet_fields, scaled
from torchkn.text.reader import BLOCK_BYTES, Block
from torchkn.text.records import field_text, parse_record

Writer = Callable[[bytes, float, str | None], bytes]  # of a line, its perplexity and its bucket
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


def _plain_writer(fields: Fields, number: bytes) -> Writer:
    """A line follows its perplexity, in the format `number`, and a tab."""

    def write(line: bytes, score: float, bucket: str | None) -> bytes:
        label = b"" if fields.bucket is None else b"%s\t" % (bucket or "").encode()
        return b"%s\t%s%s\n" % (number % score if math.isfinite(score) else b"", label, line)

    return write


def _json_writer(fields: Fields, number: bytes) -> Writer:
    """The other fields keep their bytes."""
    score_key, bucket_key = (
        b", %s: " % json.dumps(name, ensure_ascii=False).encode() for name in fields[1:]
    )

    def write(line: bytes, score: float, bucket: str | None) -> bytes:
        added = number % score if math.isfinite(score) else b"null"
        if fields.bucket is not None:
            added += bucket_key + (b'"%s"' % bucket.encode() if bucket else b"null")
        return b"".join((line.rstrip()[:-1], score_key, added, b"}\n"))

    return write


def _clashes(
    fields: Fields, block: Block, lines: list[bytes]
) -> Iterator[tuple[int, TorchknError]]:
    """The lines of JSON that already have a field that is to be added."""
    names = [name for name in fields[1:] if name is not None]
    keys = {json.dumps(name, ensure_ascii=way).encode() for name in names for way in (False, True)}
    for key in (key for key in keys if key in block.data):
        for row in (row for row, line in enumerate(lines) if key in line):
            where = f"{block.name}:{block.line + row}"
            try:
                field_text(record := parse_record(lines[row], where), fields.text, where)
            except TorchknError:  # scoring found this one
                continue
            try:
                fields.check_free(record, where)
            except TorchknError as error:
                yield row, error


def copy_records(
    shard: DocumentFile, fields: Fields, out: IO[bytes], selection: Selection, report: Report
) -> None:
    """Write the records that stay, with the added fields."""
    if shard.kind == "parquet":
        fields.check_free(parquet_fields(shard.path), shard.path)
        shares = scaled(shard.advance, os.path.getsize(shard.path))
        copy_rows(shard.path, out, selection, fields[1:], shares)
        return
    writer = _json_writer if shard.kind == "json" else _plain_writer
    write = writer(fields, b"%.1f" if selection.rounded else b"%.7g")
    for block in shard.blocks(BLOCK_BYTES):
        lines = block.data.split(b"\n")[:-1]
        clashes = dict(_clashes(fields, block, lines)) if shard.kind == "json" else {}
        for error in clashes.values():
            report(error)
        rows, scores, buckets = selection.take(len(lines), clashes)
        kept = map(lines.__getitem__, rows.tolist())
        out.write(b"".join(map(write, kept, scores.tolist(), buckets)))


def copy_text(shard: DocumentFile, out: IO[bytes], selection: Selection) -> None:
    """Write the lines of each document that stays, and nothing else."""
    for batch in shard.documents():
        kept = map(batch.__getitem__, selection.take(len(batch)).rows.tolist())
        texts = [text.removesuffix(b"\n") for text in kept if isinstance(text, bytes)]
        out.write(b"\n".join([*texts, b""]).replace(b"\0", b" "))
