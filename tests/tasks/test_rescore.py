import csv
import gzip
import io
import json
import random
import re

import pytest
from support import TRAIN, VALID, make_text, write

import torchkn
from torchkn.tasks.rescore.formats.detect import read_nbest

LISTS = {
    "a-1": [("w9 w8 w7", -1.5), ("w0 w0", -2.0), ("", -9.0)],
    "b": [('w0 "w1", Été', -0.25)],
    "c": [("w5 w30", -3.0), ("w0  w1", -3.0)],
}
FLAT = [
    (key, rank, text, score)
    for key, own in LISTS.items()
    for rank, (text, score) in enumerate(own, 1)
]
UNSORTED = [FLAT[k] for k in (1, 4, 0, 3, 5, 2)]


def espnet(folder):
    for key, rank, text, score in FLAT:
        (own := folder / f"output.{1 + (key == 'c')}/{rank}best_recog").mkdir(
            parents=True, exist_ok=True
        )
        written = (
            f"tensor({score}, device='cuda:0')"
            if rank == 1
            else f"tensor({score})"
            if rank == 2
            else score
        )
        for name, value in (("text", text), ("score", written)):
            with open(own / name, "a", encoding="utf-8") as file:
                print(key, value, file=file)
    return folder


def kaldi(folder):
    write(folder / "text", [f"{key}-{rank} {text} " for key, rank, text, _ in UNSORTED])
    write(folder / "ac_cost", [f"{key}-{rank} {-score - 2}" for key, rank, _, score in FLAT])
    (folder / "lm_cost.gz").write_bytes(
        gzip.compress("".join(f"{k}-{r} 2\n" for k, r, _, _ in FLAT).encode())
    )
    return folder


def table(folder, delimiter, title="", comma=False):
    rows = [
        (rank, key, text, str(score).replace(".", "," if comma else "."))
        for key, rank, text, score in UNSORTED
    ]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(
        [("Rank", "Utt ID", "Text", "Score"), *rows, ("",) * 4]
    )
    (folder / "list").write_bytes((title + text.getvalue()).encode("utf-16" if title else "utf-8"))
    return folder / "list"


FORMATS = {
    "espnet": espnet,
    "kaldi": kaldi,
    "kaldi text": lambda d: kaldi(d) / "text",
    "moses": lambda d: write(
        d / "list", [f"{k} ||| {t}  ||| d= 0 lm= -1 ||| {s} ||| 0-0" for k, _, t, s in UNSORTED]
    ),
    "jsonl": lambda d: write(
        d / "list",
        [json.dumps({"id": k, "text": t, "score": s, "x": [r]}) for k, r, t, s in UNSORTED],
    ),
    "nested jsonl": lambda d: write(
        d / "list",
        [
            json.dumps({"utt": k, "hyps": [{"hyp": t, "score": s} for t, s in own]})
            for k, own in LISTS.items()
        ],
    ),
    "csv": lambda d: table(d, ","),
    "spreadsheet csv": lambda d: table(d, ";", "Results;;;\r\n\r\n", comma=True),
    "spreadsheet tsv": lambda d: table(d, "\t"),
    "tsv": lambda d: write(
        d / "list", ["id\tscore\ttext", *(f"{k}\t{s}\t{t}" for k, _, t, s in UNSORTED)]
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_read_and_written_back(name, model, tmp_path):
    (tmp_path / "in").mkdir()
    weights = torchkn.Weights(lm=0.5, word_bonus=0.25, oov_penalty=2)
    found = torchkn.rescore(FORMATS[name](tmp_path / "in"), model, weights)
    for key, own in LISTS.items():
        totals = [
            (
                t,
                s
                + 0.5 * float(model.score(t))
                + 0.25 * len(t.split())
                - 2 * int(model.score_tokens(t).oov.sum()),
            )
            for t, s in own
        ]
        assert found.ranked()[key] == [
            (t, pytest.approx(s)) for t, s in sorted(totals, key=lambda pair: -pair[1])
        ]
    found.write(tmp_path / "best")
    assert sorted((tmp_path / "best").read_text("utf-8").splitlines()) == [
        "a-1 w0 w0",
        'b w0 "w1", Été',
        "c w0  w1",
    ]
    found.write(tmp_path / "full", full=True)
    back = read_nbest(tmp_path / "full")
    assert {
        key: [t for k, t in zip(back.utterances, back.texts, strict=True) if k == key]
        for key in LISTS
    } == {key: [t for t, _ in own] for key, own in found.ranked().items()}
    files = [
        path for path in [tmp_path / "full", *(tmp_path / "full").rglob("*")] if path.is_file()
    ]
    written = "".join(path.name + path.read_text("utf-8") for path in files)
    assert "lm0" in written and f"{-float(model.score('w0 w0')):.4f}"[:-1] in written.replace(
        ",", "."
    )


def test_ties_keep_the_first_pass_order(model):
    lists = [[("w1", -2), ("w3", -1), ("w2", -1)]]
    assert [
        text for text, _ in torchkn.rescore(lists, model, torchkn.Weights(lm=0)).ranked()[0]
    ] == ["w3", "w2", "w1"]


def noisy_lists(seed):
    rng, references = random.Random(seed), make_text(seed, 150)
    lists = []
    for line in references:
        texts = [
            " ".join(
                w if rng.random() > 0.25 else f"w{rng.randrange(60)}"
                for w in line.split()
                if rng.random() > 0.05
            )
            for _ in range(rng.randint(1, 8))
        ]
        lists.append([(text, rng.gauss(0, 1) - abs(len(text) - len(line)) / 4) for text in texts])
    return lists, references


@pytest.mark.parametrize("metric", ["wer", "cer", "bleu"])
def test_tuning_gains_on_new_lists_as_the_libraries_measure_it(model, metric):
    peer = pytest.importorskip("sacrebleu" if metric == "bleu" else "jiwer")
    (dev, dev_references), (test, references) = noisy_lists(10), noisy_lists(11)
    models = [model, torchkn.train(VALID + TRAIN, 1)]
    found = torchkn.rescore(
        test, models, reference=references, tune=dev, tune_reference=dev_references, metric=metric
    )

    def measured(texts):
        return (
            peer.corpus_bleu(texts, [references]).score
            if metric == "bleu"
            else 100 * getattr(peer, metric)(references, texts)
        )

    report = found.report
    assert report[metric] == pytest.approx(measured(list(found.best.values())))
    assert report[f"{metric}_first_pass"] == pytest.approx(
        measured([max(own, key=lambda pair: pair[1])[0] for own in test])
    )
    assert 0 < report["gain_interval"][0] < report["gain"] < report["gain_interval"][1]
    assert report["gain"] < abs(report[f"{metric}_oracle"] - report[f"{metric}_first_pass"])


def test_the_command_saves_weights_and_takes_them_back(model_path, tmp_path, cli):
    lists, references = noisy_lists(12)
    nbest = write(
        tmp_path / "list",
        [f"{k} ||| {t} ||| x= 0 ||| {s}" for k, own in enumerate(lists) for t, s in own],
    )
    plain, keyed = (
        write(tmp_path / "plain", references),
        write(tmp_path / "keyed", [f"{k} {r}" for k, r in enumerate(references)][::-1]),
    )
    base = ["rescore", "-m", model_path, nbest]
    tuned = cli(
        *base,
        "--tune",
        nbest,
        "--tune-reference",
        plain,
        "--reference",
        plain,
        "--json",
        "--save-weights",
        tmp_path / "w",
    )
    again = json.loads(cli(*base, "--weights", tmp_path / "w", "--reference", keyed, "--json").out)
    assert json.loads(tuned.out) == again | {"tuned": True} and "too hopeful" in tuned.err
    assert again["wer_oracle"] < again["wer"] < again["wer_first_pass"]
    assert len(cli(*base).out.splitlines()) == len(lists)
    cli(*base, "--out", nbest, fails="also an input")
    cli(
        *base,
        "--reference",
        write(tmp_path / "some", keyed.read_text().splitlines()[1:]),
        fails="no reference for 1 of the 150 ids",
    )
    cli(
        *base,
        "--reference",
        write(tmp_path / "csv", [f"{k},a b" for k in range(150)]),
        fails="not JSON or a table",
    )
    cli(
        "rescore",
        "-m",
        model_path,
        kaldi(tmp_path),
        "--out",
        tmp_path / "ac_cost",
        fails="also an input",
    )
    cli(*base, "--lm-weight", 1, "--lm-weight", 2, fails="2 weights for 1")
    cli(*base, "--weights", write(tmp_path / "w", ['{"lm": "high"}']), fails="must be a number")
    cli(
        *base,
        "--reference",
        write(tmp_path / "short", references[:-1]),
        fails="149 plain lines",
    )
    cli(
        *base,
        "--reference",
        write(tmp_path / "twice", [f"{k // 2} x" for k in range(300)]),
        fails="twice:2: the id '0' is listed twice",
    )


def test_capitals_against_a_lower_case_model_warn(model):
    with pytest.warns(torchkn.TorchknWarning, match="100% of the words are OOV.*--lowercase"):
        torchkn.rescore([[("W0 W1", 0)]], model)
    assert torchkn.rescore([[("W0 W1", 0)]], torchkn.train(TRAIN, 2, lowercase=True)).best == {
        0: "W0 W1"
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 ||| a ||| x ||| -1\n\n0 ||| b ||| x ||| nan", ":3: the score 'nan' is not a number"),
        ("0 ||| a ||| x ||| -1\n0 ||| b", ":2: expected"),
        ('{"id": 1, "text": "a", "score": true}', ":1: the score True"),
        ('{"id": 1, "text": "a"}', ":1: there is no field named score"),
        ('{"id": 1, "text": null, "score": 0}', ":1: the field 'text' cannot be null"),
        ('{"id": 1, "nbest": [{"text": "a", "score": 0}]}\n' * 2, ":2: the id '1' is listed twice"),
        ('{"id": 1, "text": "a", "score": 0}\n{"id"', ":2: not a JSON object"),
        ("[" * 100_000, ":1: the JSON is nested too deeply"),
        ("id,text,score\nu,a, b,-1", ":2: the row has 4 cells"),
        ('id,text,score\nu,"a,-1\nu,b,-2', ":2: the row's quotes are broken"),
        ("id,text,score\nu,a,", ":2: the score ''"),
        ("id,text,score,rank\nu,a,0,1\nu,b,0,1", ":3: the id 'u' is listed twice"),
        ("id,text,score", ": there are no hypotheses"),
        ("some words", ": not an n-best list"),
    ],
    ids=range(14),
)
def test_faults_name_their_line(tmp_path, text, cause):
    with pytest.raises(torchkn.TorchknError, match=re.escape(f"list{cause}")):
        read_nbest(write(tmp_path / "list", [text]))


@pytest.mark.parametrize(
    ("name", "lines", "cause"),
    [
        ("output.2/1best_recog/text", ["c x", "c y"], "text:2: the id 'c' is listed twice"),
        ("output.2/1best_recog/text", ["b x"], "text:1: the id 'b' is also in another job"),
        ("output.2/1best_recog/score", ["", "c tensor(nan)"], "score:2: the score 'nan'"),
        ("output.2/1best_recog/score", ["d -1"], "text:1: the id 'c' is not in"),
    ],
)
def test_faults_in_espnet_folders(tmp_path, name, lines, cause):
    write(espnet(tmp_path) / name, lines)
    with pytest.raises(torchkn.TorchknError, match=cause):
        read_nbest(tmp_path)


def test_joined_lists_warn(tmp_path):
    with pytest.warns(torchkn.TorchknWarning, match="the id '0' has two blocks"):
        read_nbest(write(tmp_path / "list", [f"{k} ||| a ||| x ||| 0" for k in "001100"]))


def test_a_translation_column_is_the_hypothesis_and_decimal_commas_come_back(tmp_path, model):
    path = write(tmp_path / "list", ["id\ttext\ttranslation\tscore", "u\tsource\tw0\t-1,5"])
    (found := torchkn.rescore(path, model)).write(tmp_path / "out", full=True)
    assert found.best == {"u": "w0"} and "." not in (tmp_path / "out").read_text()
