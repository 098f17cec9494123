"""`torchkn decode`, from saved logits and from recordings."""

import json
import re

import numpy as np
import pytest
import safetensors.numpy
from speech import LETTERS, misheard, spoken
from support import ROOT, pretrained, write

import torchkn
from torchkn.tasks.decode.recognise.inputs import list_utterances

SPEECH = ROOT / "examples/speech"
LOGITS = [SPEECH / "test.safetensors", "--labels", SPEECH / "vocab.json"]
RECORDING, WAV2VEC2 = SPEECH / "requests.flac", "facebook/wav2vec2-base-960h"


@pytest.fixture(scope="module")
def lm(tmp_path_factory):
    path = tmp_path_factory.mktemp("decode") / "lm.safetensors"
    torchkn.train(ROOT / "examples/corpus.txt", 3).save(path)
    return path


@pytest.fixture
def saved(tmp_path):
    """Writes logits over `LETTERS`, and gives the arguments that decode them."""

    def save(**logits):
        safetensors.numpy.save_file(logits, path := tmp_path / "logits.safetensors")
        (labels := tmp_path / "labels.json").write_text(json.dumps(LETTERS))
        return [path, "--labels", labels]

    return save


def texts(output):
    return dict(f"{line} ".split(" ", 1) for line in output.splitlines())


def test_it_tunes_and_reports_what_jiwer_measures(cli, lm, tmp_path):
    jiwer, out = pytest.importorskip("jiwer"), tmp_path / "best.txt"
    flags = ["-m", lm, *LOGITS, "--reference", SPEECH / "test.ref", "--json"]
    tuning = ["--tune", SPEECH / "dev.safetensors", "--tune-reference", SPEECH / "dev.ref"]
    report = json.loads(cli("decode", *flags, *tuning, "--out", out).out)
    references, found = texts((SPEECH / "test.ref").read_text()), texts(out.read_text().lower())
    assert list(found) == list(references)
    assert report["wer"] == pytest.approx(
        100 * jiwer.wer([*references.values()], [*found.values()])
    )
    assert 0 < report["gain_interval"][0] < report["wer_greedy"] - report["wer"]
    given = [f"--{name.replace('_', '-')}={value}" for name, value in report["weights"].items()]
    assert json.loads(cli("decode", *flags, *given).out)["wer"] == report["wer"]
    assert json.loads(cli("decode", *flags, *tuning, "--beta", 1).out)["weights"]["beta"] == 1


def test_rescore_reads_its_lists(cli, tmp_path):
    cli("decode", *LOGITS, "--nbest", 20, "--out", out := tmp_path / "lists.jsonl")
    torchkn.train(ROOT / "examples/corpus.txt", 3, lowercase=True).save(lm := tmp_path / "lm")
    rescored = texts(cli("rescore", "-m", lm, out).out)
    assert len(rescored) == 16 and rescored != texts(cli("decode", *LOGITS).out)


def test_times_in_json_and_subtitles(cli, saved, tmp_path):
    flags = saved(a=spoken(LETTERS, [*"hi there", *[""] * 50, *" you"]))
    [record] = json.loads(cli("decode", *flags, "--format", "json", "--frame-seconds", 0.1).out)
    spans = [(each["text"], each["start"], each["end"]) for each in record["words"]]
    assert spans == [("hi", 0, 0.3), ("there", 0.6, 1.5), ("you", 11.8, 12.3)]
    cli("decode", *flags, "--out", out := tmp_path / "a.srt")
    assert out.read_text() == (
        "1\n00:00:00,000 --> 00:00:00,800\nhi there\n\n2\n00:00:02,360 --> 00:00:02,960\nyou\n\n"
    )
    cli("decode", *LOGITS, "--out", tmp_path / "all.srt", fails="a file of subtitles each")
    cli("decode", *LOGITS, "--format", "srt", "--out", tmp_path / "all")
    assert len(list(tmp_path.glob("all/test-*.srt"))) == 16


def test_hotwords_and_lexicons(cli, lm, saved, tmp_path):
    flags = ["decode", "-m", lm, *saved(a=spoken(LETTERS, misheard("to ", "k", "p", "erth")))]
    assert cli(*flags).out == "a to perth\n"
    assert (
        cli(*flags, "--hotwords", write(tmp_path / "hot", ["To Kerth\t12"])).out == "a to kerth\n"
    )
    assert (
        cli(*flags, "--lexicon", write(tmp_path / "words", ["to", "kerth"])).out == "a to kerth\n"
    )
    cli(*flags, "--hotwords", write(tmp_path / "hot", ["a", "b\tmuch"]), fails="hot:2")


@pytest.mark.parametrize(
    ("logits", "message"),
    [
        (np.zeros((3, 5), np.float32), "'b': the logits have 5 columns"),
        (np.full((3, 29), np.nan, np.float32), "'b': the logits of frame 0 are NaN"),
        (np.zeros((3, 29), np.int32), "'b' is I32"),
    ],
)
def test_bad_logits_name_their_utterance(logits, message, cli, saved):
    cli("decode", *saved(a=spoken(LETTERS, "a"), b=logits), fails=message)


def test_mistakes(cli, lm, saved, tmp_path):
    assert cli("decode", *saved(a=np.zeros((0, 29), np.float32))).out.strip() == "a"
    cli("decode", LOGITS[0], fails="--labels")
    cli("decode", lm, *LOGITS[1:], fails="goes after -m")
    cli("decode", *LOGITS, "--alpha", 1, fails="--alpha needs --model")
    cli("decode", *LOGITS, "--reference", SPEECH / "dev.ref", fails="no reference for 16")
    for value in (0, "nan", 11):
        cli("decode", *LOGITS, "--frame-seconds", value, fails="must be from 0.0001 to 10")
    cli("decode", *LOGITS, "--out", tmp_path / "a.ass", fails="cannot write ass")
    flags = saved(a=spoken(LETTERS, "a"))
    cli("decode", *flags, "--out", flags[0], fails="input")
    flags[0].write_bytes(flags[0].read_bytes()[:-9])
    cli("decode", *flags, fails="cut short")
    pytest.importorskip("soundfile")
    cli("decode", RECORDING, fails="--acoustic")
    cli("decode", write(tmp_path / "a.wav", ["text"]), fails="neither")


@pytest.mark.parametrize("suffix", ["wav", "aiff", "au"])
def test_no_audio_is_left_out_in_silence(suffix, tmp_path):
    pytest.importorskip("soundfile").write(path := tmp_path / f"a.{suffix}", np.ones(8000), 8000)
    path.write_bytes(path.read_bytes()[:9000])
    write(tmp_path / "b.m4a", ["x"])
    with pytest.warns(torchkn.TorchknWarning) as caught:
        list_utterances([str(tmp_path)], None)
    left, cut = (str(each.message) for each in caught)
    assert "left out 'b.m4a'" in left and f"a.{suffix}: the recording is cut short" in cut


@pytest.mark.filterwarnings("error")
def test_a_recording_that_came_through_a_pipe_is_whole(tmp_path):
    pytest.importorskip("soundfile").write(path := tmp_path / "a.wav", np.ones(8000), 8000)
    data = path.read_bytes()
    path.write_bytes(data[:40] + b"\xff" * 4 + data[44:])
    assert list_utterances([str(path)], None)[0].seconds == 1


@pytest.mark.slow
def test_perfect_silence_has_no_words(cli, lm, tmp_path):
    pytest.importorskip("soundfile").write(path := tmp_path / "a.wav", np.zeros(32_000), 16_000)
    pretrained("AutoConfig", WAV2VEC2)
    assert cli("decode", "-m", lm, "--acoustic", WAV2VEC2, path).out.strip() == "a"


@pytest.mark.slow
def test_a_long_recording_at_another_rate_keeps_its_times(cli, lm, tmp_path):
    soundfile, soxr = map(pytest.importorskip, ("soundfile", "soxr"))
    pretrained("AutoConfig", WAV2VEC2)
    samples, rate = soundfile.read(RECORDING)
    twice = np.tile(soxr.resample(samples, rate, 44_100), 2)
    soundfile.write(path := tmp_path / "twice.wav", np.column_stack([twice, twice]), 44_100)
    flags, kept = ["decode", "-m", lm, "--format", "json"], tmp_path / "kept.safetensors"
    heard = cli(*flags, "--acoustic", WAV2VEC2, path, "--chunk-seconds", 6, "--save-logits", kept)
    [record] = json.loads(heard.out)
    assert record["text"].count("TWO TICKETS TO") == record["text"].count("RAIN IN") == 2
    first, second = (each["start"] for each in record["words"] if each["text"] == "TICKETS")
    assert second - first == pytest.approx(len(samples) / rate, abs=0.05)
    assert cli(*flags, kept, *LOGITS[1:]).out == heard.out


@pytest.mark.slow
def test_whisper_takes_a_model_and_hotwords(cli, lm, tmp_path):
    pytest.importorskip("soxr")
    pretrained("AutoConfig", name := "openai/whisper-tiny")
    flags = ["decode", "--acoustic", name, RECORDING, "--language", "en", "--beam", 1]
    plain = cli(*flags)
    assert "Kyoto" in plain.out and plain.err == ""
    boosted = cli(*flags, "--hotwords", write(tmp_path / "hot", ["in kioto\t20"])).out
    assert "rain in kioto" in boosted.lower()
    fused = cli(*flags, "-m", lm, "--alpha", 1, "--format", "srt").out
    assert re.match(r"1\n00:00:00,\d+ --> .*\nbuy two tickets", fused, re.IGNORECASE)
    cli(*flags, "--nbest", 2, fails="not for Whisper")
