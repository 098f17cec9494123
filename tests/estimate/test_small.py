"""Models within a budget, learned discounts, and approximate tables."""

import json
import math
from collections import Counter, defaultdict

import numpy as np
import pytest
import textbook
import torch
from support import ROOT, assert_close, assert_coherent, make_text, python, saved, walk, write

import torchkn
from torchkn import TorchknError
from torchkn.estimate.small import network
from torchkn.estimate.small.features import DRAWS, FEATURES, STEP, Examples
from torchkn.models.contract.kinds import tables_for
from torchkn.models.module.language_model import core_of

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
TEXT, VALID, TEST = (make_text(seed, size, 300) for seed, size in enumerate((7000, 700, 700)))


@pytest.fixture(scope="module")
def whole():
    return torchkn.train(TEXT, 4)


def listed(lm):
    return {words for n in range(1, lm.order + 1) for words, _, _ in lm.ngrams(n)}


def perplexity(lm):
    return lm.perplexity(TEST).perplexity


@pytest.mark.parametrize("valid", [None, VALID], ids=["held out", "valid"])
@pytest.mark.parametrize("ngrams", [1500, 8000])
def test_a_budget_beats_entropy_pruning(whole, tmp_path, ngrams, valid):
    lm = torchkn.train(TEXT, 4, ngrams=ngrams, valid=valid)
    assert 0.99 * ngrams <= len(kept := listed(lm)) <= ngrams
    assert all(g[1:] in kept and g[:-1] in kept for g in kept if len(g) > 1)
    assert not any(len(each.fillers) for each in tables_for(core_of(lm).checkpoint, "").higher)
    assert_coherent(lm, TEST[:30])
    stolcke = torchkn.prune(torchkn.quantize(whole, 16), ngrams=ngrams)
    assert perplexity(lm) < 0.99 * perplexity(stolcke)
    assert saved(torchkn.prune(whole, ngrams=ngrams, valid=valid), tmp_path / "a") == saved(
        lm, tmp_path / "b"
    )
    whole.save(tmp_path / "whole.arpa")
    again = torchkn.prune(tmp_path / "whole.arpa", ngrams=ngrams, valid=valid)
    assert perplexity(again) == pytest.approx(perplexity(lm), rel=1e-3)


def test_without_learning_it_is_revised_kneser_ney():
    lm, book = (
        torchkn.train(TEXT, 3, ngrams=4000, learn_discounts=False),
        textbook.Textbook(TEXT, 3),
    )
    kept, after = listed(lm), defaultdict(dict)
    counts = [
        Counter(),
        *({g: c for g, c in raw.items() if g[0] == "<s>"} for raw in book.raw[1:3]),
        book.raw[3],
    ]
    for n in (3, 2, 1):
        for gram, c in counts[n].items():
            after[gram[:-1]][gram[-1]] = c
            counts[n - 1][gram[1:]] = counts[n - 1].get(gram[1:], 0) + (1 if gram in kept else c)

    def probability(context, word):
        lower = probability(context[1:], word) if context else 1 / len(book.words)
        seen, d = after[context], book.discounts[len(context) + 1]
        total = sum(seen.values())
        f = {w: (c - d[min(c, 3) - 1]) / total for w, c in seen.items() if (*context, w) in kept}
        return f.get(word, 0) + (1 - sum(f.values())) * lower

    grams = [g for g in textbook.count(TEST[:40], 3)[3] if set(g[1:]) <= book.words]
    assert_close(lm.score_ngrams(grams), [math.log(probability(g[:-1], g[-1])) for g in grams])


def test_learned_discounts_improve_a_whole_model(whole, tmp_path):
    lm = torchkn.train(TEXT, 4, learn_discounts=True, valid=VALID, out=tmp_path / "m.arpa")
    assert listed(lm) == listed(whole) and perplexity(lm) < 0.99 * perplexity(whole)
    assert_coherent(torchkn.load(tmp_path / "m.arpa"), TEST[:30])
    assert_close(lm.score_ngrams(["<unk>"]), whole.score_ngrams(["<unk>"]))


def test_the_blocks_change_nothing(tmp_path, small_blocks):
    options = [{"ngrams": 3000}, {"learn_discounts": True, "valid": VALID}]
    before = [saved(torchkn.train(TEXT, 3, **each), tmp_path / "a") for each in options]
    small_blocks()
    assert [saved(torchkn.train(TEXT, 3, **each), tmp_path / "a") for each in options] == before


def test_the_gradients_are_autograds():
    draw, tokens = np.random.default_rng(0), 7
    token, order = np.divmod(np.arange(3 * tokens), 3)
    context = np.where(order == 0, 0, order * 2 + token % 2 - 1)
    gamma, share = draw.uniform(0.2, 0.6, 5)[context], draw.uniform(0, 0.3, len(token))
    features = draw.integers(-STEP, STEP, (len(token), 1 + DRAWS, FEATURES))
    weights = [draw.normal(0, 0.2, shape).astype(np.float32) for shape in ((FEATURES, 5), 5)]
    batch = Examples(token, order, context, share, gamma, features)
    found = network._gradients(network.Network(*weights), batch, 3, 50)
    hidden, output = (torch.tensor(each).double().requires_grad_() for each in weights)
    boost = ((torch.tensor(features / STEP) @ hidden).tanh() @ output).exp()
    p = [1 / 50] * tokens
    for k, t in enumerate(token):
        mean, own = boost[context == context[k], 1:].mean(), share[k] * boost[k, 0]
        norm = gamma[k] + (1 - gamma[k]) * mean
        p[t] = (own + gamma[k] * p[t]) / norm if order[k] else own / mean + gamma[k] * p[t]
    cost = network._CAUTION * boost[:, 1:].log().square().sum()
    ((torch.stack(p).log().sum() - cost) / tokens).backward()
    for each, expected in zip(found, (hidden.grad, output.grad), strict=True):
        assert_close(each, expected, 1e-6)


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("m.safetensors", None),
        ("m.arpa", None),
        ("m.arpa.gz", None),
        ("m", "probing"),
        ("m", "trie"),
    ],
)
def test_a_size_is_filled_and_never_passed(cli, tmp_path, whole, name, format):
    out, flags = tmp_path / name, ["--size", 60_000, *["--format", format] * bool(format)]
    said = cli("train", write(tmp_path / "text", TEXT), "-o", 4, "--out", out, *flags).err
    assert 55_000 < out.stat().st_size <= 60_000 and "kept " in said
    assert ("bits for each value" in said) == (name == "m.safetensors" or format == "trie")
    assert perplexity(torchkn.load(out)) < 1.25 * perplexity(whole)
    torchkn.train(TEXT, 4, smoothing="witten-bell", out=tmp_path / "other.safetensors")
    assert "relative entropy" in cli("prune", tmp_path / "other.safetensors", out, *flags).err
    assert 55_000 < out.stat().st_size <= 60_000
    flags[1] = 1000
    cli("prune", tmp_path / "other.safetensors", out, *flags, fails="unigrams alone take")


@pytest.mark.parametrize("format", ["safetensors", "trie"])
@pytest.mark.parametrize("target", [["--entropy", 1e-7], ["--ngrams", 60_000], ["--size", "10M"]])
def test_pruning_a_quantised_model_does_not_expand_it(cli, tmp_path, whole, format, target):
    whole.save(tmp_path / "in", format=format, quantize=5)
    cli("prune", tmp_path / "in", tmp_path / "out", "--format", format, *target)
    assert (tmp_path / "out").stat().st_size <= 1.01 * (tmp_path / "in").stat().st_size


def test_budgets_at_their_edges(whole):
    words = len(whole.vocab)
    assert_coherent(least := torchkn.prune(whole, ngrams=words), TEST[:9])
    assert len(listed(least)) == words
    assert listed(torchkn.prune(whole, ngrams=10**9)) == listed(whole)
    assert len(listed(torchkn.train(TEXT, 1, ngrams=10**9))) == words
    with pytest.raises(TorchknError, match="unigrams"):
        torchkn.train(TEXT, 3, ngrams=words - 1)


@pytest.mark.parametrize("bits", [5, 7])
def test_fingerprints_fool_as_often_as_stated(whole, tmp_path, monkeypatch, bits):
    exact = torchkn.quantize(whole, 8)
    torchkn.quantize(whole, 8, fingerprint=bits).save(tmp_path / "m")
    lm = torchkn.load(tmp_path / "m", verify=True)
    assert (tmp_path / "m").stat().st_size < len(saved(exact, tmp_path / "exact"))
    rate = core_of(lm).checkpoint.about["false_matches"]
    assert 2.0 ** -(bits + 1.1) < rate <= 2.0**-bits
    found, expected = lm.score_tokens(TEST), exact.score_tokens(TEST)
    assert (found.logprob != expected.logprob).float().mean() < 6 * rate
    assert 0 < (found.order > expected.order).float().mean() < 2 * rate
    for kernel in ("numba", "torch"):
        monkeypatch.setenv("TORCHKN_KERNEL", kernel)
        assert_close(lm.score_tokens(TEST).logprob, found.logprob)
        rows, ids = walk(lm, TEST[:99])
        assert_close(rows.gather(1, ids[:, None])[:, 0], found.logprob[: len(ids)])
    for refused in (
        lambda: lm.ngrams(2),
        lambda: lm.save(tmp_path / "m.arpa"),
        lambda: torchkn.prune(lm, ngrams=999),
    ):
        with pytest.raises(TorchknError, match="only fingerprints"):
            refused()


@pytest.mark.parametrize("words", [1000, 1024])
def test_stored_ngrams_collide_as_often_as_info_says(cli, tmp_path, words):
    source = torchkn.train(make_text(1, 9000, 20_000), 3, vocab_size=words - 3)
    exact, lm = torchkn.quantize(source, 16), torchkn.quantize(source, 16, fingerprint=4)
    lm.save(tmp_path / "m")
    exact.save(tmp_path / "exact")
    stated, shares = json.loads(cli("info", tmp_path / "m", "--json").out)["collisions"], []
    for n in (2, 3):
        text = "\n".join(" ".join(ngram) for ngram, _, _ in exact.ngrams(n)).encode()
        found, expected = (
            cli("score", "-m", tmp_path / name, "--ngrams", stdin=text).out.splitlines()
            for name in ("m", "exact")
        )
        shares.append(np.mean([a != b for a, b in zip(found, expected, strict=True)]))
    assert 0.9 * stated <= max(shares) <= stated < 2**-4


@pytest.mark.parametrize(("bits", "error"), [(4, 0.2), (6, 0.08), (8, 0.02), (16, 1e-4)])
def test_quantised_contexts_sum_as_near_to_one_as_the_docs_say(whole, bits, error):
    for lm in (whole, torchkn.prune(whole, ngrams=8000)):
        errors = (walk(torchkn.quantize(lm, bits), TEST[:300])[0].double().exp().sum(1) - 1).abs()
        assert errors.max() < error and errors.mean() < error / 5


def test_a_size_that_the_codebooks_exceed_names_them(cli, tmp_path, whole):
    whole.save(tmp_path / "in")
    command = "prune", tmp_path / "in", tmp_path / "out", "--quantize", 16, "--size"
    cli(*command, 250_000, fails="at 16 bits the codebooks take")
    said = cli(*command, 1000, fails="unigrams alone take").err
    assert said == cli(*command[:3], "--size", 1000, fails="unigrams alone take").err


def test_an_exported_model_becomes_a_decoding_graph(tmp_path):
    pytest.importorskip("kaldilm")
    lm = torchkn.train(TEXT, 3, ngrams=3000, out=tmp_path / "few.arpa")
    symbols = ["<eps>", *lm.vocab, "#0"]
    write(tmp_path / "words.txt", [f"{word} {k}" for k, word in enumerate(symbols)])
    flags = "--read-symbol-table=words.txt", "--disambig-symbol=#0"
    made = python("-m", "kaldilm", *flags, "few.arpa", cwd=tmp_path)
    assert made.returncode == 0 and "skipp" not in made.stderr.lower(), made.stderr
    rows, arcs = [line.split() for line in made.stdout.splitlines() if line], {}
    for row in rows:  # an arc, or the cost of ending in a state
        word, after, cost = (
            (symbols[int(row[2])], row[1], row[4:]) if row[2:] else ("</s>", None, row[1:])
        )
        arcs[row[0], word] = after, float([*cost, 0][0])
    for line in TEXT[:50]:
        state, total = rows[0][0], 0.0
        for word in [*line.split(), "</s>"]:
            while (state, word) not in arcs:
                state, total = arcs[state, "#0"][0], total + arcs[state, "#0"][1]
            state, total = arcs[state, word][0], total + arcs[state, word][1]
        assert_close(-total, lm.score(line), 1e-3)


def test_the_sample_of_format_version_3_opens():
    expected = json.loads((ROOT / "tests/data/v3/scores.json").read_text("utf-8"))
    lm = torchkn.load(ROOT / "tests/data/v3/approximate.safetensors", verify=True)
    assert core_of(lm).checkpoint.kind == "approximate"
    assert_close(lm.score(list(expected)), list(expected.values()))
