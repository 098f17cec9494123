"""Ordinary slips, which must not lose a file or give a quiet, wrong result."""

import gzip
import os
import subprocess
import sys
import tarfile

import pytest
from support import ROOT, TEST, TRAIN, write

import torchkn


@pytest.fixture
def corpus(tmp_path):
    return write(tmp_path / "corpus.txt", TRAIN)


def test_a_model_replaces_only_a_model(cli, corpus, model_path, tmp_path):
    before = (other := write(tmp_path / "other.txt", TEST)).read_bytes()
    cli("train", "--out", other, corpus, fails="other.txt: this is not a model")
    cli("convert", model_path, other, fails="not a model")
    cli("prune", model_path, other, "--entropy", 0.1, fails="not a model")
    cli("mix", model_path, model_path, "--weights", 0.5, 0.5, "--out", other, fails="not a model")
    assert other.read_bytes() == before
    (out := tmp_path / "model.bin").touch()
    for order in (2, 3):
        cli("train", corpus, "-o", order, "--out", out)
    assert torchkn.load(out).order == 3


def test_a_model_or_an_archive_is_not_text(cli, corpus, model, model_path, tmp_path):
    model.save(arpa := tmp_path / "m.arpa.gz")
    cli("perplexity", "-m", model_path, arpa, fails="m.arpa.gz: this is an ARPA model")
    cli("train", model_path, "--out", tmp_path / "m", fails="this is a safetensors model")
    for form in (tarfile.GNU_FORMAT, tarfile.PAX_FORMAT):
        with tarfile.open(archive := tmp_path / "c.tgz", "w:gz", format=form) as file:
            file.add(corpus, "corpus.txt")
        cli("train", archive, "--out", tmp_path / "m", fails="c.tgz: this is a tar archive")


@pytest.mark.parametrize("row", ["w{0}\t{0}", "   {0} w{0}"])
def test_counts_in_a_word_list_do_not_become_words(row, tmp_path):
    with pytest.raises(torchkn.TorchknError, match="list:1: each word has a count"):
        torchkn.train(TRAIN, 2, vocab=write(tmp_path / "list", map(row.format, range(9))))


def test_numbers_can_be_listed_words():
    lm = torchkn.train(["w0 1 2 w1"], 1, vocab=["w0", "1", "2", "w1"])
    assert list(lm.vocab)[3:] == ["w0", "1", "2", "w1"]


def test_a_vocabulary_that_misses_most_words_is_reported(model):
    for options in ({"vocab": ["W0", "W1"]}, {"min_count": 10**6}):
        with pytest.warns(torchkn.TorchknWarning, match="100% of the training words"):
            torchkn.train(TRAIN, 2, **options)
    with pytest.warns(torchkn.TorchknWarning, match="100% of the words are OOV"):
        model.perplexity([line.upper() for line in TEST])


def test_what_arpa_cannot_keep_is_reported(cli, corpus, tmp_path):
    train = ["train", corpus, "-o", 2, "--out", tmp_path / "m.arpa"]
    assert "ARPA cannot say" in cli(*train, "--smoothing", "stupid").err
    assert "no closed vocabulary" in cli(*train, "--closed-vocab").err
    assert "ARPA" not in cli(*train).err


def test_options_that_do_nothing_are_reported(cli, corpus, model, model_path, tmp_path):
    cli("perplexity", "-m", model_path, "-m", model_path, corpus, fails="-m is given twice")
    convert = ["convert", model_path, tmp_path / "q", "--quantize"]
    assert "grows" in cli(*convert, 16).err and "grows" not in cli(*convert, 4).err
    sweep = ["--smoothing", "katz", "--orders", 2, "inf", "--discounts", 5]
    said = cli("compare", corpus, "--test", corpus, *sweep).err
    assert "order inf" in said and "--discounts is only" in said
    with pytest.warns(torchkn.TorchknWarning, match="no acoustic costs"):
        torchkn.rescore({"u": [("w0", 0)]}, model, torchkn.Weights(acoustic_scale=0.1))
    with pytest.warns(torchkn.TorchknWarning, match="every hypothesis is empty"):
        torchkn.rescore({"u": [("", 0), (" ", -1)]}, model)


def test_errors_name_their_cause(model, model_path):
    closed = torchkn.train(TRAIN, 2, closed_vocab=True)
    lists = {"a": [("w0", -2), ("w1", -1)], "b": [("w0", -2), ("oops", -1)], "c": [("w0", 0)]}
    for call, cause in (
        (lambda: torchkn.rescore(lists, closed), "in 'b', 'oops' is not in the closed"),
        (lambda: torchkn.rescore(lists, model, {"lm": 0.3}), "must be a torchkn.Weights"),
        (lambda: torchkn.mix(str(model_path), [1]), "a list of models"),
        (lambda: model.sample(temperature=0), "needs a temperature above 0;"),
    ):
        with pytest.raises(torchkn.TorchknError, match=cause):
            call()


def test_json_where_plain_text_belongs_is_reported(cli, model_path, tmp_path):
    path, out = write(tmp_path / "a.txt", ['{"text": "w0 w1"}']), tmp_path / "mixed.safetensors"
    for command in (
        ["score", "-m", model_path, path],
        ["perplexity", "-m", model_path, path],
        ["mix", model_path, model_path, "--valid", path, "--out", out],
    ):
        assert "a.txt: this looks like JSON" in cli(*command).err


@pytest.mark.parametrize("command", ["train", "score -m M", "filter -m M --out -"])
def test_output_is_not_added_to_an_input(command, model_path, tmp_path):
    before = (path := write(tmp_path / "a.txt", TRAIN)).read_bytes()
    words = [model_path if each == "M" else each for each in command.split()]
    with open(path, "ab") as out:
        ended = subprocess.run(
            [sys.executable, "-m", "torchkn", *words, path], stdout=out, stderr=subprocess.PIPE
        )
    assert ended.returncode == 1 and b"a.txt: this is also an input" in ended.stderr
    assert path.read_bytes() == before


def test_a_checkpoint_under_a_kenlm_name_is_reported(cli, model_path, tmp_path):
    assert "KenLM cannot open" in cli("convert", model_path, tmp_path / "lm.binary").err


def test_a_name_of_another_format_is_not_taken_in_silence(cli, model_path, tmp_path):
    for name in ("G.fst", "G.fst.txt", "kenlm.scorer", "m.lm.DMP"):
        cli("convert", model_path, tmp_path / name, fails="torchkn does not write")
    assert not list(tmp_path.iterdir())
    assert "is a safetensors checkpoint" in cli("convert", model_path, tmp_path / "m.onnx").err


def test_compressed_parquet_is_named(cli, model_path, tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(arrow.table({"text": ["w0 w1"]}), plain := tmp_path / "a.parquet")
    (path := tmp_path / "a.parquet.gz").write_bytes(gzip.compress(plain.read_bytes()))
    cli("train", path, "--out", tmp_path / "m.arpa", fails="unpack it first")
    cli("filter", "-m", model_path, path, "--out", tmp_path / "out", fails="unpack it first")


def redirected(arguments, out, source=os.devnull):
    with open(out, "ab") as stdout, open(source, "rb") as stdin:
        command = [sys.executable, "-m", "torchkn", *map(str, arguments)]
        done = subprocess.run(command, stdin=stdin, stdout=stdout, stderr=subprocess.PIPE, cwd=ROOT)
    return done.returncode, done.stderr.decode().splitlines()


@pytest.mark.parametrize("name", ["rescore", "decode", "compare", "model", "standard input"])
def test_standard_output_may_not_be_an_input(name, model_path, tmp_path):
    speech = ROOT / "examples/speech"
    source, arguments = {
        "rescore": (ROOT / "examples/nbest/test.jsonl", ["rescore", "-m", model_path, "IN"]),
        "decode": (
            speech / "vocab.json",
            ["decode", speech / "test.safetensors", "--labels", "IN"],
        ),
        "compare": (ROOT / "examples/test.txt", ["compare", "IN", "--test", "IN"]),
        "model": (model_path, ["sample", "-m", "IN"]),
        "standard input": (ROOT / "examples/test.txt", ["perplexity", "-m", model_path]),
    }[name]
    (path := tmp_path / source.name).write_bytes(source.read_bytes())
    arguments = [path if each == "IN" else each for each in arguments]
    status, lines = redirected(arguments, path, path if name == "standard input" else os.devnull)
    assert status == 1 and len(lines) == 1 and "is also an input" in lines[0]
    assert path.read_bytes() == source.read_bytes()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_standard_output_is_named(model_path):
    for arguments in (["info", model_path], ["convert", model_path, "-"]):
        status, lines = redirected(arguments, "/dev/full")
        assert (status, lines) == (1, ["torchkn: standard output: No space left on device"])
    lines = redirected(
        ["train", ROOT / "examples/corpus.txt", "-o", 2, "--arpa", "/dev/stdout"], "/dev/full"
    )[1]
    assert lines[-1] == "torchkn: /dev/stdout: No space left on device"
