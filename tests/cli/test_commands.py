import json
import math
import shutil

import pytest
import torch
from support import ROOT, TEST, TRAIN, VALID, assert_close, python, write

import torchkn

LN10 = math.log(10)


@pytest.fixture
def text(tmp_path):
    return write(tmp_path / "test.txt", [*TEST, "", 'w0 "é\\'])


def test_train_from_files_and_standard_input(cli, model_path, tmp_path):
    first = write(tmp_path / "first", TRAIN[:100])
    done = cli(
        "train", first, "-", "-o", 4, "--out", tmp_path / "m", stdin="\n".join(TRAIN[100:]).encode()
    )
    assert (tmp_path / "m").read_bytes() == model_path.read_bytes() and done.out == ""
    cli("train", first, "--out", first, fails="also an input")
    cli("train", first, "--out", tmp_path / "no/m", fails="does not exist")
    cli("train", tmp_path / "absent", "--out", tmp_path / "m", fails="absent: No such file")
    cli(
        "train", first, "--smoothing", "glm", "--out", tmp_path / "m.arpa", fails="ARPA cannot hold"
    )
    cli("train", first, "--order", "many", "--out", tmp_path / "m", fails="--order must be")
    assert (tmp_path / "m").read_bytes() == model_path.read_bytes()


def test_score_prints_a_row_for_each_line(cli, model, model_path, text, kernel):
    lines = text.read_text("utf-8").splitlines()
    rows = [
        row.split("\t")
        for row in cli("score", "-m", model_path, text, "--per-token").out.splitlines()
    ]
    tokens = model.score_tokens(lines)
    assert_close([float(row[0]) for row in rows], model.score(lines) / LN10)
    assert [row[1:3] for row in rows[-2:]] == [["1", "0"], ["3", "1"]]
    words, lengths, scores = zip(
        *(field.split(" ") for row in rows for field in row[3:]), strict=True
    )
    assert words[-3:] == ("w0", '"é\\', "</s>") and list(map(int, lengths)) == tokens.order.tolist()
    assert_close(list(map(float, scores)), tokens.logprob / LN10)
    assert cli("score", "-m", model_path, stdin=text.read_bytes()).out.splitlines() == [
        "\t".join(row[:3]) for row in rows
    ]
    last = json.loads(
        cli("score", "-m", model_path, text, "--json", "--per-token").out.splitlines()[-1]
    )
    assert (last["log10"], last["tokens"], last["oov"]) == (float(rows[-1][0]), 3, 1)
    assert last["per_token"][1] == {
        "word": '"é\\',
        "order": 1,
        "log10": float(scores[-2]),
        "oov": True,
    }


def test_score_ngrams_and_markers(cli, model, model_path):
    grams = ["<s> w0", "w0 w1 </s>", "w1", "w2 w0 w0 w0 w1"]
    rows = cli(
        "score", "-m", model_path, "--ngrams", stdin="\n".join(grams).encode()
    ).out.splitlines()
    expected = [
        model.score_ngrams([[model.vocab.index(w) for w in gram.split()]])[0] / LN10
        for gram in grams
    ]
    assert_close([float(row.split()[0]) for row in rows], expected)
    row = cli("score", "-m", model_path, "--no-bos", "--no-eos", stdin=b"w0 w1").out
    assert_close(float(row.split()[0]), model.score("w0 w1", bos=False, eos=False) / LN10)


def test_perplexity_and_info(cli, model, model_path, tmp_path):
    found = json.loads(
        cli("perplexity", "-m", model_path, write(tmp_path / "t", ["", *TEST]), "--json").out
    )
    tokens = model.score_tokens(TEST)
    known, words = (
        tokens.logprob[~tokens.oov].double(),
        len(tokens.oov) - len(TEST) - int(tokens.oov.sum()),
    )
    expected = {
        "perplexity": (-tokens.logprob.double().mean()).exp(),
        "perplexity_no_oov": (-known.mean()).exp(),
    }
    expected |= {"ppl1": (-known.sum() / words).exp(), "log10": tokens.logprob.sum() / LN10}
    expected |= {"tokens": len(tokens.oov), "oov": tokens.oov.sum(), "sentences": len(TEST)}
    assert found == pytest.approx({key: float(value) for key, value in expected.items()})
    cli("perplexity", "-m", model_path, stdin=b"\n", fails="standard input: there are no words")
    info = json.loads(cli("info", model_path, "--json").out)
    assert (info["order"], info["ngrams"]) == (4, [len(list(model.ngrams(n))) for n in range(1, 5)])
    assert (info["size"], info["lowercase"], len(info["discounts"])) == (
        model_path.stat().st_size,
        False,
        4,
    )
    assert "order 4" in cli("info", model_path).out


def test_next_and_sample(cli, model, model_path):
    values, ids = model.predict("w0", 3)
    rows = [
        row.split("\t") for row in cli("next", "-m", model_path, "-k", 3, "w0").out.splitlines()
    ]
    assert [word for _, word in rows] == [model.vocab[k] for k in ids[0]]
    assert_close([float(score) for score, _ in rows], values[0] / LN10)
    assert (
        json.loads(cli("next", "-m", model_path, "--json", stdin=b"w0\n").out)["next"][0]["word"]
        == rows[0][1]
    )
    assert cli("sample", "-m", model_path, "-n", 4, "--seed", 3).out.splitlines() == model.sample(
        4, seed=3
    )
    cli("sample", "-m", model_path, "--temperature", 0, fails="temperature above 0")


def test_convert_prune_and_mix(cli, model, model_path, tmp_path):
    arpa, small, mixed = tmp_path / "m.arpa.gz", tmp_path / "small", tmp_path / "mixed"
    cli("convert", model_path, arpa)
    cli("convert", arpa, tmp_path / "q", "--quantize", 16)
    assert_close(torchkn.load(tmp_path / "q").score(TEST), model.score(TEST))
    cli("convert", arpa, tmp_path / "q", "--quantize", 3, fails="4 to 8, or 16")
    cli("prune", arpa, small, "--entropy", 1e-3)
    weights = json.loads(
        cli(
            "mix", small, arpa, "--valid", write(tmp_path / "v", VALID), "--out", mixed, "--json"
        ).out
    )["weights"]
    assert_close(
        torchkn.load(mixed).score(TEST), torchkn.mix([small, arpa], weights).score(TEST), 1e-3
    )
    assert [each["order"] for each in json.loads(cli("info", mixed, "--json").out)["models"]] == [
        4,
        4,
    ]
    cli("convert", mixed, tmp_path / "mixed.arpa", fails="merge it first")
    cli("mix", small, arpa, "--weights", 1, 1, "--out", tmp_path / "mixed.arpa")
    assert (
        cli("score", "-m", tmp_path / "mixed.arpa", stdin=b"w0").out
        != cli("score", "-m", mixed, stdin=b"w0").out
    )


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_names_the_cpu(cli, model_path):
    cli("score", "-m", model_path, "--device", "cuda", fails="--device cpu")
    cli("score", "-m", model_path, "--device", "tpu", fails="not auto, cpu")


def test_help_training_and_scoring_do_not_import_torch(text, tmp_path):
    code = (
        "import sys; from torchkn.cli.main import main; sys.modules['torch'] = None; "
        "sys.exit(main(sys.argv[1:]))"
    )
    for arguments in (
        ["--help"],
        ["train", text, "--out", tmp_path / "m"],
        ["score", "-m", tmp_path / "m", text, "--device", "cpu"],
    ):
        done = python("-c", code, *arguments)
        assert done.returncode == 0, done.stderr


def test_the_demo_trains_once_and_prefers_english(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "torchkn").symlink_to(ROOT / "torchkn")
    first, second = (python(tmp_path / "scripts/score.py", "--device", "cpu") for _ in range(2))
    assert "training a demo model" in first.stderr and "training" not in second.stderr
    assert (tmp_path / "checkpoints/demo.safetensors").exists() and first.stdout == second.stdout
    ordered, shuffled = (float(row.split()[0]) for row in first.stdout.splitlines()[1:3])
    assert ordered > shuffled + 2
    assert python(tmp_path / "scripts/score.py", "-", input="the function\n").stdout.split()[
        1:
    ] == ["3", "0"]


def test_tokens_of_bare_ids_are_labelled_as_they_are_scored(cli, tmp_path):
    torchkn.train([[5, 7]], 2, vocab_size=9, bos_id=0, eos_id=1, out=tmp_path / "m")
    row = cli("score", "-m", tmp_path / "m", "--per-token", stdin=b"0 5 7 1").out
    assert [field.split()[0] for field in row.split("\t")[3:]] == ["5", "7", "1"]
