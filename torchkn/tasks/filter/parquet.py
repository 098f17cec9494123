"""Copying some rows of a Parquet file with new columns, while the old ones stay as they were."""

import io
import json
from contextlib import suppress
from typing import IO, Any

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.extras import require
from torchkn.tasks.filter import int96
from torchkn.tasks.filter.selection import Selection
from torchkn.text.documents import open_parquet, parquet_batches
from torchkn.text.reader import Advance

_GROUP_BYTES = 32 << 20  # of a row group that is written, before compression
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_AVRO_SCHEMAS = (b"parquet.avro.schema", b"avro.schema")
_CODECS = ("snappy", "gzip", "brotli", "lz4", "zstd")


class _Sink(io.RawIOBase):
    """Passes bytes on to a file, until it is told to hold the rest back."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return self.file.write(data)


def _with_fields(schema: Any, fields: list[Any]) -> Any:
    """Spark and Avro trust their own copies of the schema, which would hide the new columns."""
    notes = {k: v for k, v in (schema.metadata or {}).items() if k not in _AVRO_SCHEMAS}
    with suppress(LookupError, TypeError, ValueError):
        spark = json.loads(notes.pop(_SPARK_SCHEMA))
        spark["fields"] += [
            {"name": each.name, "type": str(each.type), "nullable": True, "metadata": {}}
            for each in fields
        ]
        notes[_SPARK_SCHEMA] = json.dumps(spark)
    for field in fields:
        schema = schema.append(field)
    return schema.with_metadata(notes) if notes else schema.remove_metadata()


def _take(column: Any, rows: Array) -> Any:
    """Arrow can select from most types. The others are joined from slices."""
    arrow = require("pyarrow", "parquet")
    if len(rows) == len(column):
        return column
    with suppress(NotImplementedError):
        return column.take(rows)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return arrow.concat_arrays([column.slice(run[0], len(run)) for run in runs])


def _codec(about: Any) -> str:
    name = about.row_group(0).column(0).compression.lower() if about.num_row_groups else ""
    return "none" if name == "uncompressed" else name if name in _CODECS else "snappy"


def copy_rows(
    path: str, out: IO[bytes], selection: Selection, names: tuple[str | None, ...], advance: Advance
) -> None:
    """`names` are those of the perplexity and of any bucket. `advance` takes shares of the file."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    types = (arrow.float64() if selection.rounded else arrow.float32(), arrow.string())
    added = [arrow.field(*each) for each in zip(names, types, strict=True) if each[0] is not None]
    with open_parquet(path) as file:
        timestamps = int96.find_columns(file.metadata)
        disguised = parquet.read_metadata(int96.disguise(path, timestamps)) if timestamps else None
    with open_parquet(path, disguised) as file:
        schema, sink = _with_fields(file.schema_arrow, added), _Sink(out)
        with parquet.ParquetWriter(sink, schema, compression=_codec(file.metadata)) as writer:
            waiting, size = [], 0
            for batch in parquet_batches(file, _GROUP_BYTES, None, advance):
                rows, scores, buckets = selection.take(len(batch))
                if len(rows):
                    new = arrow.array(scores, mask=np.isnan(scores)), arrow.array(buckets, types[1])
                    columns = [*(_take(each, rows) for each in batch.columns), *new[: len(added)]]
                    waiting.append(arrow.record_batch(columns, schema=schema))
                    size += waiting[-1].get_total_buffer_size()
                if size >= _GROUP_BYTES:
                    writer.write_table(arrow.Table.from_batches(waiting))
                    waiting, size = [], 0
            if waiting:
                writer.write_table(arrow.Table.from_batches(waiting))
            sink.file = ending = io.BytesIO()  # closing writes the footer
    out.write(int96.restore(ending.getvalue(), timestamps) if timestamps else ending.getvalue())
