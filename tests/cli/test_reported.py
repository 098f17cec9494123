"""The inputs that stand for other toolkits' bug reports, from the folder of shared data."""

import json

import pytest
from binaries import arpa_rows


@pytest.fixture(autouse=True)
def inputs(shared, monkeypatch):
    monkeypatch.chdir(shared / "inputs/reported")


def rows(outcome):
    return [line.split("\t") for line in outcome.out.splitlines()]


@pytest.mark.parametrize(
    ("command", "text", "scores"),
    [
        ("-m eos-twice.arpa", b"a b\nb a\na a b\n", [-1.04464, -1.58210, -1.57535]),
        ("-m banner.arpa", b"a\n", [-0.7]),
        ("-m model.arpa stray-cr.txt", b"", [-1.66691, -1.39342]),
    ],
)
def test_scores(command, text, scores, cli):
    found = rows(cli("score", *command.split(), stdin=text))
    assert [float(row[0]) for row in found] == pytest.approx(scores, abs=1e-5)


def test_training_to_arpa_keeps_the_words(cli, tmp_path):
    cli("train", "bengali.txt", "-o", 2, "--out", out := tmp_path / "m.arpa")
    assert {row[2] for row in rows(cli("score", "-m", out, "bengali.txt"))} == {"0"}
    assert arpa_rows(out)["<s>",][0] == 0
    cli("train", "ids-as-characters.txt", "-o", 2, "--out", out)
    assert sum(len(key) == 1 for key in arpa_rows(out)) == 8


def test_a_tokenizers_file_is_the_one_used(cli, tmp_path):
    pytest.importorskip("tokenizers")
    out = tmp_path / "m.safetensors"
    cli("train", "stray-cr.txt", "-o", 2, "--tokenizer", "bpe30.json", "--out", out)
    assert json.loads(cli("info", out, "--json").out)["words"] == 30


@pytest.mark.parametrize("name", ["string-view.parquet", "int96.parquet"])
def test_parquet_comes_out_unchanged(name, cli, tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    cli("filter", "-m", "model.arpa", name, "--out", tmp_path)
    before, after = (
        parquet.read_table(path, coerce_int96_timestamp_unit="us")
        for path in (name, tmp_path / name)
    )
    assert after.drop_columns("perplexity").equals(before)


def test_shards(cli, tmp_path):
    assert (
        '"perplexity"'
        in cli("filter", "-m", "model.arpa", "long-window.jsonl.zst", "--out", "-").out
    )
    assert "--tokenizer" in cli("filter", "-m", "pieces.arpa", "documents.jsonl", "--out", "-").err
    cli("train", "documents.jsonl", "-o", 2, "--out", out := tmp_path / "m.arpa")
    assert not any("{" in key[0] for key in arpa_rows(out))


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("marian-alignment.nbest", "0 call my aunt"),
        ("sockeye.json", "call my aunt"),
        ("owsm", "u1 call my aunt"),
        ("quoted-tab.tsv", "u1 set a\ttimer"),
    ],
)
def test_lists(name, best, cli):
    assert cli("rescore", "-m", "model.arpa", name).out.splitlines()[0].endswith(best)


@pytest.mark.parametrize(
    ("command", "metric", "value"),
    [
        ("espnet --reference espnet.trn", "wer", 0),
        ("mandarin.jsonl --reference mandarin.ref", "cer", 33.33),
        ("mandarin.jsonl --reference mandarin.ref", "cer_nospace", 0),
    ],
)
def test_metrics(command, metric, value, cli):
    found = cli("rescore", "-m", "model.arpa", *command.split(), "--metric", metric).out
    assert f"rescored {value:.2f}" in found


def test_a_formula_is_guarded_once(cli, tmp_path):
    first, second = tmp_path / "1.csv", tmp_path / "2.csv"
    cli("rescore", "-m", "model.arpa", "formula.csv", "--full", "--out", first)
    cli("rescore", "-m", "model.arpa", first, "--full", "--out", second)
    assert "'=1+1" in first.read_text() and "''" not in second.read_text()
    assert first.read_text().splitlines()[0] == second.read_text().splitlines()[0]
