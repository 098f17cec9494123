"""Lowering a model's order, and keeping only some of its words."""

import pytest
from support import TEST, TRAIN, assert_close, assert_coherent, write

import torchkn

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
KEPT = [f"w{k}" for k in range(0, 60, 2)]
MODELS = {
    "whole": lambda: torchkn.train(TRAIN, 4),
    "pruned": lambda: torchkn.prune(torchkn.train(TRAIN, 4, smoothing="katz"), 1e-4),
}


def listed(lm, n):
    return {words: logprob for words, logprob, _ in lm.ngrams(n)}


@pytest.mark.parametrize("make", MODELS.values())
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_lower_order_scores_as_the_model_does_after_a_shorter_context(make, order, cli, tmp_path):
    (lm := make()).save(path := tmp_path / "m.arpa")
    cli("convert", path, out := tmp_path / "out.arpa", "--order", order)
    ngrams = [line.split()[:order] for line in TEST]
    for found in (torchkn.load(out), torchkn.prune(lm, order=order)):
        assert found.order == order and listed(found, order).keys() == listed(lm, order).keys()
        assert_close(*(each.score_ngrams(list(map(" ".join, ngrams))) for each in (found, lm)))
        assert_coherent(found, tolerance=1e-4)
    cli("convert", out, path, "--order", 4, fails="cannot grow")


@pytest.mark.parametrize("make", MODELS.values())
@pytest.mark.parametrize("kaldi", [False, True])
def test_only_the_listed_words_stay_and_sum_to_one(make, kaldi, cli, tmp_path):
    (lm := make()).save(path := tmp_path / "m.safetensors")
    words = [*KEPT, "absent"]
    table = [f"{word} {k}" for k, word in enumerate(["<eps>", *words, "#0", "<s>", "</s>"])]
    file = write(tmp_path / "words.txt", table if kaldi else words)
    out = tmp_path / "out.arpa"
    assert "1 listed words" in cli("prune", path, out, "--words", file).err
    known = {*KEPT, "<unk>", "<s>", "</s>"}
    for found in (torchkn.load(out), torchkn.prune(lm, words=words)):
        assert set(found.vocab) == known
        for n in range(2, 5):
            expected = {key: value for key, value in listed(lm, n).items() if known >= set(key)}
            assert listed(found, n) == pytest.approx(expected, abs=1e-5)
        assert_coherent(found, tolerance=1e-4)
    assert len(listed(torchkn.prune(lm, 1e-3, words=file), 2)) < len(listed(found, 2))


def test_a_list_that_matches_nothing_is_refused(model):
    with pytest.raises(torchkn.TorchknError, match="none of the listed words"):
        torchkn.prune(model, words=["W0"])
