"""Choosing documents by a sample or by two models, budgets, explanations and completion."""

import json
import math
import re
from collections import Counter
from html.parser import HTMLParser

import numpy as np
import pytest
from support import TEST, TRAIN, assert_close, make_text, write

import torchkn
from torchkn import TorchknError, TorchknWarning
from torchkn.tasks.page import figure

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")


def other_kind(lines):
    """The same words, with other frequencies."""
    return [re.sub(r"\d+", lambda k: str((int(k[0]) * 7 + 3) % 60), line) for line in lines]


def documents(lines):
    return ["\n".join(lines[at : at + 4]) for at in range(0, len(lines), 4)]


WANTED, POOL = documents(make_text(8, 80)), documents(other_kind(make_text(9, 720)))
POOL = [*POOL[:90], *WANTED, "", *POOL[90:]]


@pytest.fixture
def shards(tmp_path):
    (folder := tmp_path / "pool").mkdir()
    for name, own in (("a", POOL[:100]), ("b", POOL[100:])):
        write(folder / f"{name}.jsonl", [json.dumps({"meta": {"body": text}}) for text in own])
    write(tmp_path / "sample.txt", TRAIN)
    return folder, "--text-field", "meta.body"


def kept(folder):
    rows = [
        json.loads(x)
        for path in sorted(folder.glob("*.jsonl"))
        for x in path.read_text().splitlines()
    ]
    return [row["meta"]["body"] for row in rows], [row["perplexity"] or math.nan for row in rows]


def test_likeness_is_the_ratio_of_counts():
    def features(text):
        lines = [re.findall(r"[\w']+|\S", line.lower()) for line in text.split("\n")]
        pairs = [pair for w in lines if w for pair in zip(["", *w], [*w, ""], strict=True)]
        return Counter([word for line in lines for word in line] + pairs), sum(map(len, lines))

    pool = [*WANTED[:3], *POOL[:3], "W0, w1's\n\n(W2)", " ".join(TEST)]
    (t, size), (e, total), expected = features("\n".join(TRAIN)), features("\n".join(pool)), []
    for own, words in map(features, pool):
        gains = (
            math.log((t[f] + 0.3) / ((e[f] - c) * size / total + 0.3)) / (1 + (type(f) is tuple))
            for f, c in own.items()
        )
        expected.append(-sum(gains) / math.sqrt(words * max(words, 100)))
    np.testing.assert_allclose(np.log(torchkn.document_likeness(TRAIN, pool)), expected, atol=0.05)


def test_like_finds_the_hidden_documents_and_can_be_saved(cli, shards, tmp_path):
    like, out = ("--like", tmp_path / "sample.txt"), tmp_path / "out"
    cli("filter", *shards, *like, "--out", out, "--save-like", saved := tmp_path / "saved")
    np.testing.assert_allclose(kept(out)[1], torchkn.document_likeness(TRAIN, POOL), rtol=1e-6)
    np.testing.assert_allclose(
        kept(out)[1][:9], torchkn.document_likeness(saved, POOL[:9]), rtol=1e-6
    )
    assert "2 of 2 shards were already done" in cli("filter", *shards, *like, "--out", out).out
    cli("filter", *shards, *like, "--out", out, "--percentile", 0, 10)
    assert len(set(kept(out)[0]) & set(WANTED)) >= 19
    piped = cli("filter", *shards, "--like", saved, "--out", "-", "--keep-documents", 20).out
    assert [json.loads(line)["meta"]["body"] for line in piped.splitlines()] == kept(out)[0]


@pytest.mark.slow
def test_like_on_a_cluster(cli, shards, tmp_path):
    pytest.importorskip("distributed")
    cli(
        "filter",
        *shards,
        "--like",
        tmp_path / "sample.txt",
        "--out",
        tmp_path / "out",
        "--workers",
        2,
    )
    np.testing.assert_allclose(
        kept(tmp_path / "out")[1], torchkn.document_likeness(TRAIN, POOL), rtol=1e-6
    )


def test_a_poor_sample_is_named(cli, shards, tmp_path, model_path):
    out = "--out", tmp_path / "out"
    cli("filter", *shards, *out, "--like", write(tmp_path / "empty", []), fails="has 0 words")
    cli("filter", *shards, *out, "--like", model_path, fails="a model goes with -m")
    cli("filter", *shards, *out, fails="give a model with -m, or a sample")
    with pytest.warns(TorchknWarning, match="only"):
        torchkn.document_likeness(TRAIN[:9], POOL)
    with pytest.warns(TorchknWarning, match="same language"):
        torchkn.document_likeness([line.replace("w", "\u0448") for line in TRAIN], POOL)
    assert "warning" not in cli("filter", *shards, *out, "--like", tmp_path / "sample.txt").err


@pytest.mark.parametrize("budget", [1, 777, 10**6])
def test_a_budget_of_words_is_filled_with_the_best(cli, shards, tmp_path, model_path, budget):
    cli("filter", *shards, "-m", model_path, "--out", tmp_path / "out", "--keep-words", budget)
    ranked = [POOL[k] for k in np.argsort(torchkn.document_perplexities(model_path, POOL))[:-1]]
    fit = np.cumsum([len(text.split()) for text in ranked]) <= budget
    assert sorted(kept(tmp_path / "out")[0]) == sorted(ranked[: fit.sum()])


def test_against_gives_the_ratio_and_no_gain_from_unknown_words(cli, shards, tmp_path, model_path):
    many = [f"rare{k}" for k in range(5000)]
    torchkn.train([*other_kind(TRAIN) * 20, *many], 3).save(
        bad := tmp_path / "bad.bin", format="probing"
    )
    cli("filter", *shards, "-m", model_path, "--against", bad, "--out", tmp_path / "out")
    found = torchkn.document_perplexities(model_path, POOL, against=bad)
    np.testing.assert_allclose(kept(tmp_path / "out")[1], found, rtol=1e-6)
    assert len({POOL[k] for k in np.argsort(found)[:20]} & set(WANTED)) >= 19
    texts = [TRAIN[0], "ceci est en fran\u00e7ais tout simplement"]
    good, other = (torchkn.document_perplexities(each, texts) for each in (model_path, bad))
    known, foreign = torchkn.document_perplexities(model_path, texts, against=bad)
    assert known == pytest.approx(good[0] / other[0], rel=1e-4)
    assert good[1] / other[1] < 0.2 and foreign > 0.8
    with pytest.warns(TorchknWarning, match="different tokens"):
        torchkn.document_perplexities(
            model_path, texts, against=torchkn.train(TRAIN, 2, strip_punctuation=True)
        )


@pytest.mark.parametrize("recipe", [[], ["--recipe", "ccnet"]])
def test_score_and_perplexity_read_records_as_filter_does(cli, tmp_path, model_path, recipe):
    texts = [*WANTED[:3], "w0\n\n \nW1 w2\n"]
    path = write(tmp_path / "a.jsonl", [json.dumps({"text": text}) for text in texts])
    rows = np.loadtxt(cli("score", "-m", model_path, path, *recipe).out.splitlines())
    expected = torchkn.document_perplexities(
        model_path, texts, recipe=recipe[1] if recipe else None
    )
    np.testing.assert_allclose(
        10 ** (-rows[:, 0] / rows[:, 1]), expected, 1e-5, 0.051 * bool(recipe)
    )
    whole = json.loads(cli("perplexity", "-m", model_path, path, "--json", *recipe).out)
    assert whole["perplexity"] == pytest.approx(10 ** (-rows[:, 0].sum() / rows[:, 1].sum()), 1e-5)


@pytest.mark.parametrize(
    ("options", "text", "expected"),
    [
        ({}, " a  Cafe\u0301, a\u00a0b", ["a", "Cafe\u0301,", "a\u00a0b"]),
        (
            {"lowercase": True, "strip_punctuation": True},
            "\u201cIsn\u2019t it\u2014İt?\u201d 3.14",
            ["Isn\u2019t", "it", "İt", "3.14"],
        ),
        ({}, "<s> a b </s>", ["a", "b"]),
        ({"characters": True}, "你用GPU吗", ["你", "用", "GPU", "吗"]),
        ({"recipe": "ccnet"}, "Él 1984 x", ["Él", "1984", "x"]),
    ],
)
def test_spans_are_in_the_text_as_written(options, text, expected):
    found = torchkn.train(TRAIN, 2, **options).score_tokens(["w0", text], spans=True)
    assert found.text == ["w0", "", *expected, ""]
    assert [text[a:b] for a, b in found.spans[2:-1].tolist()] == expected


def test_spans_of_a_tokenizers_pieces(tmp_path):
    trainer = pytest.importorskip("sentencepiece").SentencePieceTrainer
    trainer.train(
        sentence_iterator=iter(TRAIN), model_prefix=tmp_path / "p", vocab_size=25, minloglevel=2
    )
    lm, text = torchkn.train(TRAIN, 2, tokenizer=tmp_path / "p.model"), "w12 w3 zzz w45"
    found = lm.score_tokens(text, spans=True)
    assert "".join(found.text) == text.replace(" ", "") and len(found.text) == len(found.logprob)
    assert [t for t, oov in zip(found.text, found.oov, strict=True) if oov] == ["zzz"]


def test_a_character_belongs_to_the_token_with_its_last_byte(tmp_path):
    tokenizer = pytest.importorskip("tokenizers").ByteLevelBPETokenizer()
    tokenizer.train_from_iterator(TRAIN, 256, show_progress=False)
    tokenizer.save(str(path := tmp_path / "tokenizer.json"))
    found = torchkn.train(TRAIN, 2, tokenizer=path).score_tokens("да 我😀w", spans=True)
    assert "|".join(found.text) == "|д||а||||我||||😀|w|"


def test_a_pages_figures_have_no_exponent():
    assert list(map(figure, (0.123456, 79146.2, 189980.4))) == ["0.12346", "79146", "189,980"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.words = Counter(), "", []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.words += [dict(attributes)] * (tag == "span")

    def handle_data(self, data):
        self.text += data


def test_the_page_shows_each_words_score_and_keeps_text_as_text(cli, tmp_path, model, model_path):
    line = 'w0 w1 <script>alert("x")</script> &amp; w2'
    cli(
        "score",
        "-m",
        model_path,
        write(tmp_path / "<b>.txt", [line]),
        "--html",
        tmp_path / "p.html",
    )
    page, tokens = Page(tmp_path / "p.html"), model.score_tokens(line)
    assert line in page.text and not page.tags["script"] and not page.tags["b"]
    assert [int(each["data-n"]) for each in page.words] == tokens.order.tolist()
    assert ["oov" in each["class"] for each in page.words] == tokens.oov.tolist()
    assert_close(
        [float(w["title"].split(",")[0]) for w in page.words], tokens.logprob / -math.log(10), 0.006
    )


def test_a_filters_page_has_both_sides_of_the_threshold(cli, shards, tmp_path, model_path):
    scorers = (
        ["-m", model_path],
        ["--like", tmp_path / "sample.txt"],
        ["-m", model_path, "--against", model_path],
    )
    for k, scorer in enumerate(scorers):
        flags = (
            "--out",
            tmp_path / f"{k}",
            "--html",
            tmp_path / "p.html",
            *["--keep-documents", 30] * (k < 2),
        )
        cli("filter", *shards, *scorer, *flags)
        page, (texts, scores) = Page(tmp_path / "p.html"), kept(tmp_path / f"{k}")
        assert page.tags["rect"] == 60 and page.text.count(", kept") == 4
        if k < 2:
            assert page.text.count(", dropped") == 4 and texts[np.argmax(scores)] in page.text


def test_completion_is_the_best_of_the_words_with_that_start(cli, model, model_path):
    for text, context, start in (
        ("w0 w1", "w0", "w1"),
        ("w3 ", "w3", ""),
        ("", "", ""),
        ("w0 x", "w0", "x"),
    ):
        words = [word for word in list(model.vocab)[3:] if word.startswith(start)]
        scores = model.score_ngrams([f"<s> {context} {word}" for word in words]).tolist()
        found = model.complete([text, "w"], 4)[0]
        assert_close([score for _, score in found], sorted(scores, reverse=True)[:4])
        assert_close(
            [score for _, score in found], [scores[words.index(word)] for word, _ in found]
        )
    listed = cli("next", "-m", model_path, "w0 w1", "--complete", "-k", 3).out.split()[1::2]
    assert listed == [word for word, _ in model.complete("w0 w1", 3)[0]]
    lowered = torchkn.train(["he won't go"], 2, lowercase=True, strip_punctuation=True)
    assert [word for word, _ in lowered.complete("He, WON'")[0]] == ["won't"]
    with pytest.raises(TorchknError, match="over words"):
        torchkn.train([[1]], 2, vocab_size=3).complete("1")


def test_json_lines_that_are_read_as_plain_text_say_so(cli, tmp_path, model_path):
    path = write(tmp_path / "a.jsonl", ["# a remark", json.dumps({"text": "w0"})])
    assert "read as plain text" in cli("score", "-m", model_path, path).err
