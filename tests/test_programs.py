"""The stand-ins for SRILM's and KenLM's programs give what the originals give."""

import gzip
import hashlib
import os
import re
import shlex
import shutil
import sys
from collections import Counter

import pytest
from doc_examples import Session, agrees, examples
from programs import install, shell, write_texts
from support import ROOT, TEST, assert_close, write

import torchkn
from torchkn.text.reader import read_text

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32" or not shutil.which("bash"), reason="needs bash"),
    pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning"),
]
NUMBER = re.compile(r"(?<![^\s(=])-?\d+(?:\.\d+)?(?:e[-+]\d+)?(?![^\s),])")


def summary(printed):
    """(a hash of the words and the layout, a sum in which each number has a weight of its own)."""
    if "\\data\\" in printed:  # its lines may come in any order, and a backoff of 0 may be left out
        lines = re.sub(r"(?m)\t0$", "", printed).split("\n")
        printed = "\n".join(sorted(lines, key=lambda line: line.split("\t")[1:2] or [line]))
    numbers = [abs(float(each)) for each in NUMBER.findall(printed)]
    layout = hashlib.sha256(NUMBER.sub("#", printed).encode()).hexdigest()[:12]
    return layout, sum(each * (k % 7 + 1) for k, each in enumerate(numbers))


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    return install(tmp_path_factory.mktemp("bin"))


@pytest.fixture
def run(environment, tmp_path):
    write_texts(tmp_path)

    def running(command, status=0):
        done = shell(command, tmp_path, environment)
        assert done.returncode == status, (command, done.stderr[-2000:])
        return done

    return running


@pytest.mark.slow
def test_the_results_are_srilms(run):
    """The table has the `summary` of what SRILM 1.7.3 printed for each command, run in order."""
    for row in (ROOT / "tests/data/srilm.tsv").read_text("utf-8").splitlines():
        command, layout, total = row.split("\t")
        expected = layout, pytest.approx(float(total), rel=1e-6)
        assert summary(run(command).stdout) == expected, command


@pytest.mark.slow
def test_the_reference_commands(run, shared, tmp_path):
    for name in ("train", "test", "news"):
        (tmp_path / name).write_text(read_text(shared / f"data/french/{name}.txt.xz"), "utf-8")
    counts = Counter((tmp_path / "train").read_text("utf-8").split())
    write(tmp_path / "vocab", [*(word for word, n in counts.items() if n > 2), "jamaisvu"])
    for row in (shared / "reference/srilm-commands.tsv").read_text("utf-8").splitlines()[1:]:
        command, ngrams, flags, oovs, zeros, ppl = row.split("\t")
        run(command)
        model = [word for word in shlex.split(command) if word.endswith(".gz")][-1]
        with gzip.open(tmp_path / model, "rt", encoding="utf-8") as file:
            assert re.findall(r"ngram \d=(\d+)", file.read(200)) == ngrams.split(",")
        fields = run(f"ngram -lm {model} {flags} -ppl test").stdout.split()
        assert (fields[6], fields[8]) == (oovs, zeros)
        assert float(fields[13]) == pytest.approx(float(ppl), rel=1e-5)


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("ngram-count -text absent -lm out", 1, "absent: No such file"),
        ("ngram-count -text train -lm out -write absent/out", 1, "does not exist"),
        ("ngram-count -text train -lm train", 1, "also an input"),
        ("ngram-count -text train -lm out -order three", 2, "-order takes a whole number"),
        ("ngram-count -text train -lm out -maxent", 2, "-maxent is not supported"),
        ("ngram-count -text train -lm out -kndiscount -wbdiscount", 2, "conflict"),
        ("ngram-count -text tiny -lm out -kndiscount", 1, "use -wbdiscount"),
        ("ngram-count -text - -lm out", 1, "no words"),
        ("printf 'a\\0b' | ngram-count -text - -lm out", 1, "input:1: a NUL"),
        ("ngram -lm train -write-lm out", 1, "train: not a"),
        ("ngram -lm train -prune nan -write-lm out", 2, "-prune takes a number"),
        ("ngram -lm train -mix-lm2 news -write-lm out", 2, "in turn"),
        ("ngram-count -text news -lm - | sed '$d' | ngram -lm - -write-lm out", 1, "cut short"),
        ("ngram-count -text news -lm - | sed 9d | change-lm-vocab -vocab vocab", 1, "header"),
        ("compute-best-mix train news", 1, "train: this is not what"),
        ("lmplz -o 3 --text tiny --arpa out", 1, "give --discount_fallback"),
        ("lmplz -o 3 --text odd --arpa out", 1, "odd:3: <s> is not allowed"),
        ("lmplz -o 3 --text train --arpa out --vocab_pad 9", 1, "--vocab_pad is not supported"),
        ("build_binary -v trie train out", 1, "-v is not supported"),
        ("build_binary train out", 1, "train: not a"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, status, message, run, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = run(f"set +o pipefail; {command}", status)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("binary", ["-s", "trie", "-a 255 -q8 -b 8 trie"])
def test_kenlms_programs_give_kenlms_scores(binary, run, tmp_path):
    kenlm = pytest.importorskip("kenlm")
    if not (real := shutil.which("lmplz")):
        pytest.skip("KenLM's programs are not on the PATH")
    flags = "-S 200M --skip_symbols --discount_fallback -o 3 - --prune 0 0 1 <odd"
    run(f"{real} {flags} >real.arpa; lmplz {flags} >m.arpa; build_binary {binary} m.arpa m.bin")
    ours, theirs = (kenlm.Model(str(tmp_path / name)) for name in ("m.bin", "real.arpa"))
    scores = ([model.score(line) for line in TEST] for model in (ours, theirs))
    assert_close(*scores, 0.1 if "-q" in binary else 1e-4)


def test_the_recipe_of_the_docs_runs(environment, tmp_path, monkeypatch):
    pytest.importorskip("kaldilm")
    monkeypatch.setenv("PATH", environment["PATH"])
    shutil.copytree(ROOT / "examples", tmp_path / "work/examples")
    page = (ROOT / "docs/kaldi-vosk.md").read_text("utf-8").replace("```console", "```sh")
    with Session(tmp_path) as session:
        for example in examples(page):
            succeeded, printed = session.run(example)
            assert succeeded and agrees(example.shown or "...", printed), printed
    ids = dict(map(str.split, read_text(tmp_path / "work/words.txt").splitlines()))
    arcs = map(str.split, read_text(tmp_path / "work/G.fst.txt").splitlines())
    assert [ids["zydeco"]] in (arc[2:3] for arc in arcs)


def test_low_probabilities_are_pruned_as_by_srilm(run, cli, tmp_path):
    run("ngram-count -text train -unk -kndiscount -gt3min 1 -lm whole.arpa")
    run("ngram -lm whole.arpa -unk -prune-lowprobs -write-lm theirs.arpa")
    cli("prune", whole := tmp_path / "whole.arpa", tmp_path / "ours.arpa", "--low-probs")
    theirs = torchkn.load(tmp_path / "theirs.arpa")
    assert os.path.getsize(tmp_path / "theirs.arpa") < os.path.getsize(whole)
    for lm in (torchkn.load(tmp_path / "ours.arpa"), torchkn.prune(whole, low_probs=True)):
        assert_close(lm.score(TEST), theirs.score(TEST), 1e-4)
        rows = {words: values for n in (1, 2, 3) for words, *values in lm.ngrams(n)}
        for words, (logprob, _) in rows.items():
            if words[1:] in rows:
                assert logprob >= rows[words[:-1]][1] + rows[words[1:]][0] - 1e-5
