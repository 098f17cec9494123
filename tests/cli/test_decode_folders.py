"""A speech model's folder with a `language_model/`: using one, and writing one."""

import json
import shutil

import numpy as np
import pytest
import safetensors.numpy
from speech import CORPUS, LETTERS, misheard, speech_folder, spoken
from support import ROOT, pretrained, write

import torchkn
from torchkn import ctc
from torchkn.models.files.model_file import ModelFile

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
CAPITALS = list(map(str.upper, LETTERS))
CAT = spoken(LETTERS, misheard("the ", "c", "k", "at sat"))
SPEECH = ROOT / "examples/speech"


@pytest.fixture(scope="module")
def lm(tmp_path_factory):
    path = tmp_path_factory.mktemp("lm") / "lm.safetensors"
    torchkn.train(CORPUS, 3, lowercase=True).save(path)
    return path


@pytest.fixture
def folder(lm, tmp_path):
    folder = speech_folder(tmp_path / "speech", CAPITALS)
    ctc.build_ctcdecoder(CAPITALS, lm, alpha=0.7, beta=0.25).save_to_dir(folder)
    return folder


@pytest.fixture
def logits(tmp_path):
    safetensors.numpy.save_file({"a": CAT}, path := tmp_path / "logits.safetensors")
    return path


def test_a_folders_model_is_used_unless_it_is_overruled(cli, folder, lm, logits):
    def weights(*flags):
        return json.loads(cli("decode", "--acoustic", folder, logits, "--json", *flags).out)[
            "weights"
        ]

    done = cli("decode", "--acoustic", folder, logits)
    assert done.out == "a THE CAT SAT\n"
    assert "language_model/lm.bin, with --alpha 0.7 --beta 0.25 --oov-penalty 8;" in done.err
    done = cli("decode", "--acoustic", folder, logits, "--no-model")
    assert done.out == "a THE KAT SAT\n" and "language_model" not in done.err
    assert weights("--beta", 2) == {"alpha": 0.7, "beta": 2, "oov_penalty": 8}
    assert weights("-m", lm) == {"alpha": 0.5, "beta": 0, "oov_penalty": 8}


def test_mistakes(cli, folder, lm, logits, tmp_path):
    flags = ["decode", "--acoustic", folder, logits]
    cli(*flags, "--no-model", "-m", lm, fails="--no-model cannot be used with --model")
    cli(*flags, "--no-model", "--alpha", 1, fails="--alpha needs --model")
    cli(*flags, "--save-folder", folder, fails="the name of a new folder")
    cli(*flags, "--save-folder", tmp_path / "a", "--out", tmp_path / "a/b", fails="inside")
    write(folder / "language_model/attrs.json", ["{}"])
    cli(*flags, fails="attrs.json: expected a JSON object of alpha")
    shutil.rmtree(folder / "language_model")
    cli(*flags, "--save-folder", tmp_path / "a", fails="--save-folder needs --model")
    assert cli(*flags).out == "a THE KAT SAT\n"


def test_a_repository_is_like_a_folder(cli, folder, logits, tmp_path, monkeypatch):
    shutil.copytree(
        folder, (cached := tmp_path / "cache/models--owner--name") / f"snapshots/{'a' * 40}"
    )
    (cached / "refs").mkdir()
    (cached / "refs/main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert cli("decode", "--acoustic", "owner/name", logits).out == "a THE CAT SAT\n"
    shutil.rmtree(next(cached.glob("snapshots/*/language_model")))
    assert cli("decode", "--acoustic", "owner/name", logits).out == "a THE KAT SAT\n"


def test_a_binary_without_spellings_gets_them_from_the_folder(cli, folder, logits):
    data = ROOT / "tests/data/kenlm"
    shutil.copy(data / "probing-unspelled.bin", folder / "language_model/lm.bin")
    write(
        folder / "language_model/unigrams.txt", ModelFile(data / "model.arpa").read().encoder.vocab
    )
    assert "the model scores words" in cli("decode", "--acoustic", folder, logits).err


def test_a_tuned_folder_opens_in_pyctcdecode(cli, tmp_path):
    pytest.importorskip("kenlm")
    real = pytest.importorskip("pyctcdecode")
    torchkn.train(ROOT / "examples/corpus.txt", 3, lowercase=True).save(lm := tmp_path / "lm")
    flags = ["decode", "-m", lm, SPEECH / "test.safetensors", "--labels", SPEECH / "vocab.json"]
    flags += ["--tune", SPEECH / "dev.safetensors", "--tune-reference", SPEECH / "dev.ref"]
    report = json.loads(cli(*flags, "--json", "--save-folder", tmp_path / "new").out)
    assert (tmp_path / "new/language_model/3gram.bin").read_bytes().startswith(b"mmap lm")
    decoder = real.BeamSearchDecoderCTC.load_from_dir(tmp_path / "new")
    model, weights = decoder.model_container[decoder._model_key], report["weights"]
    assert (model.alpha, model.beta) == (weights["alpha"], weights["beta"]) != (0.5, 0)
    saved = safetensors.numpy.load_file(SPEECH / "test.safetensors")
    texts = {each["id"]: each["text"] for each in report["transcripts"]}
    assert sum(decoder.decode(saved[k].astype(np.float32)) == texts[k] for k in texts) >= 13


def test_a_written_folder_serves_as_the_acoustic_model(cli, folder, lm, logits, tmp_path):
    weights = ["--alpha", 0.9, "--beta", -1, "--oov-penalty", 3.25]
    cli(
        "decode",
        "--acoustic",
        folder,
        logits,
        "-m",
        lm,
        *weights,
        "--save-folder",
        tmp_path / "new",
    )
    done = cli("decode", "--acoustic", tmp_path / "new", logits)
    assert done.out == "a THE CAT SAT\n" and " ".join(map(str, weights)) in done.err
    noise = np.random.default_rng(0).uniform(-1, 1, 8000)
    heard = [torchkn.SpeechRecogniser(each, False)(noise) for each in (folder, tmp_path / "new")]
    assert heard[0] == heard[1] and heard[0].text


def test_labels_that_pyctcdecode_would_misread_leave_no_folder(cli, lm, tmp_path):
    labels = ["<blk>", "the", "c@@", "at"]
    safetensors.numpy.save_file(
        {"a": spoken(labels, labels[1:])}, logits := tmp_path / "a.safetensors"
    )
    flags = ["decode", logits, "--labels", write(tmp_path / "labels", labels), "-m", lm]
    before = {*tmp_path.iterdir()}
    cli(*flags, "--save-folder", tmp_path / "new", fails="would misread the label")
    assert {*tmp_path.iterdir()} == before


def test_the_recogniser_takes_the_folders_weights_and_any_audio(folder, lm, tmp_path):
    soundfile, _ = map(pytest.importorskip, ("soundfile", "soxr"))
    recogniser = torchkn.SpeechRecogniser(folder)
    assert recogniser.decoder.alpha == 0.7 and recogniser.decoder(CAT)[0].text == "THE CAT SAT"
    assert torchkn.SpeechRecogniser(folder, None).decoder(CAT)[0].text == "THE KAT SAT"
    assert torchkn.SpeechRecogniser(folder, lm).decoder.alpha == 0.5
    noise = np.random.default_rng(0).uniform(-1, 1, 8000).astype(np.float32)
    soundfile.write(path := tmp_path / "a.wav", noise, 8000, "FLOAT")
    assert recogniser(path).score == pytest.approx(recogniser(noise, 8000).score, abs=0.01)
    assert recogniser(noise).score != pytest.approx(recogniser(path).score, abs=1)
    for wrong in (np.zeros((2, 8000)), np.zeros(8000, np.int16), noise * np.nan):
        with pytest.raises(torchkn.TorchknError, match="the audio"):
            recogniser(wrong)


@pytest.mark.slow
def test_the_recogniser_hears_speech(tmp_path):
    pytest.importorskip("soxr")
    pretrained("AutoConfig", name := "facebook/wav2vec2-base-960h")
    recogniser = torchkn.SpeechRecogniser(name, torchkn.train(ROOT / "examples/corpus.txt", 3))
    found = recogniser(SPEECH / "requests.flac")
    assert "TICKETS TO PERTH" in found.text
    assert found.words[0].start * recogniser.frame_seconds == pytest.approx(0.2, abs=0.05)
