"""KenLM's binaries as torchkn writes them, opened by torchkn and by KenLM's own programs."""

import shutil
import subprocess

import pytest
from binaries import FOLDER, LN10, SENTENCES, assert_tokens
from support import TEST, TRAIN, VALID, assert_close, write

import torchkn
from torchkn import TorchknError, TorchknWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
FORMS = [("probing", None), ("trie", None), ("trie", 8), ("trie", 4)]
MODELS = {
    "bigram": lambda: torchkn.train(TRAIN, 2),
    "5-gram": lambda: torchkn.train(TRAIN, 5),
    "fillers": lambda: torchkn.prune(torchkn.train(TRAIN, 4, smoothing="katz"), 3e-4),
    "empty orders": lambda: torchkn.train(TRAIN, 4, prune=[0, 0, 999]),
    "foreign": lambda: torchkn.load(FOLDER / "model.arpa"),
}


@pytest.mark.parametrize(("format", "bits"), FORMS)
@pytest.mark.parametrize("name", MODELS)
def test_kenlm_gives_the_models_own_scores(tmp_path, name, format, bits):
    lm, sentences = MODELS[name](), [*TEST, *SENTENCES]
    lm.save(path := tmp_path / "model.bin", format=format, quantize=bits)
    expected = (torchkn.quantize(lm, bits) if bits else lm).score_tokens(sentences)
    assert_close(torchkn.load(path, verify=True).score_tokens(sentences).logprob, expected.logprob)
    theirs = pytest.importorskip("kenlm").Model(str(path))
    assert_tokens(expected, [row for line in sentences for row in theirs.full_scores(line)])


@pytest.mark.parametrize(("format", "bits"), FORMS)
def test_files_are_as_large_as_build_binarys(model, tmp_path, format, bits):
    if not shutil.which("build_binary"):
        pytest.skip("KenLM's build_binary is not installed")
    model.save(tmp_path / "m.arpa")
    model.save(ours := tmp_path / "ours", format=format, quantize=bits)
    flags = ["-a", "22", "-q", str(bits), "-b", str(bits)] * bool(bits)
    subprocess.run(["build_binary", *flags, format, "m.arpa", "theirs"], cwd=tmp_path, check=True)
    assert ours.stat().st_size == (tmp_path / "theirs").stat().st_size
    said = subprocess.run(
        ["query", ours], input="\n".join(TEST) + "\n", capture_output=True, text=True, check=True
    )
    perplexity = float(said.stdout.split("including OOVs:")[1].split()[0])
    assert perplexity == pytest.approx(torchkn.load(ours).perplexity(TEST).perplexity, rel=1e-5)


@pytest.mark.parametrize("format", ["probing", "trie"])
def test_a_token_that_both_opens_and_ends_a_sentence(tmp_path, format):
    lm = torchkn.train([[1, 2, 3], [2, 1], [3, 3, 1]], 3, vocab_size=5, bos_id=0, eos_id=0)
    lm.save(tmp_path / "m", format=format)
    expected = float(lm([[2, 1, 3]]).sum())
    assert_close(torchkn.load(tmp_path / "m").score("2 1 3"), expected)
    assert_close(
        pytest.importorskip("kenlm").Model(str(tmp_path / "m")).score("2 1 3") * LN10, expected
    )


@pytest.mark.parametrize(("format", "bits"), FORMS[:3])
def test_decoders_load_them(model, tmp_path, format, bits):
    model.save(path := str(tmp_path / "m.bin"), format=format, quantize=bits)
    expected = float(torchkn.load(path).score("w0 w1", eos=False)) / LN10
    pytest.importorskip("kenlm")
    decoder = pytest.importorskip("pyctcdecode").build_ctcdecoder(["", " ", "w"], path, ["w0"])
    assert_close(decoder._language_model._kenlm_model.score("w0 w1", eos=False), expected)
    words = pytest.importorskip("flashlight.lib.text.dictionary").Dictionary(["w0", "w1"])
    lm = pytest.importorskip("flashlight.lib.text.decoder.kenlm").KenLM(path, words)
    state, first = lm.score(lm.start(False), 0)
    assert_close(first + lm.score(state, 1)[1], expected)


def test_every_command_writes_them(cli, model_path, tmp_path):
    text, out = write(tmp_path / "text", TRAIN), tmp_path / "m.bin"
    commands = [
        ["train", text, "-o", 3, "--out", out],
        ["convert", model_path, out],
        ["prune", model_path, out, "--ngrams", 500],
        [
            "mix",
            model_path,
            FOLDER / "model.arpa",
            "--valid",
            write(tmp_path / "v", VALID),
            "--out",
            out,
        ],
    ]
    for command in commands:
        for flags, kind in (["probing"], 0), (["trie"], 2), (["trie", "--quantize", 8], 5):
            assert "checkpoint" not in cli(*command, "--format", *flags).err
            assert out.read_bytes()[96] == kind and torchkn.load(out).score("w0").isfinite()
        cli(*command, "--format", "probing", "--quantize", 8, fails="give --format trie")


def test_what_the_format_cannot_keep_is_said(tmp_path):
    for options, words in (({"order": 7}, "MAX_ORDER=7"), ({"lowercase": True}, "text settings")):
        with pytest.warns(TorchknWarning, match=words):
            torchkn.train(TRAIN, **options, out=tmp_path / "m", format="trie")
    for options, words in (({"order": 1}, "at least 2"), ({"order": "inf"}, "cannot hold")):
        with pytest.raises(TorchknError, match=words):
            torchkn.train(TRAIN, **options, out=tmp_path / "x", format="probing")
