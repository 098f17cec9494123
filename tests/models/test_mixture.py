import math

import pytest
import torch
from support import TEST, TRAIN, VALID, assert_close, assert_coherent, make_text, walk, write
from textbook import Textbook

import torchkn
from torchkn.models.running import streams
from torchkn.models.running.perplexity import measure
from torchkn.text.strings import join_sentences

OTHER = [line.replace("w1", "x1") for line in make_text(7, 200)]
HELD_OUT = VALID + [line.replace("w1", "x1") for line in make_text(8, 40)]


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    torchkn.train(OTHER, 2).save(path := tmp_path_factory.mktemp("mix") / "other.arpa")
    return [torchkn.train(TRAIN, 4), path]


def test_the_mixture_is_the_weighted_sum(parts):
    mixture, books = torchkn.mix(parts, [3, 1]), [Textbook(TRAIN, 4), Textbook(OTHER, 2)]
    text = [*TEST, *OTHER[:10]]
    tokens = [word for line in text for word in [*line.split(), "</s>"]]
    expected = [
        math.log(
            sum(
                weight * math.exp(p)
                for weight, book, (p, _) in zip((0.75, 0.25), books, scores, strict=True)
                if word in book.words or word not in mixture.vocab
            )
        )
        for word, *scores in zip(tokens, *(book.tokens(text) for book in books), strict=True)
    ]
    assert_close(mixture.score_tokens(text).logprob, expected)
    assert_coherent(mixture, text)


def test_em_finds_the_best_constant_and_context_does_better(parts):
    fitted = torchkn.mix(parts, valid=HELD_OUT)
    weight, best = fitted._core.checkpoint.about["weights"][0], fitted.score(HELD_OUT).sum()
    assert all(
        torchkn.mix(parts, [w, 1 - w]).score(HELD_OUT).sum() < best
        for w in (weight - 0.03, weight + 0.03)
    )
    assert torchkn.mix(parts, valid=HELD_OUT, by_context=True).score(HELD_OUT).sum() > best


@pytest.mark.parametrize("by_context", [False, True])
def test_the_merged_model_is_exact_on_its_ngrams_and_sums_to_one(parts, by_context, tmp_path):
    exact = torchkn.mix(parts, valid=HELD_OUT, by_context=by_context)
    torchkn.mix(parts, valid=HELD_OUT, by_context=by_context, merge=True).save(tmp_path / "m.arpa")
    merged = torchkn.load(tmp_path / "m.arpa")
    for n in (2, 3, 4):
        grams, logprobs, _ = zip(*merged.ngrams(n), strict=True)
        assert_close(
            exact.score_ngrams([[exact.vocab.index(w) for w in gram] for gram in grams]), logprobs
        )
    assert {g for g, _, _ in merged.ngrams(2)} == {
        g for lm in (parts[0], torchkn.load(parts[1])) for g, _, _ in lm.ngrams(2)
    }
    assert_coherent(merged, HELD_OUT, 1e-4)
    assert merged.perplexity(HELD_OUT).perplexity == pytest.approx(
        exact.perplexity(HELD_OUT).perplexity, rel=0.04
    )


def test_the_cache_follows_running_text(model, tmp_path):
    cached, ids = torchkn.mix([model], [0.8, 0.2], cache=7), model.encode(TEST).ids.tolist()
    expected = []
    for at, p in enumerate(model.score_tokens(TEST).logprob.exp().tolist()):
        window = [word for word in ids[max(at - 7, 0) : at] if word > 2]
        expected.append(
            math.log(0.8 * p + 0.2 * window.count(ids[at]) / len(window) if window else p)
        )
    assert_close(cached.score_tokens(TEST).logprob, expected)
    streamed = measure(
        streams.engine_of(cached._core), (join_sentences([line]) for line in TEST), ""
    )
    assert streamed.log10 == pytest.approx(sum(expected) / math.log(10), rel=1e-6)
    assert_coherent(cached, [" ".join(TEST[:5])])
    rows = cached(torch.tensor([[3, 4], [3, 4]]))
    assert rows[0].equal(rows[1]) and walk(cached, TEST)[0].isfinite().any()


def test_a_fitted_cache_helps_on_bursty_text(model, tmp_path):
    bursty = write(tmp_path / "text", [f"w{k} w0 w{k}" for k in range(20, 50) for _ in range(3)])
    assert (
        torchkn.mix([model], valid=bursty, cache=10).perplexity(bursty).perplexity
        < 0.5 * model.perplexity(bursty).perplexity
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "give either"),
        ({"weights": [1]}, "needs 2 numbers"),
        ({"weights": [1, -1]}, "needs 2 numbers"),
        ({"weights": [1, 1, 1], "cache": 5, "merge": True}, "cannot be merged"),
    ],
)
def test_bad_mixtures_are_refused(parts, options, cause):
    with pytest.raises(torchkn.TorchknError, match=cause):
        torchkn.mix(parts, **options)


def test_ids_do_not_mix_with_words(model):
    with pytest.raises(torchkn.TorchknError, match="same ids"):
        torchkn.mix([model, torchkn.train([[0, 1]], vocab_size=2)], [1, 1])


def test_a_saved_mixture_is_merged_alone_and_inside_another(cli, tmp_path):
    parts = [torchkn.train(TRAIN[k::3], 3) for k in range(3)]
    torchkn.mix(parts[:2], [1, 3]).save(saved := tmp_path / "mixed.safetensors")
    cli("convert", saved, out := tmp_path / "m.arpa", fails="mix --merge")
    assert "0.750000" in cli("mix", saved, "--merge", "--out", out).out
    expected = torchkn.mix(parts[:2], [1, 3], merge=True)
    assert_close(torchkn.load(out).score(TEST), expected.score(TEST), 1e-4)
    nested = torchkn.mix([saved, parts[2]], [1, 1], merge=True)
    assert_close(nested.score(TEST), torchkn.mix(parts, [1, 3, 4], merge=True).score(TEST), 1e-4)
