"""Counting, and training from counts or from weighted text."""

import gzip
import json
import math
import random
from collections import Counter, defaultdict

import pytest
import textbook
from support import ROOT, TEST, TRAIN, VALID, assert_close, assert_coherent, make_text, saved, write

import torchkn
from torchkn import TorchknError, TorchknWarning
from torchkn.estimate.smoothing.recipe import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")


def read_counts(text):
    return {tuple(words.split()): int(c) for words, c in (x.split("\t") for x in text.splitlines())}


def all_counts(sentences, order):
    return sum(textbook.count(sentences, order), Counter({("<s>",): len(sentences)}))


def count_file(path, counts):
    return write(path, [f"{' '.join(words)}\t{c}" for words, c in counts.items()])


def assert_same_model(found, expected, tolerance=2e-5):
    assert set(found.vocab) == set(expected.vocab)
    assert_close(found.score_tokens(TEST).logprob, expected.score_tokens(TEST).logprob, tolerance)


@pytest.mark.parametrize("order", [1, 3])
def test_counts_are_the_textbooks(cli, tmp_path, order):
    text, expected = write(tmp_path / "text", TRAIN), all_counts(TRAIN, order)
    assert read_counts(cli("count", text, "-o", order).out) == expected
    cli("count", text, "-o", order, "--out", tmp_path / "counts.gz")
    assert read_counts(gzip.decompress((tmp_path / "counts.gz").read_bytes()).decode()) == expected
    vocab, ngrams, counts = torchkn.count(TRAIN, order)
    rows = [row for ids, c in zip(ngrams, counts, strict=True) for row in zip(ids, c, strict=True)]
    assert {tuple(vocab[k] for k in ids.tolist()): int(c) for ids, c in rows} == expected


def test_top_gives_the_commonest_of_each_order(cli, tmp_path, small_blocks):
    small_blocks()
    found = read_counts(cli("count", write(tmp_path / "text", TRAIN), "-o", 3, "--top", 4).out)
    expected = all_counts(TRAIN, 3)
    assert found.items() <= expected.items()
    for n in (1, 2, 3):
        own, every = ([c for g, c in each.items() if len(g) == n] for each in (found, expected))
        assert own == sorted(every, reverse=True)[:4]


@pytest.mark.parametrize("smoothing", METHODS)
def test_counting_then_training_gives_the_same_file(cli, tmp_path, smoothing):
    cli("count", write(tmp_path / "text", TRAIN), "-o", 4, "--out", counts := tmp_path / "counts")
    for order in (3, 4):
        direct = torchkn.train(TRAIN, order, smoothing=smoothing)
        found = torchkn.train(order=order, counts=counts, smoothing=smoothing)
        assert saved(found, tmp_path / "a") == saved(direct, tmp_path / "b")


def test_shuffled_files_are_summed_with_text(tmp_path, small_blocks):
    paths = []
    for k, part in enumerate((TRAIN[:100], TRAIN[100:250])):
        rows = list(all_counts(part, 3).items())
        random.Random(k).shuffle(rows)
        paths.append(count_file(tmp_path / f"{k}", dict(rows)))
    expected = torchkn.train(TRAIN, 3, prune=[0, 0, 1])
    small_blocks()
    assert_same_model(torchkn.train(TRAIN[250:], 3, counts=paths, prune=[0, 0, 1]), expected)


def test_kenlms_padded_counts_of_the_top_order_are_enough(tmp_path):
    padded = [["<s>", "<s>", *line.split(), "</s>"] for line in TRAIN]
    counts = Counter(tuple(w[k : k + 3]) for w in padded for k in range(len(w) - 2))
    found = torchkn.train(order=3, counts=count_file(tmp_path / "counts", counts))
    assert_same_model(found, torchkn.train(TRAIN, 3))


def test_counts_above_32_bits(tmp_path):
    path = count_file(tmp_path / "c", {g: c << 36 for g, c in all_counts(TRAIN, 3).items()})
    found = torchkn.train(order=3, counts=path, smoothing="stupid")
    assert_close(found.score(TRAIN), torchkn.train(TRAIN, 3, smoothing="stupid").score(TRAIN))
    assert torchkn.count(order=1, counts=path).counts[0].max() >= len(TRAIN) << 36


def test_web_1t_folders_give_a_sound_model_and_say_how(tmp_path):
    counts = {g: c for g, c in all_counts(TRAIN, 4).items() if c >= 3 or len(g) == 1}
    for n in range(1, 5):
        (folder := tmp_path / f"data/{n}gms").mkdir(parents=True)
        text = "".join(f"{' '.join(g)}\t{c}\n" for g, c in sorted(counts.items()) if len(g) == n)
        packed = gzip.compress(text.replace("s>", "S>").encode())
        for name in ("vocab.gz", "vocab_cs.gz") if n == 1 else (f"{n}gm-0000.gz",):
            (folder / name).write_bytes(packed)
        write(folder / ("total" if n == 1 else f"{n}gm.idx"), ["12345"])
    with pytest.warns(TorchknWarning, match="cut-offs.*absolute discounting by 0.75"):
        lm = torchkn.train(order=3, counts=tmp_path / "data")
    assert_coherent(lm)
    assert lm.perplexity(VALID).perplexity < torchkn.train(TRAIN, 1).perplexity(VALID).perplexity
    trigrams = [g for g in counts if len(g) == 3]
    expected = [math.log((counts[g] - 0.75) / counts[g[:-1]]) for g in trigrams]
    assert_close(lm.score_ngrams(trigrams), expected)
    stupid = torchkn.train(order=3, counts=tmp_path / "data", smoothing="stupid")
    assert_close(
        stupid.score_ngrams(trigrams), [math.log(counts[g] / counts[g[:-1]]) for g in trigrams]
    )
    for smoothing in ("witten-bell", "jelinek-mercer", "additive", "natural"):
        assert_coherent(torchkn.train(order=3, counts=tmp_path / "data", smoothing=smoothing))
    assert_coherent(torchkn.train(order=3, counts=tmp_path / "data", valid=VALID))
    assert_coherent(torchkn.train(order=3, counts=tmp_path / "data", ngrams=100))


@pytest.mark.parametrize(
    "lines",
    [
        [
            "a b\t1999\t3\t1",
            "a b\t2000\t4\t2",
            "a_NOUN b\t2000\t4\t2",
            "_NOUN_ b\t2000\t9\t2",
            "b 7\t2001\t5\t1",
        ],
        ["a b\t1999,3,1\t2000,4,2", "a b_VERB\t2000,4,2", "b 7\t2001,5,1"],
    ],
)
def test_google_books_years_are_summed_without_tags(cli, tmp_path, lines):
    found = read_counts(cli("count", "--counts", write(tmp_path / "2gram", lines), "-o", 2).out)
    assert {g: c for g, c in found.items() if len(g) == 2} == {("a", "b"): 7, ("b", "7"): 5}
    said = cli("train", "--counts", tmp_path / "2gram", "--out", tmp_path / "m.arpa").err
    assert "no sentence markers" in said and "end at 2-grams" in said


@pytest.mark.parametrize("line", ["a b\t-3", "a b\t2.5", "a b", "7", "a b\tnan", "a b\t1e30"])
def test_a_bad_count_names_its_line(cli, tmp_path, line):
    path = write(tmp_path / "counts", ["a\t3", "", line])
    cli("train", "--counts", path, "--out", tmp_path / "m.arpa", fails=f"{path}:3: ")


@pytest.mark.parametrize("weight", ["-1", "x", "nan", "inf", "1,5"])
def test_a_bad_weight_names_its_line(cli, tmp_path, weight):
    path = write(tmp_path / "text", ["2 a b", f"{weight} b a"])
    cli("train", path, "--weighted", "--out", tmp_path / "m.arpa", fails=f"{path}:2: the weight")
    path = write(tmp_path / "a.jsonl", [json.dumps({"text": "a", "n": n}) for n in (1, weight)])
    cli("train", path, "--weight-field", "n", "--out", "-", fails=f"{path}:2: the weight")


@pytest.mark.parametrize("smoothing", METHODS)
def test_whole_weights_are_repeated_lines(tmp_path, smoothing):
    weights = random.Random(0).choices([0, 1, 1, 1, 2, 5], k=len(TRAIN))
    pairs = list(zip(weights, TRAIN, strict=True))
    repeated = torchkn.train([x for n, x in pairs for _ in range(n)], 3, smoothing=smoothing)
    found = torchkn.train([f"{n}\t{x}" for n, x in pairs], 3, smoothing=smoothing, weighted=True)
    assert saved(found, tmp_path / "a") == saved(repeated, tmp_path / "b")


def test_folders_and_nested_fields(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    records = [{"meta": {"body": x, "n": 1 + k % 2}} for k, x in enumerate(TRAIN)]
    (tmp_path / "b").mkdir()
    write(tmp_path / "a.jsonl", map(json.dumps, records[:100]))
    parquet.write_table(arrow.Table.from_pylist(records[100:]), tmp_path / "b/c.parquet")
    found = torchkn.train(tmp_path, 3, text_field="meta.body", weight_field="meta.n")
    assert_same_model(found, torchkn.train(TRAIN + TRAIN[1::2], 3))


def zhang_chiang(pairs, order):
    """p(context, word), from the paper's equations, with every count's whole distribution."""
    events = [defaultdict(list) for _ in range(order + 1)]
    for weight, line in pairs:
        chances = [1.0] * int(weight) + [weight % 1]
        for n, counts in enumerate(textbook.count([line], order)):
            for gram, c in counts.items():
                events[n][gram] += chances * c
    for n in range(order - 1, 0, -1):
        before = defaultdict(list)
        for gram, chances in events[n + 1].items():
            before[gram[1:]].append(1 - math.prod(1 - p for p in chances))
        events[n] = events[n] | before

    def distribution(chances):
        p = [1.0, 0, 0, 0, 0]
        for q in chances:
            p = [p[c] * (1 - q) + (c and p[c - 1] * q) for c in range(5)]
        return p

    after = defaultdict(dict)
    for own in events[1:]:
        spread = {gram: distribution(chances) for gram, chances in own.items()}
        n = [sum(p[c] for p in spread.values()) for c in range(5)]
        d = [c - (c + 1) * n[1] / (n[1] + 2 * n[2]) * n[c + 1] / n[c] for c in (1, 2, 3)]
        d = d if all(0 <= x <= c for c, x in enumerate(d, 1)) else [0.5, 1, 1.5]
        for gram, p in spread.items():
            lost = p[1] * d[0] + p[2] * d[1] + (1 - sum(p[:3])) * d[2]
            after[gram[:-1]][gram[-1]] = sum(own[gram]), lost

    def probability(context, word):
        lower = probability(context[1:], word) if context else 1 / (len(after[()]) + 1)
        if not (seen := after.get(context)):
            return lower
        total, freed = map(sum, zip(*seen.values(), strict=True))
        count, lost = seen.get(word, (0, 0))
        return (count - lost + freed * lower) / total

    return probability


def test_fractional_weights_follow_zhang_and_chiang(tmp_path, small_blocks):
    draw = random.Random(1)
    pairs = [(draw.choice([0.1, 0.5, 0.93, 1, 2.25, 7.5]), x) for x in make_text(5, 400, 300)]
    lines, reference = [f"{w} {x}" for w, x in pairs], zhang_chiang(pairs, 3)
    lm = torchkn.train(lines, 3, weighted=True)
    grams = [g for each in textbook.count(TEST + [x for _, x in pairs[:20]], 3)[2:] for g in each]
    assert_close(lm.score_ngrams(grams), [math.log(reference(g[:-1], g[-1])) for g in grams], 1e-4)
    assert_coherent(lm)
    for options in (
        {"valid": VALID},
        {"prune": [0, 1]},
        {"ngrams": 900},
        *({"smoothing": s} for s in METHODS),
    ):
        if options.get("smoothing") != "stupid":
            assert_coherent(torchkn.train(lines, 3, weighted=True, **options))
    small_blocks()
    assert saved(torchkn.train(lines, 3, weighted=True), tmp_path / "a") == saved(
        lm, tmp_path / "b"
    )


def test_a_tripled_text_is_pointed_to_mix():
    for lines, weighted in ((TRAIN * 3, False), ([f"3 {x}" for x in TRAIN], True)):
        with pytest.warns(TorchknWarning, match="torchkn mix"):
            torchkn.train(lines, 3, weighted=weighted)


OLD, NEW = make_text(7, 1500, 400), make_text(8, 200, 500)


@pytest.mark.parametrize("form", ["safetensors", "arpa", "probing", "trie"])
@pytest.mark.parametrize("order", [2, 4])
def test_an_update_is_training_on_both_texts(cli, tmp_path, form, order):
    torchkn.train(OLD, order).save(old := tmp_path / "old", format=form)
    assert read_counts(cli("count", "-m", old).out) == all_counts(OLD, order)
    cli(
        "train",
        write(tmp_path / "new", NEW),
        "--update",
        old,
        "--out",
        out := tmp_path / "a.safetensors",
    )
    both = torchkn.train(OLD + NEW, order)
    assert_same_model(torchkn.load(out), both)
    assert form != "safetensors" or out.read_bytes() == saved(both, tmp_path / "b")


@pytest.mark.parametrize(
    "options",
    [
        {"lowercase": True, "strip_punctuation": True},
        {"smoothing": "kn"},
        {"smoothing": "kn", "discount": 0.7},
        {"backoff": True},
        {"discounts": 5},
        {"vocab": [f"w{k}" for k in range(700)]},
    ],
)
def test_an_update_keeps_the_models_settings(tmp_path, small_blocks, options):
    new = [f"{x.upper()}!" for x in NEW] if "lowercase" in options else NEW
    old, both = (torchkn.train(text, 3, **options) for text in (OLD, OLD + new))
    small_blocks()
    assert saved(torchkn.train(new, update=old), tmp_path / "a") == saved(both, tmp_path / "b")


@pytest.mark.parametrize(
    "text", [["a"], ["a b c"] * 4, ["a b", "a b", "c d e", "a"], TRAIN[:9], TRAIN * 3]
)
def test_tiny_and_repeated_texts_come_back_exactly(cli, tmp_path, text):
    for name in ("m.safetensors", "m.arpa"):
        torchkn.train(text, 3, out=tmp_path / name)
        assert read_counts(cli("count", "-m", tmp_path / name).out) == all_counts(text, 3)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_counts_come_back_when_a_larger_one_has_the_smaller_share(cli, tmp_path, order):
    text = (ROOT / "examples/corpus.txt").read_text("utf-8").splitlines()
    for name in ("m.safetensors", "m.arpa"):
        torchkn.train(text, order, out=tmp_path / name)
        assert read_counts(cli("count", "-m", tmp_path / name).out) == all_counts(text, order)


@pytest.mark.parametrize(("size", "words", "order"), [(60, 25, 2), (30, 100, 3), (150, 400, 4)])
def test_small_texts_come_back_whatever_their_discounts(cli, tmp_path, size, words, order):
    """Among them, a count of 3 keeps less than a count of 2, or nothing."""
    for seed in range(5):
        text = make_text(seed, size, words)
        for name in ("m.safetensors", "m.arpa"):
            torchkn.train(text, order, out=tmp_path / name)
            assert read_counts(cli("count", "-m", tmp_path / name).out) == all_counts(text, order)


def test_an_update_says_what_it_cannot_keep(cli, tmp_path):
    with pytest.warns(TorchknWarning, match="give --valid"):
        torchkn.train(NEW, update=torchkn.train(OLD, 3, valid=VALID))
    torchkn.train(NEW, 3, min_count=2, out=(old := tmp_path / "old.safetensors"))
    assert "told apart" in cli("count", write(tmp_path / "new", TRAIN), "-m", old).err
    assert "told apart" not in cli("count", "-m", old).err


def test_a_model_without_tables_is_not_told_to_merge():
    with pytest.raises(TorchknError, match=r"0\.9 0\.1 --out"):
        torchkn.train(NEW, update=torchkn.train(TRAIN, math.inf))


def test_an_update_takes_weights_and_counts(tmp_path):
    old, counts = torchkn.train(OLD, 3), count_file(tmp_path / "c", all_counts(NEW, 3))
    assert_same_model(torchkn.train(update=old, counts=counts), torchkn.train(OLD + NEW, 3))
    lines = [f"1 {x}" for x in OLD] + [f"0.5 {x}" for x in NEW]
    found = torchkn.train(lines[len(OLD) :], update=old, weighted=True)
    assert_same_model(found, torchkn.train(lines, 3, weighted=True), 1e-4)
    with pytest.raises(TorchknError, match="order 3"):
        torchkn.train(NEW, 5, update=old)
    with pytest.raises(TorchknError, match="drop --lowercase"):
        torchkn.train(NEW, update=old, lowercase=True)


WITHOUT_COUNTS = {
    "pruned": lambda: torchkn.train(OLD, 3, prune=[0, 0, 1]),
    "entropy": lambda: torchkn.prune(torchkn.train(OLD, 3), 1e-5),
    "quantised": lambda: torchkn.quantize(torchkn.train(OLD, 3), 8),
    "witten-bell": lambda: torchkn.train(OLD, 3, smoothing="witten-bell"),
    "merged": lambda: torchkn.mix([torchkn.train(x, 3) for x in (OLD, NEW)], [1, 1], merge=True),
    "fractional": lambda: torchkn.train([f"0.7 {x}" for x in OLD], 3, weighted=True),
}


@pytest.mark.parametrize("suffix", ["safetensors", "arpa"])
@pytest.mark.parametrize("name", WITHOUT_COUNTS)
def test_a_model_without_its_counts_is_refused(cli, tmp_path, name, suffix):
    WITHOUT_COUNTS[name]().save(old := tmp_path / f"old.{suffix}")
    arguments = "train", write(tmp_path / "new", NEW), "--update", old, "--out", tmp_path / "x.arpa"
    assert "--merge" in cli(*arguments, fails=f"{old}: the model does not hold its counts").err
    assert not (tmp_path / "x.arpa").exists()


@pytest.mark.slow
def test_a_cluster_gives_the_same_file(tmp_path):
    pytest.importorskip("distributed")
    counts, lines = count_file(tmp_path / "c", all_counts(NEW, 3)), [f"0.5 {x}" for x in NEW]
    old = torchkn.train(make_text(3, 7000, 400), 3)
    for options in ({"counts": counts, "ngrams": 5000}, {"corpus": lines, "weighted": True}):
        here, there = (torchkn.train(update=old, workers=n, **options) for n in (None, 2))
        assert saved(here, tmp_path / "a") == saved(there, tmp_path / "b")
