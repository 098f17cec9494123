"""Lists as each toolkit's options write them, and what `full` writes back."""

import csv
import gzip
import json
import math
import pickle
import random
import re
import tracemalloc
from contextlib import contextmanager

import pytest
from support import write

import torchkn
from torchkn.tasks.evaluate.references import References
from torchkn.tasks.rescore import features, tuning
from torchkn.tasks.rescore.formats.detect import FORMATS, read_nbest

BAD, GOOD = "w9 w8 w7", "w0 w0"  # the first pass prefers BAD a little, and the model GOOD a lot
pytestmark = pytest.mark.filterwarnings("ignore:.*of the words are OOV")


def read_references(path, ids, encoding):
    return References(path, encoding).by_id(ids)


def contents(path, **options):
    found = read_nbest(path, **options)
    return list(zip(found.utterances, found.texts, found.scores.tolist(), strict=True))


def reranked(path, model, weights=None, **options):
    """The result, and the path of its full list."""
    found = torchkn.rescore(path, model, weights, **options)
    found.write(out := path.with_name(f"{path.name}-full"), full=True)
    return found, out


def total(model, text, first):
    return first + 0.3 * float(model.score(text))


@pytest.mark.parametrize(
    "line",
    [
        "0 ||| {0} {1} ||| 0-0 1-1 ||| F0= -7 ||| {2}",
        "0 ||| {0} {1} ||| 0.9,0.1 0.2,8e-01 ||| F0=-7 ||| {2}",
        "0 ||| {0} {1} ||| WordScores= -1 -2 ||| F0= -7 F1= -8 ||| {2}",
        "0 ||| {0} {1} ||| 1 ||| WordScores= -1 -2 ||| F0= -7 Score= -3 ||| {2}",
        "0 ||| {0} {1} |||  ||| F0= -7 ||| {2}",
        "0 ||| {0} {1}  ||| LM0= -7 ||| {2} ||| 0=0 1-2=1 ||| 0-0 1-1 ||| 42",
        "0 ||| {0} |0-0| {1} |1-2|  ||| LM0= -7 ||| {2}",
        "0 ||| {0} |0-0,wa=0-0 ,total=-1, LM0= -3| {1} |1-2,wa=,total=2, x= 0|  ||| x= 0 ||| {2}",
        "0 ||| {0}|NN|a |0-0| {1}|VB|b |1-1|  ||| d: 0 lm: -7 ||| {2}",
        "0 ||| {0} {1} ||| -7 0 ||| {2}",
        "0 ||| {0} {1} ||| {2}",
    ],
)
def test_the_options_of_moses_and_marian(line, model, tmp_path):
    path = write(tmp_path / "list", [line.format("w9", "w8", -1.5), line.format("w0", "w0", -1.6)])
    assert contents(path) == [("0", "w9 w8", -1.5), ("0", GOOD, -1.6)]
    found, out = reranked(path, model)
    assert found.best == {"0": GOOD}
    assert contents(out)[0] == ("0", GOOD, pytest.approx(total(model, GOOD, -1.6)))
    for written in (out, reranked(out, model)[1]):
        first = written.read_text().splitlines()[0]
        assert first.count("lm0") == (line.count("|||") > 2)
        first = re.sub(r" lm0[=:] \S+", "", first)
        assert re.sub(r"-\d+\.\d{6}", "T", first) == line.format("w0", "w0", "T")


def test_factors_stay_for_a_model_that_has_them(tmp_path):
    lm = torchkn.train(["set|V a|D timer|N", "set|V an|D alarm|N"], 2)
    lines = ["0 ||| timer|N a|D set|V ||| f= 1 ||| -1", "0 ||| set|V a|D timer|N ||| f= 1 ||| -1.5"]
    assert torchkn.rescore(write(tmp_path / "list", lines), lm).best == {"0": "set|V a|D timer|N"}


def test_an_apostrophe_that_rescore_did_not_write_stays(tmp_path):
    assert contents(write(tmp_path / "list", ["id,text,score", "u,'- a,-1"])) == [("u", "'- a", -1)]


def test_a_spreadsheets_row_of_totals_is_no_utterance(tmp_path):
    path = write(tmp_path / "list", ["id,text,score", "total,a,-1", "u,,-2", "Total,,-3"])
    with pytest.warns(torchkn.TorchknWarning, match="list:4: the row 'Total'"):
        assert contents(path) == [("total", "a", -1), ("u", "", -2)]


def test_a_list_that_is_cut_inside_a_hypothesis(tmp_path):
    with pytest.raises(torchkn.TorchknError, match="list:9: the file is cut short"):
        read_nbest(write(tmp_path / "list", [*FAIRSEQ[:8], "D-10\t-0.75\tw"]))
    for last in ("-2 -1 2 a", "-2 -1 1 <s> a"):
        with pytest.warns(torchkn.TorchknWarning, match="list:2: .* cut short"):
            read_nbest(write(tmp_path / "list", ["-1 -1 2 <s> a b </s>", last]))


def test_bars_in_text_stay(tmp_path):
    lines = ["0 ||| a|b c ||| F0= 0 ||| -1", "0 ||| a ||| b ||| 0-0 ||| F0= 0 ||| -2"]
    assert read_nbest(write(tmp_path / "list", lines)).texts == ["a|b c", "a ||| b"]


@pytest.mark.parametrize("scores", [[0.4, 0.41], [[0.4, 7.0], [0.41, 8.0]]])
def test_sockeye_has_lists_of_costs(scores, model, tmp_path):
    empty = {"sentence_id": 1, "translation": "", "score": -math.inf}
    record = {"sentence_id": 2, "text": "source", "translation": BAD, "score": 0.4, "factor1": "B"}
    record |= {"translations": [BAD, GOOD], "scores": scores, "alignments": [[[0, 0]], [[0, 1]]]}
    record["translations_factors"] = [{"factor1": "B"}, {"factor1": "G"}]
    path = write(tmp_path / "list", map(json.dumps, [empty, record]))
    assert contents(path) == [("1", "", -math.inf), ("2", BAD, -0.4), ("2", GOOD, -0.41)]
    back = json.loads(reranked(path, model)[1].read_text().splitlines()[1])
    assert (back["translation"], back["score"], back["factor1"]) == (GOOD, 0.41, "G")
    for name in ("translations", "scores", "alignments", "translations_factors"):
        assert back[name] == record[name][::-1]
    assert back["torchkn_total"][0] == pytest.approx(total(model, GOOD, -0.41))
    with pytest.raises(torchkn.TorchknError, match="list:2: this is Sockeye's"):
        read_nbest(path, "jsonl")


FAIRSEQ = [
    "2024-01-01 00:00:00 | INFO | fairseq_cli.generate | loading model(s) from m.pt",
    *("S-10\tx ||| y", f"T-10\t{GOOD}"),
    *("H-10\t-0.5\tw@@ 9 w8 w7", f"D-10\t-0.5\t{BAD}", "P-10\t-0.1 -0.2", "A-10\t0-0"),
    *("H-10\t-0.75\tw@@ 0 w0", f"D-10\t-0.75\t{GOOD}", "P-10\t-0.3", "I-10\t2", "E-10_0\tw"),
    *("S-9\tz", "T-9\tw1", "W-9\t0.1\tseconds", "H-9\t-2\t", "D-9\t-2", "P-9\t-2"),
    "Generate test with beam=2: BLEU4 = 0.00",
]


def test_fairseq_gives_detokenised_text_in_base_two(model, tmp_path):
    path, two = write(tmp_path / "list", FAIRSEQ), math.log(2)
    assert contents(path) == [("9", "", -2 * two), ("10", BAD, -two / 2), ("10", GOOD, -0.75 * two)]
    found, out = reranked(path, model, reference=path)
    assert found.report["wer"] == pytest.approx(100 / 3)
    assert contents(out)[1] == ("10", GOOD, pytest.approx(total(model, GOOD, -0.75 * two)))
    lines = reranked(out, model)[1].read_text().splitlines()
    assert "".join(line[0] for line in lines) == "STWHDPL" + "ST" + "HDPIEL" + "HDPAL"
    assert lines[9].endswith("\tw@@ 0 w0") and lines[11] == "P-10\t-0.3"


def test_early_fairseq_has_natural_logs_and_no_detokenised_lines(tmp_path):
    lines = ["H-0\t-1.5\ta b", "H-0\t-2.5\ta", "| Translated 1 sentences (3 tokens) in 0.1s"]
    assert contents(write(tmp_path / "list", lines)) == [("0", "a b", -1.5), ("0", "a", -2.5)]


def test_nemo_beams_are_divided_by_size_references_or_scores(model, tmp_path, cli, model_path):
    def beams(*scores):
        return write(
            tmp_path / "list", [f"{(BAD, GOOD)[k % 2]}\t{s}" for k, s in enumerate(scores)]
        )

    manifest = write(tmp_path / "refs", [json.dumps({"audio_filepath": "a", "text": GOOD})] * 2)
    path = beams(-1, -1.1, -5, -5.1)  # the scores alone would pass for one utterance
    found, out = reranked(path, model, reference=manifest)
    assert found.best == {"0": GOOD, "1": GOOD} and found.report["wer"] == 0
    assert contents(out, beam_size=2)[2] == ("1", GOOD, pytest.approx(total(model, GOOD, -5.1)))
    assert cli("rescore", "-m", model_path, path, "--beam-size", 2).out == f"0 {GOOD}\n1 {GOOD}\n"
    cli("rescore", "-m", model_path, path, "--beam-size", 3, fails="not whole beams of 3")
    cli("rescore", "-m", model_path, path, "--beam-size", 0, fails="above 0")
    with pytest.warns(torchkn.TorchknWarning, match="every 2 lines are taken as one"):
        assert "".join(read_nbest(beams(-3, -4, -1, -2, -5, -6)).utterances) == "001122"
    ragged = beams(-3, -1, -2, -4)
    assert "".join(read_nbest(ragged, utterances=2).utterances) == "0111"
    with pytest.raises(torchkn.TorchknError, match="give --beam-size"):
        read_nbest(ragged)


def test_a_table_without_a_header_may_have_ids(model, tmp_path):
    path = write(tmp_path / "list", [f"a\t{BAD}\t-1", f"a\t{GOOD}\t-1.1", "b\t\t-2"])
    assert [row[:2] for row in contents(reranked(path, model)[1])] == [
        ("a", GOOD),
        ("a", BAD),
        ("b", ""),
    ]


def test_srilm_folders_and_lists_of_files(model, tmp_path, cli, model_path):
    lines = [f"-100 -2 3 <s> {BAD} </s>", "-101 -2 2 w0 -pau- w0", "-200 -inf 0"]
    (tmp_path / "lists").mkdir()
    write(tmp_path / "lists/u.1.score", lines)
    (tmp_path / "lists/u2.gz").write_bytes(gzip.compress(b"-5 -1 1 w1\n"))
    named = write(tmp_path / "files", ["lists/u.1.score", str(tmp_path / "lists/u2.gz")])
    weights = torchkn.Weights(acoustic_scale=0.125)
    for path in (tmp_path / "lists", named):
        found, out = reranked(path, model, weights)
        assert found.best == {"u.1": GOOD, "u2": "w1"}
        expected = total(model, GOOD, (-101 / 8 - 2) * math.log(10))
        assert found.ranked()["u.1"][0][1] == pytest.approx(expected)
        acoustic, lm, words = (out / "u.1.score").read_text().splitlines()[0].split(" ", 2)
        assert (acoustic, words) == ("-101", "2 w0 -pau- w0")
        assert (-101 / 8 + float(lm)) * math.log(10) == pytest.approx(expected)
        assert gzip.decompress((out / "u2.gz").read_bytes()).endswith(b" 1 w1\n")
        cli("rescore", "-m", model_path, path, "--out", tmp_path / "lists/u2.gz", fails="an input")


@pytest.mark.parametrize("version", [1, 2])
def test_srilm_decipher_lists_are_in_bytelogs(version, model, tmp_path):
    def words(text):
        timed = "{0} ( st: {1}.0 et: {1}.9 g: -1 a: -2 ) #[p]a ( st: {1}.0 et: {1}.4 g: 0 a: -1 )"
        return " ".join(
            w if version == 1 else timed.format(w, k) for k, w in enumerate(text.split())
        )

    lines = [f"NBestList{version}.0", f"(-1000) {words(BAD)}", f"(-1001) {words(GOOD)}"]
    path, bytelog = write(tmp_path / "u.nbest", lines), 1024 * math.log(1.0001)
    assert contents(path)[0] == ("u", BAD, pytest.approx(-1000 * bytelog))
    score = round(total(model, GOOD, -1001 * bytelog) / bytelog)
    written = reranked(path, model)[1].read_text().splitlines()
    assert written[:2] == [lines[0], f"({score}) {words(GOOD)}"]


def test_owsm_prompts_are_not_scored_but_are_written_back(model, tmp_path):
    for rank, text in enumerate([BAD, GOOD], 1):
        (folder := tmp_path / f"owsm/output.1/{rank}best_recog").mkdir(parents=True)
        write(folder / "text", [f"u <eng><asr><0.00> {text}<1.20>"])
        write(folder / "text_nospecial", [f"u {text}"])
        write(folder / "score", [f"u tensor(-3.{rank})"])
    found, out = reranked(tmp_path / "owsm", model, reference=[GOOD])
    assert found.best == {"u": GOOD} and found.report["wer"] == 0
    assert (out / "output.1/1best_recog/text").read_text() == f"u <eng><asr><0.00> {GOOD}<1.20>\n"
    assert read_nbest(out).texts == [GOOD, BAD]


@pytest.mark.parametrize(
    "lines",
    [
        ["a (b) c (7-1-0)", "(7-1-1)"],
        ["a (b) c\t(7-1-7-1-0)", "\t(7-1-7-1-1)"],
        [";; a comment", "a (b) c (spk-7-1-0) ", "", " (spk-7-1-1)"],
        ["a <space> ( b ) <space> c\t(s-7-1-0)", "\t(s-7-1-1)"],
    ],
)
def test_sclite_references(lines, tmp_path):
    found = read_references(write(tmp_path / "ref", lines), ["7-1-0", "7-1-1"], None)
    assert found == {"7-1-0": "a (b) c", "7-1-1": ""}


def test_a_blank_line_among_plain_references_is_an_empty_one(tmp_path):
    path = write(tmp_path / "ref", ["", "a b", " ", "c", "", ""])
    assert read_references(path, list("0123"), None) == {"0": "", "1": "a b", "2": "", "3": "c"}


def test_spaces_count_in_cer_but_not_in_cer_nospace(model):
    def rate(metric, text):
        lists, reference = [[(text, 0)]], ["今天 下\N{IDEOGRAPHIC SPACE}雨"]
        return torchkn.rescore(lists, model, reference=reference, metric=metric).report[metric]

    assert rate("cer", "今天下雨") == pytest.approx(100 * 2 / 6)
    assert (rate("cer_nospace", "今天下雨"), rate("cer_nospace", "今 天下雪")) == (0, 25)


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
@pytest.mark.parametrize("names", [("id", "text", "score"), ("id", "score", "text")])
@pytest.mark.parametrize("text", ["a\tb", "a\nb", "a\n\n\nb", 'a\t"b"', '"a"', "\ta", "=a\tb"])
def test_tsv_as_the_csv_module_quotes_it(text, names, quoting, model, tmp_path):
    with open(path := tmp_path / "list", "w", newline="") as file:
        writer = csv.DictWriter(file, names, delimiter="\t", quoting=quoting)
        writer.writeheader()
        writer.writerows([{"id": "u", "text": text, "score": -1}, {"id": "v", "score": -2}])
    expected = [("u", text, -1), ("v", "", -2)]
    assert contents(path) == contents(reranked(path, model)[1]) == expected


def test_stray_quotes_in_unquoted_tsv_stay_text(model, tmp_path):
    texts = ['"a', 'b"', '"=1+1"']
    path = write(tmp_path / "list", ["id\ttext\tscore", *(f"{t}.\t{t}\t0" for t in texts)])
    out = reranked(path, model)[1]
    assert contents(path) == contents(out) == [(f"{t}.", t, 0) for t in texts]
    assert '\t\'"=1+1"\t' in out.read_text()


@pytest.mark.parametrize("separator", ",;\t")
def test_formulas_are_guarded_and_a_second_pass_replaces_its_columns(separator, model, tmp_path):
    formulas = ["=1+1", "+a", "-2+3", "-e5", "@SUM(A1,A2)", '=A("x";1)']
    texts = [*formulas, "'tis", "-5", "-", "a=b", "'-5"]
    with open(path := tmp_path / "list", "w", newline="") as file:
        rows = [(k, text, -1.5e-7, "=note") for k, text in enumerate(texts)]
        csv.writer(file, delimiter=separator).writerows([("id", "text", "score", "=x"), *rows])
    once = reranked(path, [model, model])[1]
    twice = reranked(once, model)[1]
    assert contents(path) == contents(once) == contents(twice)
    with open(twice, newline="") as file:
        header, *rows = csv.reader(file, delimiter=separator)
    assert header == ["id", "text", "score", "'=x", "torchkn_lm0", "torchkn_total"]
    assert [row[1:4] for row in rows] == [
        ["'" * (text in formulas) + text, "-1.5e-07", "'=note"] for text in texts
    ]


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("score", [-1, "-inf"])
def test_a_second_pass_replaces_json_fields(nested, score, model, tmp_path):
    own = {"text": GOOD, "score": score}
    path = write(tmp_path / "list", [json.dumps({"id": 1} | ({"nbest": [own]} if nested else own))])
    back = json.loads(reranked(reranked(path, [model, model])[1], model)[1].read_text())
    assert (back["nbest"][0] if nested else back) == own | ({} if nested else {"id": 1}) | {
        "torchkn_lm0": pytest.approx(float(model.score(GOOD))),
        "torchkn_total": pytest.approx(total(model, GOOD, -1)) if score == -1 else None,
    }


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["0 ||| a ||| x= 1 ||| nan ||| 5"], ":1: the score 'nan'"),
        (["0 ||| a ||| x= 1 ||| -1", "0 ||| a ||| 1"], ":2: expected"),
        (['{"translations": ["a", "b"], "scores": [1]}'], ":1: 2 translations have 1 scores"),
        (['{"translations": ["a"], "scores": [[]]}'], ":1: the score []"),
        (["H-0\t-1\ta", "H-0\tx\ta"], ":2: the score 'x'"),
        (["H-0\t-1\ta", "P-1\t-1"], ":2: P-1 does not follow"),
        (["a\t-1", "", "a\tb\t-2"], ":3: expected the text, a tab and the score"),
        (["a b\tnan", "a\t-2"], ":1: the score 'nan'"),
        (["-1 -2 1 a", "a b c"], ":2: expected 'acoustic-score"),
        (["NBestList2.0", "(-1) a ( st: 0"], ":2: expected 'word ( st:"),
        (["id,text,score", 'u,"a', "", 'b",0', *[""] * 99, "u,c,1_0"], ":104: the score '1_0'"),
    ],
)
def test_faults_name_their_line(lines, cause, tmp_path):
    with pytest.raises(torchkn.TorchknError, match=re.escape(f"list{cause}")):
        read_nbest(write(tmp_path / "list", lines))


def peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_blank_lines_cost_no_memory(tmp_path):
    def spaced(name, *lines):
        gap = gzip.compress(b"\n" * (16 << 20), 1)
        packed = b"".join(gap + gzip.compress(f"{line}\n".encode()) for line in lines)
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(packed)
        return path

    spaced("espnet/1best_recog/text", "u a"), spaced("espnet/1best_recog/score", "u -1")
    lists = [tmp_path / "espnet", spaced("tsv", "id\ttext\tscore", "u\ta\t-1")]
    lists.append(spaced("moses", "u ||| a ||| x= 0 ||| -1"))
    reference, blank = spaced("ref", "a (u)"), spaced("blank", "")

    def work():
        assert all(contents(path) == [("u", "a", -1)] for path in lists)
        assert read_references(reference, ["u"], None) == {"u": "a"}
        with pytest.raises(torchkn.TorchknError, match="there are no hypotheses"):
            read_nbest(blank)

    assert peak(work) < 10 << 20


def test_writing_holds_no_copy_of_the_list(model, tmp_path):
    lines = (
        json.dumps({"id": k // 9, "text": GOOD, "score": 0, "x": "y" * 300}) for k in range(20_000)
    )
    found = torchkn.rescore(path := write(tmp_path / "list", lines), model)
    assert peak(lambda: found.write(tmp_path / "out", full=True)) < path.stat().st_size
    assert len(contents(tmp_path / "out")) == 20_000


def test_files_of_many_blocks_keep_their_scores_and_line_numbers(tmp_path):
    keys = [f"{'u' * 100}{k}-1" for k in range(25_000)]
    write(tmp_path / "text", [f"{key} w{k}" for k, key in enumerate(keys)])
    write(tmp_path / "ac_cost", [f"{key} {k}" for k, key in enumerate(keys)])
    costs = [f"{key} {k}" for k, key in enumerate(keys)]
    write(tmp_path / "lm_cost", [*costs[:-2], costs[-1], "", costs[-2]])
    found = read_nbest(tmp_path)
    assert (-found.scores).tolist() == (-found.acoustic).tolist() == list(range(25_000))
    write(tmp_path / "lm_cost", [*costs[:-1], "", f"{keys[-1]} x"])
    with pytest.raises(torchkn.TorchknError, match="lm_cost:25001: the score 'x'"):
        read_nbest(tmp_path)


# As the recogniser prints them: a partial result, a final one with word times, and silence.
VOSK = """{
  "partial" : "w9"
}
{
  "alternatives" : [{
      "confidence" : 228.394196,
      "result" : [{
          "end" : 1.110000,
          "start" : 0.840000,
          "word" : "w9"
        }],
      "text" : "w9 w8 w7"
    }, {
      "confidence" : 228.250000,
      "text" : "w0 w0"
    }]
}
{"alternatives" : [{"text": "", "confidence" : 1.0}] }"""
VOSK_RESULTS = json.loads("[" + VOSK.replace("}\n{", "},{") + "]")


@pytest.mark.parametrize(
    "text",
    [
        VOSK,
        VOSK.replace("}\n{", "}{"),
        VOSK.replace("\n", "\r\n\r\n"),
        '{\n  "partial" : ""\n}\n' * 400 + VOSK,
        "\n".join(map(json.dumps, VOSK_RESULTS)),
        json.dumps(VOSK_RESULTS[1:]),
        json.dumps(VOSK_RESULTS, indent=4),
    ],
    ids=["printed", "joined", "spaced", "long silence", "lines", "array", "indented array"],
)
def test_the_results_of_vosk(text, model, tmp_path):
    path = write(tmp_path / "list", [text])
    assert contents(path) == [("0", BAD, 228.394196), ("0", GOOD, 228.25), ("1", "", 1.0)]
    found, out = reranked(path, model)
    assert found.best == {"0": GOOD, "1": ""}
    for written in (out, reranked(out, model)[1]):
        speech, silence = map(json.loads, written.read_text().splitlines())
        best, other = speech["alternatives"]
        assert best["torchkn_total"] == pytest.approx(total(model, GOOD, 228.25))
        assert other["result"] == VOSK_RESULTS[1]["alternatives"][0]["result"]
        assert (best["text"], best["confidence"], len(silence["alternatives"])) == (GOOD, 228.25, 1)


def test_a_result_of_vosk_may_be_given_an_id(tmp_path):
    path = write(tmp_path / "list", [json.dumps({"id": "call", **VOSK_RESULTS[2]})])
    assert contents(path) == [("call", "", 1.0)]


def test_json_lines_may_have_the_fields_of_vosk(tmp_path):
    record = {"alternatives": [], "partial": False, "id": "a", "text": GOOD, "Score": -1}
    assert contents(write(tmp_path / "list", [json.dumps(record)])) == [("a", GOOD, -1)]


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ('{\n"text" : "w0"\n}', ":19: .* call SetMaxAlternatives"),
        ('{"alternatives": []}', ":19: there are no alternatives"),
        ("null", ":19: there are no alternatives"),
        ('\n{"alternatives": [{"confidence": 1}]}', ":20: an alternative has no text"),
        ('{"alternatives": ["w0"]}', ":19: an alternative has no text"),
        ('{"alternatives": [{"text": "w0"}]}', ":19: the score None is not a number"),
        ('{"id": 1, "alternatives": [{"text": "", "confidence": 1}]}', ":19: .* listed twice"),
        ('{\n\n"alternatives" : [{\n"confidence" : 1,5', ":22: not JSON"),
        ('{\n"alternatives" : [', ":20: not JSON"),
        ('{"a":' * 100_000, ":19: not JSON"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_in_the_results_of_vosk_is_named(ending, message, tmp_path):
    with pytest.raises(torchkn.TorchknError, match=message):
        read_nbest(write(tmp_path / "list", [VOSK, ending]))


def test_a_result_from_a_file_can_be_pickled(model, tmp_path):
    found, out = reranked(write(tmp_path / "list", FAIRSEQ), model)
    pickle.loads(pickle.dumps(found)).write(tmp_path / "again", full=True)
    assert (tmp_path / "again").read_text() == out.read_text()


def test_the_bars_of_scoring_and_tuning_reach_their_ends(model, monkeypatch):
    left = {}

    @contextmanager
    def bar(what, amount, unit):
        left[what] = amount
        yield lambda done: left.update({what: left[what] - done})

    for module in (features, tuning):
        monkeypatch.setattr(module, "progress", bar)
    lists = [[(BAD, -1), (GOOD, -2)]] * 100
    torchkn.rescore(lists, model, tune=lists, tune_reference=[GOOD] * 100)
    assert left == {"scoring": 0, "tuning": 0}


def test_every_format_is_named_in_the_help_and_the_docstring(cli):
    said = cli("rescore", "--help").out
    assert all(name in said and f"`{name}`" in torchkn.rescore.__doc__ for name in FORMATS)


@pytest.mark.parametrize("seed", range(3))
def test_espnets_short_cut_reads_what_the_general_reader_does(seed, tmp_path):
    draw = random.Random(seed)
    texts = ["a b", "", " a", "é  b ", "a\tb", "a\r", "\ufeffa"]
    scores = ["-1.25", "tensor(-0.1)", "tensor(-3., device='cuda:0')", "7", "-.5", "1e-3", "-inf"]
    scores += ["0.12345678901234567", "tensor(1", "tensors(1)", "1.2.3", "-", "1 2"]
    (folder := tmp_path / "1best_recog").mkdir()

    def read(**options):
        try:
            return contents(tmp_path, **options)
        except torchkn.TorchknError as error:
            return str(error)

    for _ in range(150):
        keys = draw.choices(["u", "v-1", "w(", "<s>", "é"], k=2)
        write(folder / "text", [f"{key} {draw.choice(texts)}" for key in keys])
        write(
            folder / "score",
            [
                f"{key} {draw.choice(scores[: draw.choice([5, 13])])}"
                for key in keys[:: draw.choice([1, 1, -1])]
            ],
        )
        assert read() == read(encoding="utf-8")
