"""Filtering leaves a Parquet file's other columns as they were."""

import datetime
import decimal
import json
import struct

import pytest
from support import TEST, needs_views

from torchkn.text.documents import parquet_records

arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
TEXTS = TEST[:20]
SPARK = b"org.apache.spark.sql.parquet.row.metadata"


@pytest.fixture
def run(cli, model, model_path, tmp_path):
    """Keeps the better half of a table. Gives (the input, the output, the rows that stay)."""

    def command(table, *flags, **options):
        options.setdefault("row_group_size", 7)
        parquet.write_table(table, source := tmp_path / "a.parquet", **options)
        cli(
            "filter",
            "-m",
            model_path,
            source,
            "--out",
            tmp_path / "o",
            "--percentile",
            0,
            50,
            *flags,
        )
        scores = [model.perplexity([text]).perplexity for text in TEXTS]
        rows = [k for k, score in enumerate(scores) if score < sorted(scores)[10]]
        return source, tmp_path / "o/a.parquet", rows

    return command


def test_every_type_passes_through(run):
    needs_views()
    view, numbers = arrow.string_view(), range(20)
    columns = {
        "text": arrow.array(TEXTS, view),
        "bytes": arrow.array([b"\xff" * k for k in numbers], "binary_view"),
        "views": arrow.array([[text, None] for text in TEXTS], arrow.list_(view)),
        "struct": arrow.array([{"a": text} for text in TEXTS], arrow.struct([("a", view)])),
        "map": arrow.array([[("k", k)] for k in numbers], arrow.map_("string", "int8")),
        "fixed": arrow.array([[k, k] for k in numbers], arrow.list_(arrow.float32(), 2)),
        "labels": arrow.array(
            [[f"l{k}"] for k in numbers], arrow.list_(arrow.dictionary("int32", "string"))
        ),
        "decimal": arrow.array([decimal.Decimal(k) / 4 for k in numbers]),
        "time": arrow.array(numbers, arrow.timestamp("ns", "Asia/Tokyo")),
        "duration": arrow.array(numbers, arrow.duration("s")),
        "large": arrow.array([2**64 - 1 - k for k in numbers], "uint64"),
        "uuid": arrow.array([bytes([k]) * 16 for k in numbers], arrow.uuid()),
        "nothing": arrow.nulls(20),
    }
    spark = json.dumps({"type": "struct", "fields": [{"name": "text"}]})
    table = arrow.table(columns, metadata={"note": "kept", SPARK: spark})
    source, out, rows = run(table, "--buckets", 25, 75, compression="zstd", row_group_size=20)
    before, after = parquet.ParquetFile(source), parquet.ParquetFile(out)
    kept = after.read().drop_columns(["perplexity", "bucket"])
    assert kept.schema.types == before.schema_arrow.types
    assert kept.drop_columns("time").to_pylist() == [
        table.drop_columns("time").to_pylist()[k] for k in rows
    ]
    assert kept["time"].cast("int64").to_pylist() == rows
    assert sorted(after.read()["bucket"].to_pylist()) == ["head"] * 5 + ["middle"] * 5
    notes = after.schema_arrow.metadata
    assert notes[b"note"] == b"kept" and after.metadata.row_group(0).column(0).compression == "ZSTD"
    added = [(each["name"], each["type"]) for each in json.loads(notes[SPARK])["fields"][1:]]
    assert added == [("perplexity", "float"), ("bucket", "string")]


@pytest.mark.parametrize("kind", ["large_string", "string_view", "binary", "dictionary"])
def test_any_type_of_text_is_read(kind, run):
    if kind == "string_view":
        needs_views()
    texts = arrow.array(TEXTS, arrow.dictionary("int8", "string") if kind == "dictionary" else kind)
    source, out, rows = run(arrow.table({"text": texts}))
    for path, kept in ((source, range(len(TEXTS))), (out, rows)):
        records = parquet_records(path, {"text": "--text-field"}, None)
        assert [record["text"] for record, _ in records] == [TEXTS[k].encode() for k in kept]


@pytest.mark.parametrize("options", [{}, {"use_dictionary": False, "store_schema": False}])
def test_int96_timestamps_keep_any_year_and_every_nanosecond(options, run):
    dates = [datetime.datetime(9999 - 500 * k, 12, 31) for k in range(20)]
    columns = {
        "far": arrow.array(dates, arrow.timestamp("us")),
        "text": TEXTS,
        "fine": arrow.array(range(1, 21), arrow.timestamp("ns")),
        "inner": arrow.array([{"n": 1, "at": [date, None]} for date in dates]),
    } | {f"c{k}": range(20) for k in range(15)}  # the footer writes a long list differently
    table = arrow.table(columns)
    source, out, rows = run(
        table, use_deprecated_int96_timestamps=True, compression="none", **options
    )
    before, after = (parquet.ParquetFile(path).schema for path in (source, out))
    assert [each.physical_type for each in after][:-1] == [each.physical_type for each in before]
    coarse = parquet.read_table(out, coerce_int96_timestamp_unit="us")
    for name in ("far", "inner", "c14"):
        assert coarse[name].to_pylist() == table[name].take(rows).to_pylist()
    assert parquet.read_table(out)["fine"].cast("int64").to_pylist() == [k + 1 for k in rows]
    julian_day = dates[rows[0]].toordinal() + 1_721_425
    assert struct.pack("<qi", 0, julian_day) in out.read_bytes()


def test_a_file_without_rows_and_one_that_keeps_none(cli, model_path, tmp_path):
    table = arrow.table({"text": TEXTS, "at": arrow.array(range(20), arrow.timestamp("ns"))})
    for name, size in (("a", 0), ("b", 20)):
        source = tmp_path / f"{name}.parquet"
        parquet.write_table(table[:size], source, use_deprecated_int96_timestamps=True)
        cli("filter", "-m", model_path, source, "--out", tmp_path / "o", "--max-perplexity", 1)
        found = parquet.read_table(tmp_path / "o" / source.name)
        assert len(found) == 0 and found.schema.types[:2] == table.schema.types
