"""Rescoring's columns, recombination and tuning, against slow textbook code."""

import itertools
import json
import math
import pickle
import random
from collections import Counter

import numpy as np
import pytest
from support import make_text, write

import torchkn
from torchkn import TorchknError, TorchknWarning, Weights, rescore

pytestmark = pytest.mark.filterwarnings("ignore:.*of the words are OOV")
PARTS = [("w9 w1 w8", -1.0), ("w0 w1 w8", -1.5), ("w9 w1 w0", -1.25)]  # "w0 w1 w0" is missing


def noisy(seed, count=300):
    """Lists whose first pass is the number of errors, and a little noise."""
    draw, references, lists = random.Random(seed), make_text(seed, count), []
    for line in references:
        own = {}
        for _ in range(6):
            words = [w if draw.random() > 0.3 else f"w{draw.randrange(60)}" for w in line.split()]
            errors = sum(a != b for a, b in zip(words, line.split(), strict=True))
            own[" ".join(words)] = draw.gauss(-errors, 0.3)
        lists.append(list(own.items()))
    return lists, references


def tuned(change, model=(), **options):
    (test, truth), (dev, dev_truth) = noisy(1), noisy(2)
    return rescore(
        change(test), model, reference=truth, tune=change(dev), tune_reference=dev_truth, **options
    )


def test_the_prior_and_the_recording_are_as_their_formulas_say(model):
    lists, _ = noisy(0, 12)
    lists[0].append(("Zork w1", -0.5))
    lists[3].append(("Zork", -0.1))
    recordings = {k: k % 3 if k < 11 else "alone" for k in range(12)}
    found = rescore(lists, model, Weights(prior=-0.3), recordings=recordings).columns
    for key, text, prior, recording in zip(
        *map(found.get, ("id", "text", "prior", "recording")), strict=True
    ):
        counts = Counter()
        for other, own in enumerate(lists):
            for words, score in (
                own if other != key and recordings[other] == recordings[key] else ()
            ):
                for word in words.split():
                    counts[word] += math.exp(score) / sum(math.exp(s) for _, s in own)
        alone = [(word, float(model.score(word, False, False))) for word in text.split()]
        assert prior == pytest.approx(sum(p for _, p in alone), abs=1e-4)
        shares = (counts[w] / (counts.total() or 1) / math.exp(max(p, -16)) for w, p in alone)
        assert recording == pytest.approx(sum(math.log1p(0.1 * s) for s in shares), abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_recombination_adds_the_cheapest_combinations(seed):
    draw, lists, wanted = random.Random(seed), [], []
    for _ in range(3):
        sites = [
            {f"a{k}": 0.0}
            | {
                text: -draw.random()
                for text in draw.sample(["", f"b{k}", f"c{k} d{k}"], draw.randint(1, 3))
            }
            for k in range(draw.randint(0, 5))
        ]
        every = {
            " ".join(" ".join(["go", *(f"{c} x{k} y{k}" for k, c in enumerate(row))]).split()): (
                sum(site[c] for site, c in zip(sites, row, strict=True)),
                sum(c != f"a{k}" for k, c in enumerate(row)),
            )
            for row in itertools.product(*sites)
        }
        lists.append([(text, score - 3) for text, (score, edits) in every.items() if edits < 2])
        new = sorted((score - 3, text) for text, (score, edits) in every.items() if edits > 1)
        wanted.append({text: pytest.approx(score, abs=1e-3) for score, text in new[-60:]})
    found = rescore(lists, neural=lambda texts: [0] * len(texts), recombine=True).columns
    rows = list(zip(*map(found.get, ("id", "text", "first_pass", "recombined")), strict=True))
    assert [{t: s for key, t, s, new in rows if new and key == k} for k in range(3)] == wanted


def test_recombination_takes_any_list(model):
    lists = {
        "zh": [("我爱北京", -1), ("你爱北京", -2), ("我爱南京", -3)],
        "ruled out": [("a b c", -1), ("x b c", -2), ("a b y", -math.inf)],
        "odd": [("", -1), (" a ", -1), ("a", -2), ("b " * 40, -3)],
        "one": [("a", 0)],
    }
    found = rescore(lists, model, Weights(lm=0, recombined=0), recombine=True)
    assert found.ranked()["zh"][-1] == ("你爱南京", pytest.approx(-4))
    assert [len(own) for own in found.ranked().values()] == [4, 3, 4, 1]
    assert found.report["changed"] == 0 and found.report["recombined"] == []


def folder(at, files):
    for name, lines in files.items():
        (at / name).parent.mkdir(parents=True, exist_ok=True)
        write(at / name, lines)
    return at


def lines(form, *header):
    return lambda at: write(
        at, [*header, *(form.format(t=t, s=s, n=k) for k, (t, s) in enumerate(PARTS, 1))]
    )


def record(**fields):
    return lambda at: write(at, [json.dumps(fields)])


LISTS = {
    "espnet": lambda at: folder(
        at,
        {
            f"{k}best_recog/{name}": [f"0 {value}"]
            for k, pair in enumerate(PARTS, 1)
            for name, value in zip(("text", "score"), pair, strict=True)
        },
    ),
    "kaldi": lambda at: folder(
        at,
        {
            "text": [f"0-{k} {t}" for k, (t, _) in enumerate(PARTS, 1)],
            "ac_cost": [f"0-{k} {-s - k}" for k, (_, s) in enumerate(PARTS, 1)],
            "lm_cost": [f"0-{k} {k}" for k in (1, 2, 3)],
        },
    ),
    "nemo": lines("{t}\t{s}"),
    "nemo with ids": lines("0\t{t}\t{s}"),
    "srilm": lines("{s} -1 3 {t}"),
    "srilm 1.0": lines("({s}) {t}", "NBestList1.0"),
    "moses": lines("0 ||| {t} ||| LM0= -{n} ||| {s} ||| 0-0"),
    "marian": lines("0 ||| {t} ||| 0-0 ||| F0= -{n} ||| {s}"),
    "bare moses": lines("0 ||| {t} ||| {s}"),
    "fairseq": lines("H-0\t{s}\t{t}\nD-0\t{s}\t{t}\nP-0\t-1 -1 -1"),
    "sockeye": record(
        translations=[t for t, _ in PARTS], scores=[[-s] for _, s in PARTS], alignments=["0-0"] * 3
    ),
    "vosk": record(alternatives=[{"text": t, "confidence": s} for t, s in PARTS]),
    "jsonl": lines('{{"id": 0, "rank": {n}, "text": "{t}", "score": {s}}}'),
    "nested jsonl": record(id=0, hypotheses=[{"text": t, "score": s} for t, s in PARTS]),
    "csv": lines("0,{n},{t},{s}", "id,rank,text,score"),
    "tsv": lines("{t}\t{s}\t0", "text\tscore\tid"),
}


@pytest.mark.filterwarnings("ignore:.*the list has no ids", "ignore:.*by these costs")
@pytest.mark.parametrize("name", LISTS)
def test_a_recombined_hypothesis_is_marked_in_a_valid_list(name, model, tmp_path):
    size = {"beam_size": 3} if name == "nemo" else {}
    found = rescore(LISTS[name](tmp_path / "0"), model, Weights(lm=5), recombine=True, **size)
    [key], [ranked] = found.best, found.ranked().values()
    assert ranked[0][0] == "w0 w1 w0" and found.report["recombined"] == [key]
    assert "1 to a recombined one" in str(found)
    for full in (False, True):
        found.write(out := tmp_path / f"out{full}", full)
        assert (tmp_path / f"out{full}.recombined").read_text() == f"{key} 1\n"
    [back] = torchkn.read_nbest(out, **size).values()
    assert sorted(t for t, _ in back) == sorted(t for t, _ in ranked[: size.get("beam_size")])
    written = "".join(f.name + f.read_text() for f in [out, *out.rglob("*")] if f.is_file())
    assert ("recombined" in written) != name.startswith(("nemo", "srilm", "bare"))


def test_the_tuner_finds_a_planted_negative_weight(model):
    def spoiled(lists):
        return [[(t, s + float(model.score(t))) for t, s in own] for own in lists]

    found = tuned(spoiled, model, fix={"prior": 0, "words": 0})
    assert found.weights.lm[0] == pytest.approx(-1, abs=0.1) and found.weights.prior == 0
    assert found.report["wer"] < found.report["wer_oracle"] + 0.5 < found.report["wer_first_pass"]


def test_a_field_and_a_function_are_columns_with_weights(tmp_path):
    draw, calls = random.Random(0), []

    def spoiled(lists):
        noise = [[draw.gauss(0, 3) for _ in own] for own in lists]
        return [
            [
                {"text": t, "score": s + x + 2 * t.count("w1"), "noise": x}
                for (t, s), x in zip(*pair, strict=True)
            ]
            for pair in zip(lists, noise, strict=True)
        ]

    def ones(texts):
        calls.append(len(texts))
        return [text.count("w1") for text in texts]

    found = tuned(spoiled, feature={"noise": "noise", "ones": ones})
    assert found.weights.features == pytest.approx({"noise": -1, "ones": -2}, abs=0.15)
    kept = found.retune(fix={"ones": 0.5})
    assert kept.weights.features["ones"] == 0.5 and kept.report["wer"] > found.report["wer"]
    assert kept.retune(found.weights).best == found.best and len(calls) == 2
    again = found.retune(fix={"ones": 0}, feature={"more": ones}).weights
    assert again.features["more"] == pytest.approx(-2, abs=0.15)
    columns, weights = found.columns, found.weights
    named = weights.features | {"words": weights.word_bonus, "first_pass": 1}
    assert columns["total"] == pytest.approx(sum(columns[n] * w for n, w in named.items()))
    found.weights.save(tmp_path / "weights")
    assert Weights.load(tmp_path / "weights") == weights
    assert pickle.loads(pickle.dumps(found)).retune().best == found.best


def test_discriminative_weights_mend_a_repeated_error(model, tmp_path):
    def misheard(lists):
        """The recogniser always prefers "w3" to "w2"."""
        return [
            own + [(t.replace("w2 ", "w3 "), s + 0.5) for t, s in own if "w2 " in t]
            for own in lists
        ]

    options = {"fix": {"lm": 0, "prior": 0}}
    plain, found = (
        tuned(misheard, model, **options),
        tuned(misheard, model, discriminative=True, **options),
    )
    assert found.weights.ngrams["w2"] > 0 > found.weights.ngrams["w3"]
    assert found.report["wer"] < plain.report["wer"] - 0.7 * (
        plain.report["wer"] - plain.report["wer_oracle"]
    )
    found.weights.save(tmp_path / "weights")
    assert rescore(misheard(noisy(1)[0]), model, tmp_path / "weights").best == found.best


def test_the_command_takes_fields_recordings_and_hotwords(cli, model_path, tmp_path):
    path = write(
        tmp_path / "list.csv",
        ["id,text,score,x", "a,w0,-1,0", "a,Acme's w0,-2,1", "b,w0,-1,0", "b,w1,-1,5"],
    )
    flags = ["rescore", path, "-m", model_path, "--lm-weight", 0]
    assert cli(*flags, "--feature", "x", "--fix", "x=0.5").out == "a w0\nb w1\n"
    hot = ["--hotwords", write(tmp_path / "hot", ["ACME", "w0\t-200"])]
    assert cli(*flags, *hot).out == "a Acme's w0\nb w1\n"
    truth = write(tmp_path / "ref", ["a acme's w0", "b w1"])
    report = json.loads(cli(*flags, *hot, "--reference", truth, "--json", "--ignore", "case").out)
    assert report["terms"]["found"] == {"ACME": 1} and report["wer"] == 0
    tuning = ["--tune", path, "--tune-reference", truth, "--json", "--word-bonus", 0.25]
    weights = json.loads(cli(*flags, *tuning, "--feature", "x").out)["weights"]
    assert (weights["lm"], weights["word_bonus"]) == ([0], 0.25) and weights["features"]["x"] > 0
    cli(*flags, "--feature", "x", fails="the feature 'x' has no weight")
    cli(*flags, "--feature", "y", fails="list.csv:2: there is no field named 'y'")
    cli(*flags, "--fix", "y=1", fails="cannot fix 'y'; the columns are lm0, words, oov")
    cli(*flags, "--fix", "y", fails="is not NAME=X")
    cli(*flags, "--recordings", write(tmp_path / "r", ["a 1"]), fails="no recording for 1 of the 2")
    cli(*flags, "--recordings", write(tmp_path / "r", ["a 1", "b"]), fails="r:2: expected an")
    write(path, ["id,text,score,x", "a,w0,-1,0", "a,w1,-1,long"])
    cli(*flags, "--feature", "x", fails="list.csv:3: the feature 'x' is 'long', not a number")


@pytest.mark.parametrize(
    ("name", "field", "values"),
    [
        ("moses", "LM0", [-1, -3, -2, -4]),
        ("jsonl", "rank", [1, 3, 2, 4]),
        ("espnet", "score", [-1, -1.25, -1.5, -1.75]),
    ],
)
def test_fields_are_read_and_estimated_for_new_hypotheses(name, field, values, tmp_path):
    found = rescore(LISTS[name](tmp_path / "0"), feature=field, fix={field: 0}, recombine=True)
    assert found.columns[field] == pytest.approx(values)
    with pytest.raises(TorchknError, match="no named fields"):
        rescore(LISTS["nemo with ids"](tmp_path / "1"), feature=field)


@pytest.mark.parametrize(
    ("scores", "cause"),
    [
        ([0, np.nan, 0], "in 0, the scorer 'neural' returned nan"),
        ([0, 0], r"shape \[2\] for 3 texts"),
        (None, "a number for each text"),
    ],
)
def test_a_bad_scorer_gets_one_line(scores, cause):
    with pytest.raises(TorchknError, match=cause):
        rescore([PARTS], neural=lambda _: scores)


def test_weights_that_do_not_suit_a_run_warn(model):
    with pytest.warns(TorchknWarning, match="for a run with --recombine and --feature x"):
        rescore([PARTS], model, Weights(recombined=-1, features={"x": 1}))
    with pytest.warns(TorchknWarning, match="name those to keep in fix="):
        rescore([PARTS], model, Weights(lm=1), tune=[PARTS], tune_reference=["w0"])
    with pytest.warns(TorchknWarning, match="differ in case and punctuation.*--ignore both"):
        rescore([[("The w0.", 0)]], model, reference=["the w0"])
    with pytest.warns(TorchknWarning, match="for a run with a prior"):
        rescore([PARTS], model).retune(Weights(prior=-1))


def as_kaldi(at, lists):
    """The acoustic costs are the first pass's, and the graph's costs are noise."""
    draw = random.Random(0)
    rows = [(f"{u}-{k}", *pair) for u, own in enumerate(lists) for k, pair in enumerate(own, 1)]
    files = {
        "text": [f"{key} {text}" for key, text, _ in rows],
        "ac_cost": [f"{key} {-score}" for key, _, score in rows],
        "lm_cost": [f"{key} {draw.gauss(0, 1)}" for key, _, _ in rows],
    }
    return folder(at, files)


@pytest.mark.filterwarnings("ignore:.*by these costs")
@pytest.mark.parametrize("more", [{"recombine": True}, {"recordings": dict.fromkeys(range(40), 0)}])
def test_saved_weights_repeat_a_run_whose_acoustic_scale_was_tuned(more, model, tmp_path):
    lists, truth = noisy(1, 40)
    path = as_kaldi(tmp_path / "list", lists)
    found = rescore(path, model, tune=path, tune_reference=truth, **more)
    assert found.weights.acoustic_scale > 1 and found.weights.first_pass_scale == 1
    found.weights.save(tmp_path / "weights")
    again = rescore(path, model, tmp_path / "weights", **more)
    assert again.columns["text"] == found.columns["text"] and again.weights == found.weights
    assert again.columns["total"] == pytest.approx(found.columns["total"])


@pytest.mark.filterwarnings("ignore:.*by these costs", "ignore:.*no acoustic costs")
def test_only_one_of_the_two_lists_needs_acoustic_scores(model, tmp_path):
    lists, truth = noisy(1, 40)
    path, options = as_kaldi(tmp_path, lists), {"tune_reference": truth, "discriminative": True}
    plain = rescore(lists, model, tune=list(lists), **options).weights
    found = rescore(path, model, Weights(acoustic_scale=0.5), tune=lists, **options).weights
    assert (found.lm, found.ngrams, found.acoustic_scale) == (plain.lm, plain.ngrams, 0.5)
    both = rescore(path, model, tune=path, **options).weights
    found = rescore(lists, model, tune=path, **options).weights
    assert (found.lm, found.ngrams) == (both.lm, both.ngrams)


@pytest.mark.parametrize(("name", "marks"), [("nemo", ""), ("nemo with ids", "0 4\n")])
def test_only_written_hypotheses_are_marked(name, marks, model, tmp_path):
    path = LISTS[name](tmp_path / "list")
    rescore(path, model, Weights(lm=0), recombine=True, beam_size=3).write(tmp_path / "out", True)
    assert (tmp_path / "out.recombined").read_text() == marks
    assert len((tmp_path / "out").read_text().splitlines()) == 3 + bool(marks)
