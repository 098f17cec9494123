import itertools
import math
import random

import numpy as np
import pytest
import torch
from support import TEST, TRAIN, assert_close, assert_coherent, walk
from textbook import backoff_score

import torchkn
from torchkn.kernels import torch_kernel
from torchkn.tables.build import DuplicateKey, build_from_arrays
from torchkn.tables.probe import look_up, read_slots, write_backoffs


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize(
    ("count", "universe"), [(0, 10), (1, 1), (40, 41), (5000, 2**30), (5000, 2**45), (300, 2**60)]
)
def test_a_table_holds_exactly_its_keys(count, universe, width):
    rng = np.random.default_rng(count)
    keys, values = (
        rng.choice(universe, count, replace=False),
        rng.random((count, width), np.float32),
    )
    table, slots = build_from_arrays(keys, values, universe)
    others = np.setdiff1d(np.concatenate([rng.integers(universe, size=4000), keys ^ 1, [-1]]), keys)
    others = others[others < universe]
    asked, expected = (
        np.concatenate([keys, others]),
        np.concatenate([slots, np.full(len(others), -1)]),
    )
    found, stored = look_up(table, asked)
    assert (found == expected).all() and (stored[:count, :width] == values).all()
    found, first, _ = torch_kernel.look_up(table.map(torch.from_numpy), torch.from_numpy(asked))
    assert (found.numpy() == expected).all() and (first.numpy()[:count] == values[:, 0]).all()
    listed = read_slots(table, np.arange(table.layout.slots))[0]
    assert sorted(listed[listed >= 0]) == sorted(keys)
    if width == 2:
        write_backoffs(table, slots, -values[:, 0])
        assert (look_up(table, keys)[1] == values[:, :1] * [1, -1]).all()


@pytest.mark.parametrize("bits", [4, 7, 8, 16])
def test_packed_keys_of_every_width_are_found(bits):
    rng, shapes = np.random.default_rng(bits), set()
    for power in range(13, 60, 2):
        for width in (1, 2):
            keys = rng.choice(2**power, 5000, replace=False)
            codes = rng.integers(2**bits, size=(2500, width), dtype=np.uint32)
            books = np.tile(np.arange(2**bits, dtype=np.float32), width)
            table, slots = build_from_arrays(keys[:2500], codes, 2**power, 90, books)
            found, stored = look_up(table, keys)
            assert (found[:2500] == slots).all() and (stored[:2500, :width] == codes).all()
            assert (found[2500:] == -1).all() and not stored[2500:].any()
            shapes.add(table.layout.lanes <= 16 and table.layout.key_bits <= 32)
    assert shapes == {True, False}  # both the vector search and the binary one


def test_a_repeated_key_is_found():
    with pytest.raises(DuplicateKey) as raised:
        build_from_arrays(np.array([5, 9, 7, 9]), np.zeros((4, 1), np.float32), 10)
    assert (raised.value.key, raised.value.row) == (9, 3)


def listing(lm):
    return {words: (p, b) for n in range(1, lm.order + 1) for words, p, b in lm.ngrams(n)}


@pytest.mark.parametrize("bits", [4, 5, 6, 7, 8, 16])
def test_quantised_values_are_scored_directly(model, bits, kernel, tmp_path):
    torchkn.quantize(model, bits).save(tmp_path / "small")
    small = torchkn.load(tmp_path / "small")
    exact, found, ngrams = model.score_tokens(TEST), small.score_tokens(TEST), listing(small)
    assert ngrams.keys() == listing(model).keys() and found.order.equal(exact.order)
    assert len({p for words, (p, _) in ngrams.items() if len(words) == 3}) <= 2**bits
    assert (found.logprob - exact.logprob).abs().mean() <= (0 if bits == 16 else 2.5 / 2**bits)
    known = [
        ["<s>", *(small.vocab[small.vocab.index(w)] for w in line.split()), "</s>"] for line in TEST
    ]
    by_rule = [
        backoff_score(ngrams, tuple(words[max(at - 3, 0) : at]), words[at])
        for words in known
        for at in range(1, len(words))
    ]
    assert_close(found.logprob, by_rule)
    rows, ids = walk(small, TEST)
    assert_close(rows.gather(1, ids[:, None]).squeeze(1), by_rule)


def test_entropy_pruning_drops_what_the_definition_drops():
    lm = torchkn.train(TRAIN, 2)
    ngrams, words, threshold = listing(lm), [w for w in lm.vocab if w != "<s>"], 1e-4
    kept = listing(torchkn.prune(lm, threshold))
    for (context, word), _, _ in lm.ngrams(2):
        p = {w: math.exp(backoff_score(ngrams, (context,), w)) for w in words}
        rest = [w for w in words if w == word or (context, w) not in ngrams]
        weight = sum(p[w] for w in rest) / sum(math.exp(ngrams[(w,)][0]) for w in rest)
        entropy = sum(p[w] * (math.log(p[w] / weight) - ngrams[(w,)][0]) for w in rest)
        rise = math.expm1(entropy * math.exp(ngrams[("</s>" if context == "<s>" else context,)][0]))
        assert ((context, word) in kept) == (rise >= threshold) or math.isclose(
            rise, threshold, rel_tol=0.01
        )
    assert len(words) + 20 < len(kept) < len(ngrams) - 20


@pytest.mark.parametrize(
    "options", [{}, {"smoothing": "katz"}, {"smoothing": "witten-bell", "prune": [0, 0, 1]}]
)
@pytest.mark.parametrize("entropy", [0, 1e-4, 1e-3, 1])
def test_pruned_models_sum_to_one(options, entropy):
    pruned = torchkn.prune(torchkn.train(TRAIN, 4, **options), entropy)
    assert_coherent(pruned, tolerance=2e-4)
    assert all(
        words[:-1] in listing(pruned) for words, _, _ in itertools.islice(pruned.ngrams(4), 30)
    )
    assert_coherent(torchkn.prune(pruned, 2 * entropy), tolerance=2e-4)


def test_pruning_to_a_target(model, tmp_path):
    assert 850 < len(listing(torchkn.prune(model, ngrams=900))) <= 900
    torchkn.prune(model, size="30K").save(tmp_path / "small")
    assert 22 << 10 < (tmp_path / "small").stat().st_size <= 30 << 10
    for options, cause in [
        ({"size": 100}, "alone take"),
        ({"ngrams": 5}, "unigrams"),
        ({}, "give one of"),
    ]:
        with pytest.raises(torchkn.TorchknError, match=cause):
            torchkn.prune(model, **options)


@pytest.mark.parametrize("seed", range(10))
def test_any_set_of_ngrams_follows_the_backoff_rule(seed, tmp_path, kernel):
    """Most of these lack a prefix or a suffix."""
    rng, words, order = random.Random(seed), ["<unk>", "</s>", "a", "b", "c"], 3 + seed % 3
    grams = {(w,) for w in [*words, "<s>"]}
    grams |= {
        (rng.choice(["<s>", *words[2:]]), *rng.choices(words[1:], k=n))
        for n in range(1, order)
        for _ in range(3 * n * n)
    }
    ngrams = {
        g: (-rng.randint(200, 500) / 100, rng.choice([0, -0.25, 0.5]) * (len(g) < order))
        for g in sorted(grams)
    }
    sections = [
        [f"{p} {' '.join(g)} {b}\n" for g, (p, b) in ngrams.items() if len(g) == n]
        for n in range(1, order + 1)
    ]
    text = "\\data\\\n" + "".join(f"ngram {n}={len(rows)}\n" for n, rows in enumerate(sections, 1))
    text += (
        "".join(f"\\{n}-grams:\n{''.join(rows)}" for n, rows in enumerate(sections, 1))
        + "\\end\\\n"
    )
    (tmp_path / "in.arpa").write_text(text)
    torchkn.load(tmp_path / "in.arpa").save(tmp_path / "out.arpa")
    asked = list(itertools.product(["<s>", *words[2:]], *[words[1:]] * (order - 1)))
    for name in ("in.arpa", "out.arpa"):
        lm = torchkn.load(tmp_path / name)
        found = lm.score_ngrams(torch.tensor([[lm.vocab.index(w) for w in gram] for gram in asked]))
        assert_close(
            found / math.log(10), [backoff_score(ngrams, gram[:-1], gram[-1]) for gram in asked]
        )
        assert all(gram[:-1] in listing(lm) for gram, _, _ in lm.ngrams(order - 1))
