"""ARPA as training streams it, with words as they were written, and in NeMo's form."""

import gzip
import io
import math
import re
import sys
import warnings

import numpy as np
import psutil
import pytest
from support import ROOT, TEST, TRAIN, VALID, assert_close, python, write

import torchkn
from torchkn.cli import lmplz_flags
from torchkn.cli.main import build_parser
from torchkn.formats.arpa import write as arpa
from torchkn.models import trainer
from torchkn.runtime.columns import workspace

IDS = [[int(word[1:]) for word in line.split()] for line in TRAIN]
UNCOMPOSED = ["\u09b8\u09ae\u09df cafe\u0301 caf\xe9", "\u0300 \u0340 \u0374 \u02b9"]


@pytest.mark.parametrize(
    "options",
    [
        {"order": 1},
        {"order": 5},
        {"order": 20, "prune": [0, 0, 1]},
        {"order": 3, "prune": [8], "smoothing": "katz"},
        {"order": 3, "valid": VALID, "min_count": 9},
        {"order": 4, "vocab_size": 70, "bos_id": 7, "eos_id": 7, "prune": [0, 0, 0, 1]},
        {"order": 3, "vocab_size": 70},
    ],
    ids=lambda options: "-".join(options),
)
def test_streamed_arpa_is_the_export_of_the_tables(tmp_path, monkeypatch, options):
    corpus = IDS if "vocab_size" in options else TRAIN
    (lm := torchkn.train(corpus, **options)).save(tmp_path / "saved.arpa")
    monkeypatch.setattr(workspace, "BLOCK_ROWS", 700)
    monkeypatch.setattr(workspace, "_PIECE_ROWS", 1)
    monkeypatch.setattr(arpa, "_TASK_BYTES", 9000)
    monkeypatch.setattr(
        workspace.Workspace, "store", lambda self, array: workspace.store_in(self.folder(), array)
    )
    made = torchkn.train(corpus, **options, out=tmp_path / "streamed.arpa", threads=2)
    assert (tmp_path / "streamed.arpa").read_bytes() == (tmp_path / "saved.arpa").read_bytes()
    assert list(made.ngrams(made.order)) == list(lm.ngrams(lm.order))


def test_a_model_that_outgrows_memory_is_still_returned(model, tmp_path, monkeypatch):
    def held(space, *rest, real=trainer._held, **more):
        space.room = 0
        return real(space, *rest, **more)

    monkeypatch.setattr(trainer, "_held", held)
    lm = torchkn.train(TRAIN, 4, out=tmp_path / "m.arpa", temp_dir=tmp_path)
    assert lm.score(TEST).equal(model.score(TEST))
    assert [path.name for path in tmp_path.iterdir()] == ["m.arpa"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_arpa_output_keeps_within_the_memory_limit(tmp_path):
    words = np.random.default_rng(0).zipf(1.1, (200_000, 15)) % 50_000
    np.savetxt(corpus := tmp_path / "text", words, "word%d")
    program = (
        "import sys; from torchkn.cli.main import main; assert not main(sys.argv[1:]); "
        "print(open('/proc/self/status').read())"
    )
    out = tmp_path / "m.arpa"
    done = python("-c", program, "train", corpus, "--memory", "400M", "--out", out)
    assert done.returncode == 0, done.stderr
    assert int(re.search(r"VmHWM:\s*(\d+)", done.stdout)[1]) << 10 < 400 << 20 < out.stat().st_size


def test_the_habits_of_lmplz(cli, tmp_path):
    corpus = write(tmp_path / "corpus", TRAIN)
    torchkn.train(TRAIN, 3, prune=[0, 0, 1]).save(tmp_path / "m.arpa")
    expected, prune = (tmp_path / "m.arpa").read_text(), ["-o", 3, "--prune", 0, 0, 1]
    habits = ["-S", "80%", "-T", tmp_path / "prefix", "--discount_fallback"]
    assert cli("train", *prune, *habits, stdin=corpus.read_bytes()).out == expected
    assert cli("train", *prune, corpus).out == expected
    assert cli("train", *prune, "-", stdin=corpus.read_bytes()).out == expected
    assert "\n0\t<s>\t" in expected
    cli("train", corpus, "--prune", 0, 0.5, fails="'0.5' is not one")
    cli("train", corpus, "-S", "much", fails="not a size")
    cli("train", corpus, "-S", "1G", "--memory", "1G", fails="not both")
    cli("train", corpus, "-T", tmp_path / "no/such", fails="not a folder")
    cli("train", corpus, "--smoothing", "glm", fails="ARPA cannot hold")


def test_the_long_flags_of_lmplz(cli, tmp_path):
    corpus, out = write(tmp_path / "corpus", TRAIN), tmp_path / "lm.txt"
    flags = ["--order", 3, "--text", corpus, "--memory", "80%", "--temp_prefix", tmp_path]
    expected = cli("train", "-o", 3, corpus).out
    for _ in range(2):  # the second run replaces a model that is not named like one
        cli("train", *flags, "--arpa", out)
        assert out.read_text() == expected
    cli("train", *flags, "--arpa", packed := tmp_path / "lm.gz")
    assert gzip.decompress(packed.read_bytes()).decode() == expected
    cli("train", *flags, "--arpa", corpus, fails="also an input")
    cli("train", *flags, "--arpa", write(tmp_path / "notes", ["a"]), fails="would be lost")
    cli("train", *flags, "--arpa", out, "--out", out, fails="not both")
    cli("train", corpus, "--arpa", out, "--smoothing", "glm", fails="ARPA cannot hold")


def test_a_terminal_gets_no_model(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    cli("train", write(tmp_path / "corpus", TRAIN), fails="--out")


def test_sizes_are_in_the_units_of_lmplz(monkeypatch):
    monkeypatch.setattr("torchkn.runtime.memory.usable_memory", lambda: 1 << 60)
    monkeypatch.setattr("torchkn.runtime.memory.resident_memory", lambda: 0)

    def memory(size):
        return lmplz_flags.options(build_parser().parse_args(["train", "-S", size]))["memory"]

    assert set(map(memory, ["1048576", "1073741824b", "1048576k", "1024M", "1G"])) == {1 << 30}
    assert memory("50%") == pytest.approx(psutil.virtual_memory().total / 2)
    with pytest.warns(torchkn.TorchknWarning, match="is 10.0 MiB, which is too little"):
        assert memory("10M") > 300 << 20


def test_arpa_keeps_words_as_they_were_written(cli, tmp_path):
    corpus, out = write(tmp_path / "corpus", UNCOMPOSED), tmp_path / "m.arpa"
    assert "NFC" not in cli("train", corpus, "-o", 2, "--out", out).err
    lm, words = torchkn.load(out), " ".join(UNCOMPOSED).split()
    assert list(lm.vocab)[3:] == words and not lm.score_tokens(UNCOMPOSED).oov.any()
    peer = pytest.importorskip("kenlm").Model(str(out))
    assert all(word in peer for word in words)


def test_exporting_warns_only_if_composing_changed_the_text(cli, tmp_path):
    made, out = tmp_path / "m", tmp_path / "m.arpa"
    for lines, flags, warned in (
        (UNCOMPOSED, [], True),
        (UNCOMPOSED, ["--vocab", tmp_path / "corpus"], True),
        (UNCOMPOSED, ["--no-nfc"], False),
        (["Caf\xe9 \u2019 \u09b8\u09ae"], ["--lowercase"], False),
    ):
        cli("train", write(tmp_path / "corpus", lines), "-o", 2, "--out", made, *flags)
        assert ("--no-nfc" in cli("convert", made, out).err) == warned
    cli("train", corpus := write(tmp_path / "corpus", UNCOMPOSED), "--out", made)
    assert "--no-nfc" in cli("prune", made, out, "--entropy", 0).err
    assert "--no-nfc" in cli("mix", made, made, "--weights", 1, 1, "--out", out).err
    assert "--no-nfc" in cli("train", corpus, "--nfc", "--out", out).err


def nemo_scorer(path, size):
    """Check what NeMo's reader relies on. Returns a scorer of id sequences by the backoff rule."""
    header, *sections, end = path.read_bytes().decode().split("\n\n")
    assert header.startswith("\\data\\\nngram 1=") and end == "\\end\\\n" and len(sections) > 1
    rows = {}
    for section, count in zip(sections, re.findall(r"=(\d+)", header), strict=True):
        lines = section.split("\n")[1:]
        assert len(lines) == int(count)
        for logprob, words, *backoff in (line.split("\t") for line in lines):
            gram = tuple(w if len(w) > 1 else ord(w) - 100 for w in words.split(" "))
            assert gram not in rows
            assert all(w in range(size) for w in gram if w not in ("<s>", "</s>", "<unk>"))
            if len(gram) > 1:
                assert gram[1:] in rows and gram[:-1] in rows and "<unk>" not in gram
            rows[gram] = float(logprob), float(*backoff)
    assert {("<s>",), ("</s>",), ("<unk>",)} <= set(rows)

    def token(gram):
        if gram in rows or len(gram) == 1:
            return rows.get(gram, rows["<unk>",])[0]
        return rows.get(gram[:-1], (0, 0))[1] + token(gram[1:])

    def score(ids):
        ids = ("<s>", *ids, "</s>")
        grams = (ids[max(k - len(sections), 0) : k] for k in range(2, len(ids) + 1))
        return math.log(10) * sum(map(token, grams))

    return score


@pytest.mark.parametrize(
    "markers", [{}, {"bos_id": 69, "eos_id": 69}, {"bos_id": 68, "eos_id": 69}]
)
@pytest.mark.parametrize("order", [1, 4])
def test_nemo_form_of_bare_ids(cli, tmp_path, markers, order):
    out, options = tmp_path / "m.arpa", {"vocab_size": 70, **markers}
    lm = torchkn.train(IDS[50:], order, out=out, nemo=True, **options)
    text = [" ".join(map(str, ids)) for ids in IDS[:80]]
    assert_close(list(map(nemo_scorer(out, 70), IDS[:80])), lm.score(text), 1e-4)
    (lm := torchkn.prune(lm, 3e-4)).save(tmp_path / "pruned")  # which leaves suffixes unlisted
    cli("convert", tmp_path / "pruned", out, "--nemo")
    lm.save(tmp_path / "saved.arpa", nemo=True)
    assert (tmp_path / "saved.arpa").read_bytes() == out.read_bytes()
    assert_close(list(map(nemo_scorer(out, 70), IDS[:80])), lm.score(text), 1e-4)


@pytest.mark.parametrize("markers", [{}, {"bos_id": -1, "eos_id": -1}])
def test_nemo_form_of_pieces_reads_back(cli, tmp_path, markers):
    sentencepiece = pytest.importorskip("sentencepiece")
    lines = (ROOT / "examples/corpus.txt").read_text("utf-8").splitlines()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines),
        model_writer=(proto := io.BytesIO()),
        vocab_size=150,
        num_threads=1,
        minloglevel=2,
        **markers,
    )
    (pieces := tmp_path / "sp.model").write_bytes(proto.getvalue())
    splitter = sentencepiece.SentencePieceProcessor(model_file=str(pieces))
    text, out = ["set ж timer", *lines[:30]], tmp_path / "m.arpa"
    corpus = write(tmp_path / "corpus", [text[0], *lines[10:]])
    said = cli("train", corpus, "-o", 3, "--tokenizer", pieces, "--nemo", "--out", out).err
    lm = torchkn.train(corpus, 3, tokenizer=pieces)
    assert "text settings" not in said
    assert_close(list(map(nemo_scorer(out, 150), splitter.encode(text))), lm.score(text), 1e-4)
    assert_close(torchkn.load(out, tokenizer=pieces).score(text), lm.score(text), 1e-4)

    spelled = [" ".join(each) for each in splitter.encode([text[0], *lines], out_type=str)]
    lm = torchkn.train(spelled, 3, out=tmp_path / "pieces.arpa")
    said = cli("convert", tmp_path / "pieces.arpa", out, "--tokenizer", pieces, "--nemo").err
    assert "n-grams were left out" in said
    found = list(map(nemo_scorer(out, 150), splitter.encode(lines[:30])))
    assert_close(found, lm.score(spelled[1:31]), 1e-4)


def test_convert_keeps_a_tokenizer(cli, tmp_path):
    tokenizers = pytest.importorskip("tokenizers")
    splitter = tokenizers.Tokenizer(tokenizers.models.BPE(unk_token="<unk>"))
    splitter.pre_tokenizer = tokenizers.pre_tokenizers.Metaspace()
    settings = {"vocab_size": 30, "special_tokens": ["<unk>", "<s>", "</s>"]}
    splitter.train_from_iterator(TRAIN, tokenizers.trainers.BpeTrainer(**settings))
    splitter.save(str(pieces := tmp_path / "bpe.json"))
    spelled = [" ".join(each.tokens) for each in splitter.encode_batch(TRAIN + TEST)]
    lm = torchkn.train(spelled[: len(TRAIN)], 3, out=tmp_path / "m.arpa")
    cli("convert", tmp_path / "m.arpa", tmp_path / "m", "--tokenizer", pieces)
    pieces.unlink()
    assert_close(torchkn.load(tmp_path / "m").score(TEST), lm.score(spelled[len(TRAIN) :]), 1e-4)


def test_what_nemo_cannot_read_is_refused(cli, model_path, tmp_path):
    cli("convert", model_path, tmp_path / "m.arpa", "--nemo", fails="give its --tokenizer")
    cli("convert", model_path, tmp_path / "m", "--nemo", fails="a form of ARPA")
    cli("train", "--nemo", stdin=b"a b", fails="give its --tokenizer")
    with warnings.catch_warnings(action="ignore"):
        torchkn.train([[1]], 2, vocab_size=55_196, nemo=True, out=tmp_path / "m.arpa")
        (tmp_path / "m.arpa").read_text("utf-8")
    with pytest.raises(torchkn.TorchknError, match="limit of 55,196 tokens"):
        torchkn.train([[1]], 2, vocab_size=55_197, nemo=True, out=tmp_path / "m.arpa")
