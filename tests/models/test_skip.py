import random

import pytest
import torch
from support import TEST, TRAIN, VALID, assert_close, assert_coherent, make_text
from textbook import Generalized

import torchkn
from torchkn.models.skip.counts import context_words, count_patterns, memory_needed
from torchkn.models.skip.pattern_tables import PatternTables
from torchkn.text.reader import read_text

WEIGHTS = ["uniform", "learned", "gated"]


def glm(text, order, weights="gated", **options):
    return torchkn.train(text, order, smoothing="glm", skip_weights=weights, **options)


@pytest.mark.parametrize("order", [2, 3, 5, 7])
def test_uniform_follows_the_paper(order, kernel):
    test = TEST[: 40 if order < 7 else 4]
    assert_close(
        glm(TRAIN, order, "uniform").score_tokens(test).logprob,
        Generalized(TRAIN, order).tokens(test),
    )


@pytest.mark.parametrize("bos", [True, False])
def test_order_2_is_modified_kneser_ney(bos):
    found, expected = (
        lm.score_tokens(TEST, bos) for lm in (glm(TRAIN, 2, "uniform"), torchkn.train(TRAIN, 2))
    )
    assert_close(found.logprob, expected.logprob)
    assert found.order.equal(expected.order)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("seed", range(7))
def test_every_variant_sums_to_one(weights, seed):
    rng, order = random.Random(seed), 2 + seed % 6
    text = make_text(seed, rng.choice([1, 4, 80]), rng.choice([1, 3, 40]), rng.choice([2, 10]))
    options = rng.choice(
        [{}, {"prune": [0, 1]}, {"skip_patterns": order + (order > 2)}, {"closed_vocab": True}]
    )
    lm = glm(text, order, weights, **options)
    test = text[:5] + [
        " ".join(rng.choices(list(lm.vocab)[3:] + ["new"] * ("closed_vocab" not in options), k=9))
        for _ in range(5)
    ]
    assert_coherent(lm, test)
    assert lm.score(test).isfinite().all()


def test_fitted_weights_gain_on_new_text():
    text, test = make_text(0, 2000), make_text(9, 400)
    uniform, learned, gated = (glm(text, 4, name).perplexity(test).perplexity for name in WEIGHTS)
    assert gated < learned < uniform and gated < torchkn.train(text, 4).perplexity(test).perplexity


def test_a_seed_repeats_the_file_and_leaves_torchs_generator_alone(tmp_path):
    state, files = torch.get_rng_state(), []
    for seed, threads in ((1, 1), (1, 2), (2, 1)):
        with torch.no_grad():
            glm(TRAIN, 3, valid=VALID, seed=seed, threads=threads, out=tmp_path / "m")
        files.append((tmp_path / "m").read_bytes())
    assert files[0] == files[1] != files[2] and torch.get_rng_state().equal(state)


@pytest.mark.parametrize("prune", [[0], [0, 1]])
def test_leaving_a_token_out_equals_counting_without_it(prune):
    encoder = torchkn.train(TRAIN, 1)._core.encoder
    text, size, thresholds = (
        encoder.encode_sentences(TRAIN),
        len(encoder.vocab),
        [prune[min(k, len(prune) - 1)] for k in range(3)],
    )
    words = context_words(text, 2, 1)

    def tables(stop):
        """Contexts come from the tokens before, so only the last token can be taken away."""
        patterns = count_patterns(
            words[:, :stop].copy(), text.ids[:stop], size, [0, 1, 2, 3], True, thresholds
        ).patterns
        return PatternTables(patterns, size, torch.from_numpy)

    for at in range(len(text.ids) - 300, len(text.ids), 23):
        asked = (
            torch.from_numpy(words[:, at : at + 1]).long(),
            torch.from_numpy(text.ids[at : at + 1]).long(),
        )
        whole, without = tables(at + 1), tables(at)
        found, expected = whole.observe(*asked, thresholds), without.observe(*asked)
        kinds = None if prune == [0] else 1  # cut entries leave continuation counts approximate
        assert all(
            a[:, :, :kinds].equal(b[:, :, :kinds]) for a, b in zip(found, expected, strict=True)
        )


def test_the_memory_estimate_and_its_limit(tmp_path):
    text = make_text(0, 4000, 500)
    lm, small = (
        glm(text, 5, "uniform", out=tmp_path / "m"),
        glm(text, 5, "uniform", prune=[0, 1], skip_patterns=8),
    )
    packed = lm._core.encoder.encode_sentences(text)
    assert memory_needed(context_words(packed, 4, 1), packed.ids, range(16))[0] == pytest.approx(
        (tmp_path / "m").stat().st_size, rel=0.2
    )
    assert sum(b.nbytes for b in small.buffers()) < 0.2 * sum(b.nbytes for b in lm.buffers())


def test_too_little_memory_is_refused_before_counting(monkeypatch):
    monkeypatch.setattr("torchkn.models.skip.train.memory_needed", lambda *_: (1 << 50, 1 << 51))
    with pytest.raises(torchkn.TorchknError, match=r"16 patterns need about .* --skip-patterns"):
        glm(TRAIN, 5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 8}, "orders 2 to 7"),
        ({"order": 1}, "orders 2 to 7"),
        ({"skip_weights": "odd"}, "not one of"),
        ({"skip_patterns": 2}, "from 5 to 16"),
        ({"prune": [1]}, "must be 0"),
        ({"skip_weights": "uniform", "valid": VALID}, "nothing to tune"),
        ({"workers": 2}, "does not apply"),
    ],
)
def test_impossible_options(options, cause):
    with pytest.raises(torchkn.TorchknError, match=cause):
        torchkn.train(TRAIN, smoothing="glm", **options)


@pytest.mark.slow
def test_the_gain_on_real_text(shared):
    train, valid, test = (
        read_text(shared / f"data/french/{part}.txt.xz").splitlines()
        for part in ("train", "valid", "test")
    )
    found = glm(train[:8000], 5, valid=valid[:500]).perplexity(test)
    base = torchkn.train(train[:8000], 5).perplexity(test)
    assert found.perplexity < 0.88 * base.perplexity
    assert found.perplexity_no_oov < 0.89 * base.perplexity_no_oov
