"""After `torchkn warm`, nothing is left to compile."""

import os

import pytest
from support import ROOT, python

EXAMPLES = ROOT / "examples"


def run(cache, *arguments):
    return python("-m", "torchkn", *arguments, env=os.environ | {"TORCHKN_CACHE": str(cache)})


@pytest.mark.slow
def test_no_command_compiles_after_warming(tmp_path):
    cache, model, arpa = tmp_path / "cache", tmp_path / "model", tmp_path / "model.arpa"
    assert str(cache) in run(cache, "warm").stderr
    stored = {path: path.stat().st_mtime_ns for path in cache.iterdir()}
    logits = [EXAMPLES / "speech/test.safetensors", "--labels", EXAMPLES / "speech/vocab.json"]
    for command in (
        ["train", EXAMPLES / "corpus.txt", "-o", 5, "--lowercase", "--out", model],
        ["convert", model, arpa],
        ["score", "-m", arpa, EXAMPLES / "test.txt"],
        ["perplexity", "-m", model, EXAMPLES / "test.txt"],
        ["filter", "-m", model, EXAMPLES / "documents.jsonl", "--out", tmp_path / "kept"],
        ["decode", "-m", model, *logits, "--nbest", 3],
        ["sample", "-m", model],
    ):
        done = run(cache, *command)
        assert done.returncode == 0, done.stderr
        assert {path: path.stat().st_mtime_ns for path in cache.iterdir()} == stored, command


def test_warming_fails_where_nothing_can_be_stored(tmp_path):
    (cache := tmp_path / "cache").write_text("a file, so that nobody can write below it")
    done = run(cache, "warm")
    assert done.returncode and done.stderr.count("\n") == 1
    assert "cannot be written here" in done.stderr
