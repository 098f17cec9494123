"""One sentence, a batch and the command all give the same scores."""

import json
import math
import random

import numpy as np
import pytest
import torch
from support import TEST, TRAIN, assert_close, write

from torchkn.runtime.arrays import segment_sums

PIECES = ["w0", "w1", "w2", "<s>", "</s>", "<unk>", "é", "a-word-of-many-letters" * 2, "\t", "\f"]


def odd_lines(seed, count=200):
    rng = random.Random(seed)
    return [" ".join(rng.choices(PIECES, k=rng.randrange(5))) for _ in range(count)]


@pytest.mark.parametrize("flags", [[], ["--no-bos"], ["--no-eos"]])
def test_the_command_prints_what_python_would(cli, model, model_path, tmp_path, flags):
    text = write(tmp_path / "text", lines := TEST + odd_lines(1))
    found = model.score_tokens(lines, "--no-bos" not in flags, "--no-eos" not in flags)
    sizes = found.offsets.diff().tolist()
    scores, orders, oovs = (each.split(sizes) for each in (found.logprob, found.order, found.oov))
    rows = cli("score", "-m", model_path, text, *flags).out.splitlines()
    assert rows == [
        f"{sum(own.tolist()) / math.log(10) + 0.0:.6f}\t{len(own)}\t{int(oov.sum())}"
        for own, oov in zip(scores, oovs, strict=True)
    ]
    rows = cli("score", "-m", model_path, text, "--json", "--per-token", *flags).out.splitlines()
    for row, own, order in zip(map(json.loads, rows), scores, orders, strict=True):
        assert [token["order"] for token in row["per_token"]] == order.tolist()
        assert_close([token["log10"] for token in row["per_token"]], own / math.log(10))


@pytest.mark.parametrize(("bos", "eos"), [(True, True), (False, True), (True, False)])
def test_a_few_sentences_score_as_in_a_batch(model, bos, eos):
    lines = [*TEST, *odd_lines(2, 60), "w0\nw1\n", " ".join(TRAIN[:30])]
    expected = model.score(model.encode(lines, bos, eos), bos, eos)
    assert torch.equal(torch.stack([model.score(line, bos, eos) for line in lines]), expected)
    threes = [model.score(lines[at : at + 3], bos, eos) for at in range(0, len(lines), 3)]
    assert torch.equal(torch.cat(threes), expected)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_sums_are_added_in_order_in_their_own_type(kind):
    values = -np.random.default_rng(0).random(5000, np.float32)
    first, second = (np.cumsum(each, dtype=kind)[-1] for each in (values[:3000], values[3000:]))
    sums = segment_sums(values, np.array([0, 3000, 3000, 5000]), kind)
    assert sums.tolist() == [first, 0, second]
