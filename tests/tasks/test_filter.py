import gzip
import json
from itertools import pairwise

import pytest
from support import TEST, write

DOCUMENTS = [f"{a}\n\n{b}" for a, b in pairwise(TEST[:21])]


@pytest.fixture
def run(cli, model_path, tmp_path):
    def command(*flags, **options):
        done = cli(
            "filter",
            "-m",
            model_path,
            tmp_path / "in",
            "--out",
            tmp_path / "out",
            "--json",
            *flags,
            **options,
        )
        return done if options else json.loads(done.out) | {"err": done.err}

    (tmp_path / "in").mkdir()
    return command


@pytest.fixture
def expected(model):
    return [model.perplexity(document.split("\n")).perplexity for document in DOCUMENTS]


def records(path):
    return [json.loads(line) for line in (gzip.open if path.suffix == ".gz" else open)(path, "rb")]


def test_fields_order_percentiles_and_resuming(run, expected, tmp_path):
    lines = [
        f'{{"n": {k}, "big": 1.10e400, "text": {json.dumps(text)}}}'
        for k, text in enumerate(DOCUMENTS)
    ]
    write(tmp_path / "in/a.jsonl", [*lines[:8], "", '{"text": ""}'])
    (tmp_path / "in/b.jsonl.gz").write_bytes(gzip.compress("\r\n".join(lines[8:]).encode()))

    def kept():
        return records(tmp_path / "out/a.jsonl") + records(tmp_path / "out/b.jsonl.gz")

    assert run()["kept"] == 21 and kept()[8] == {"text": "", "perplexity": None}
    assert [r["perplexity"] for r in kept() if r["text"]] == pytest.approx(expected, rel=1e-5)
    assert (tmp_path / "out/a.jsonl").read_text().startswith(lines[0][:-1])
    ranked = sorted(range(20), key=expected.__getitem__)
    assert run("--percentile", 10, 45)["resumed"] == 0 and [r["n"] for r in kept()] == sorted(
        ranked[2:9]
    )
    limit = ["--max-perplexity", expected[ranked[4]] * 1.0001]
    assert run(*limit)["kept"] == 5 and [r["n"] for r in kept()] == sorted(ranked[:5])
    stamp = (tmp_path / "out/a.jsonl").stat().st_mtime_ns
    (tmp_path / "out/b.jsonl.gz").unlink()
    assert (
        run(*limit)["resumed"] == 1
        and len(kept()) == 5
        and (tmp_path / "out/a.jsonl").stat().st_mtime_ns == stamp
    )
    write(tmp_path / "in/a.jsonl", [lines[ranked[0]]])
    assert run(*limit)["resumed"] == 1 and kept()[0]["n"] == ranked[0]


def test_bad_records_are_named(run, tmp_path):
    (tmp_path / "in/a.jsonl").write_bytes(
        b'{"text": "w0"}\n{"text": 5}\n{broken\n{"body": ""}\n{"text": "\xe9"}\n[1]\n{"text": "w1"}'
    )
    run(fails="a.jsonl:2: the field 'text' is not a string")
    assert not (tmp_path / "out/a.jsonl").exists()
    found = run("--skip-bad")
    assert (found["kept"], found["bad"]) == (2, 5) and all(
        f"a.jsonl:{line}: " in found["err"] for line in range(2, 7)
    )


def test_plain_text(run, model, tmp_path):
    write(tmp_path / "in/a.txt", TEST)
    run()
    scores, lines = zip(
        *(row.split("\t", 1) for row in (tmp_path / "out/a.txt").read_text().splitlines()),
        strict=True,
    )
    assert list(lines) == TEST and float(scores[3]) == pytest.approx(
        model.perplexity([TEST[3]]).perplexity, rel=1e-5
    )


def test_parquet(run, expected, tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = arrow.table({"body": [*DOCUMENTS, None], "tags": [[k, None] for k in range(21)]})
    parquet.write_table(table, tmp_path / "in/a.parquet", row_group_size=7)
    run(fails="no field 'text' among 'body', 'tags'")
    run("--text-field", "body", fails="a.parquet:21: ")
    run(
        "--text-field",
        "body",
        "--skip-bad",
        "--min-perplexity",
        limit := sorted(expected)[10] * 0.9999,
    )
    found, rows = (
        parquet.read_table(tmp_path / "out/a.parquet"),
        [k for k in range(20) if expected[k] >= limit],
    )
    assert found.drop_columns("perplexity").equals(table.take(rows))
    assert found["perplexity"].to_pylist() == pytest.approx([expected[k] for k in rows], rel=1e-5)
    (tmp_path / "in/a.parquet").write_bytes(b"PAR1 cut")
    run(fails="cut short or damaged")


def test_inputs_are_never_replaced(cli, model_path, tmp_path):
    cli(
        "filter",
        "-m",
        model_path,
        write(tmp_path / "a.txt", TEST),
        "--out",
        tmp_path,
        fails="also an input",
    )


def test_workers_take_the_gpus_in_turn(monkeypatch):
    from torchkn.runtime import devices
    from torchkn.tasks.filter import executor

    monkeypatch.setattr(devices, "gpu_count", lambda: 2)
    monkeypatch.setattr(devices, "_obstacle", lambda _: None)
    assert [executor.device_for("auto", place) for place in range(3)] == [
        "cuda:0",
        "cuda:1",
        "cuda:0",
    ]
    assert executor.device_for("cpu", 1) == "cpu"


def test_nothing_else_is_replaced_or_taken_for_a_shard(run, cli, model_path, tmp_path):
    write(tmp_path / "in/a.jsonl", ['{"text": "w0", "perplexity": 3}'])
    write(tmp_path / "in/README.md", TEST)
    run(fails="already a field 'perplexity'")
    found = run("--score-field", "ppl")
    assert found["shards"] == 1 and "README.md are skipped" in found["err"]
    assert records(tmp_path / "out/a.jsonl")[0]["perplexity"] == 3
    other = write(tmp_path / "a.jsonl", ['{"text": "w1"}'])
    cli("filter", "-m", model_path, other, "--out", tmp_path / "out", fails="was not filtered from")
