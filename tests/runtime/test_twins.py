"""The twins in NumPy give the same results as compiled code."""

import random

import numpy as np
import pytest
import torch
from support import TEST, TRAIN, write

import torchkn
from torchkn.runtime.arrays import segment_sums

PIECES = ["w0", "w1", "w2", "<s>", "</s>", "<unk>", "é", "a-word-of-many-letters" * 2, "\t", "\f"]


def odd_lines(seed, count=200):
    rng = random.Random(seed)
    return [" ".join(rng.choices(PIECES, k=rng.randrange(5))) for _ in range(count)]


def both_ways(monkeypatch, work):
    results = []
    for choice in ("always", "never"):
        monkeypatch.setenv("TORCHKN_COMPILE", choice)
        results.append(work())
    return results


@pytest.mark.parametrize("flags", [["-o", 1], ["-o", 4], ["-o", 3, "--prune", 0, 1, 1]])
def test_numpy_and_compiled_code_write_the_same_models(cli, monkeypatch, tmp_path, flags):
    text = write(tmp_path / "text", TRAIN + odd_lines(0))
    paths = [tmp_path / f"{name}.safetensors" for name in ("whole", "small", "pruned")]

    def files():
        cli("train", text, "--out", paths[0], *flags)
        torchkn.quantize(torchkn.load(paths[0]), 5).save(paths[1])
        cli("prune", paths[0], paths[2], "--entropy", 1e-4)
        return [path.read_bytes() for path in paths]

    compiled, plain = both_ways(monkeypatch, files)
    assert compiled == plain


@pytest.mark.parametrize(
    "flags",
    [[], ["--json"], ["--per-token"], ["--per-token", "--json", "--no-eos"], ["--no-bos"],
     ["--ngrams", "--per-token"]],
)  # fmt: skip
def test_numpy_and_compiled_code_print_the_same_scores(
    cli, monkeypatch, model_path, tmp_path, flags
):
    text = write(tmp_path / "text", TEST + odd_lines(1))
    compiled, plain = both_ways(monkeypatch, lambda: cli("score", "-m", model_path, text, *flags))
    assert compiled == plain and compiled.out.count("\n") == len(TEST) + 200


@pytest.mark.parametrize(("bos", "eos"), [(True, True), (False, True), (True, False)])
def test_a_few_sentences_score_as_in_a_batch(model, bos, eos):
    lines = [*TEST, *odd_lines(2, 60), "w0\nw1\n", " ".join(TRAIN[:30])]
    expected = model.score(model.encode(lines, bos, eos), bos, eos)
    assert torch.equal(torch.stack([model.score(line, bos, eos) for line in lines]), expected)
    threes = [model.score(lines[at : at + 3], bos, eos) for at in range(0, len(lines), 3)]
    assert torch.equal(torch.cat(threes), expected)


@pytest.mark.parametrize("choice", ["never", "always"])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_sums_are_added_in_order_in_their_own_type(choice, kind, monkeypatch):
    monkeypatch.setenv("TORCHKN_COMPILE", choice)
    values = -np.random.default_rng(0).random(5000, np.float32)
    first, second = (np.cumsum(each, dtype=kind)[-1] for each in (values[:3000], values[3000:]))
    sums = segment_sums(values, np.array([0, 3000, 3000, 5000]), kind)
    assert sums.tolist() == [first, 0, second]
