import csv
import json
from collections import Counter
from itertools import accumulate

import pytest
from support import TEST, TRAIN, VALID, write
from textbook import count

import torchkn


@pytest.fixture
def files(tmp_path):
    return [write(tmp_path / "train", TRAIN), "--test", write(tmp_path / "test", TEST)]


def test_every_row_equals_the_model_that_train_gives(cli, files, tmp_path):
    flags = [
        "--orders",
        1,
        3,
        "inf",
        "--discounts",
        3,
        5,
        "--sizes",
        0.5,
        1,
        "--smoothing",
        "all",
        "glm-uniform",
    ]
    results = json.loads(cli("compare", *files, *flags, "--json").out)["results"]
    assert len(results) == 2 * (2 * 14 + 2 + 1)
    sizes = list(accumulate(len(line.split()) + 1 for line in TRAIN))
    for row in results:
        text, name = TRAIN[: sizes.index(row["training_tokens"]) + 1], row["smoothing"]
        options = (
            {"smoothing": "glm", "skip_weights": "uniform"}
            if "glm" in name
            else {"smoothing": name.removesuffix("-backoff"), "backoff": name.endswith("-backoff")}
        )
        lm = torchkn.train(text, row["order"], discounts=row["discounts"], **options)
        expected, tokens = lm.perplexity(TEST), lm.score_tokens(TEST)
        assert [row[key] for key in ("perplexity", "perplexity_no_oov", "ppl1")] == pytest.approx(
            [expected.perplexity, expected.perplexity_no_oov, expected.ppl1], rel=1e-5
        )
        assert row["matched_length"] == pytest.approx(float(tokens.order.float().mean()))
        types = set(" ".join(TEST).split())
        assert row["oov_types"] == pytest.approx(
            100 * sum(word not in lm.vocab for word in types) / len(types)
        )


def test_seen_shares_tuning_and_church_gale(cli, files, tmp_path):
    found = json.loads(
        cli(
            "compare",
            *files,
            "--smoothing",
            "additive",
            "--valid",
            write(tmp_path / "v", VALID),
            "--json",
        ).out
    )
    (row,), seen = found["results"], count(TRAIN, 3)
    assert row["perplexity"] == pytest.approx(
        torchkn.train(TRAIN, 3, smoothing="additive", valid=VALID).perplexity(TEST).perplexity,
        rel=1e-4,
    )
    lines = [["<s>", *line.split(), "</s>"] for line in TEST]
    grams = [
        tuple(words[max(end - 3, 0) : end]) for words in lines for end in range(2, len(words) + 1)
    ]
    assert row["seen"] == pytest.approx(
        100 * sum(gram in seen[len(gram)] for gram in grams) / len(grams)
    )
    one, other = count(TRAIN[::2], 2)[2], count(TRAIN[1::2], 2)[2]
    held = (
        sum(other[gram] for gram, c in one.items() if c == 2)
        / Counter(one.values())[2]
        * one.total()
        / other.total()
    )
    assert found["church_gale"][1] == {
        "count": 2,
        "bigrams": Counter(one.values())[2],
        "held_out_count": pytest.approx(held),
    }


def test_the_report_and_the_table_keep_names_as_text(cli, files, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    write(tmp_path / (name := "=1+$x^$ & 'y'"), VALID)
    flags = ["--smoothing", "mkn", "katz", "-o", 2, 3, "--discounts", 3, 4, "--sizes", 0.5, 1]
    done = cli("compare", *files, name, *flags, "--out", "all.csv", "--report", "report.html")
    with open("all.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(done.out.splitlines()) - 1 == 24 and rows[-1]["test"] == f"'{name}"
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<svg") == 8 and name not in page and "=1+$x^$ &amp; " in page
    assert "<script" not in page and 'href="http' not in page and "src=" not in page
    cli("compare", *files, "--smoothing", "stupid", fails="is not one of")
    cli("compare", *files, "--out", "all.xlsx", fails=".csv or .json")
