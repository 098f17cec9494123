"""The commands give the same results on every system, and their compiled code loads there."""

import json
import math

import pytest

from torchkn.runtime.compiler import jit
from torchkn.runtime.compiler.intrinsics import on_stack


@jit.jit
def from_the_c_library(x: float, at: int):
    large = on_stack(5000)  # Windows has a function that a frame of several pages must call
    for k in range(5000):
        large[k] = k * at
    return math.exp(x), math.expm1(x), math.log(x), math.log1p(x), x**x, large[at]


def test_compiled_code_finds_the_functions_of_the_system(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHKN_STRICT", "1")
    monkeypatch.setenv("TORCHKN_CACHE", str(tmp_path))
    assert from_the_c_library(0.3, 9) == pytest.approx(
        (math.exp(0.3), math.expm1(0.3), math.log(0.3), math.log1p(0.3), 0.3**0.3, 81)
    )


@pytest.mark.parametrize("name", ["probing", "quantised-array"])
def test_scores_are_those_that_kenlm_gave(run, root, name):
    folder = root / "tests/data/kenlm"
    rows = (line.split("\t") for line in (folder / "scores.tsv").read_text("utf-8").splitlines())
    cells = next(cells for first, *cells in rows if first == name)
    expected = 10 ** -(sum(float(cell.split()[2]) for cell in cells) / len(cells))
    given = "-m", folder / f"{name}.bin", folder / "sentences.txt", "--json"
    found = json.loads(run("perplexity", *given))
    assert found["perplexity"] == pytest.approx(expected, rel=1e-5)


def test_training_and_converting_write_what_kenlm_wrote(run, root, tmp_path):
    def rows(arpa):
        cells = (line.split("\t") for line in arpa.splitlines() if "\t" in line)
        return {own[1]: float(own[0]) for own in cells if own[1] != "<s>"}

    theirs = root / "tests/data/kenlm/model.arpa"
    run("train", "--update", theirs, "-", "--out", "again.safetensors")
    found = rows(run("convert", "again.safetensors", "-"))
    assert found == pytest.approx(rows(theirs.read_text("utf-8")), abs=1e-5)


def test_decoding_mends_the_greedy_transcripts(run, root, model):
    speech = root / "examples/speech"
    given = speech / "test.safetensors", "--labels", speech / "vocab.json"
    weights = "--alpha", 0.95, "--beta", 0.69, "--oov-penalty", 9.46
    found = run("decode", "-m", model, *given, *weights).lower().splitlines()
    right = set((speech / "test.ref").read_text("utf-8").lower().splitlines())
    greedy = run("decode", *given).lower().splitlines()
    assert len(found) == 16 and len(right & set(found)) > len(right & set(greedy)) + 4


def test_neither_the_code_page_nor_line_ends_change_the_text(run, tmp_path):
    (tmp_path / "текст").write_bytes("naïve 猫\r\n猫 \x1a naïve\r\n".encode())
    run("train", "текст", "-o", 2, "--out", "模型.safetensors")
    arpa = run("convert", "模型.safetensors", "-")
    assert "\tnaïve 猫\n" in arpa and "\r" not in arpa
    given = "score", "-m", "模型.safetensors", "--per-token"
    scores = run(*given, stdin=(tmp_path / "текст").read_bytes())
    assert scores == run(*given, "текст") and "猫" in scores and "\r" not in scores


def test_a_reader_that_leaves_ends_the_command_quietly(start, root, model):
    process = start("score", "-m", model)
    process.stdout.close()
    process.stdin.write(b"set a timer\n")
    process.stdin.close()
    assert process.stderr.read() == b"" and process.wait(600) == 141
