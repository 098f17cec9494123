"""One recogniser for every speech model, with its terms and subtitles."""

import json
import pickle
import random
import re

import numpy as np
import pytest
from speech import LETTERS, misheard, spoken
from support import ROOT, pretrained, write

import torchkn
from torchkn import CTCDecoder, Hotwords, PhraseBoost, TorchknError, TorchknWarning, Word
from torchkn.tasks.decode.recognise.subtitles import subtitle_lines
from torchkn.text.phrases import PhraseMatcher

SPEECH = ROOT / "examples/speech"
WHISPER, WAV2VEC2 = "openai/whisper-tiny", "facebook/wav2vec2-base-960h"


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("NEW YORK's mayor, in New  york-city", ["NEW YORK", "New  york"]),
        ("'york' and yorkshire and York\u2019s", ["york", "York"]),
        ("삼성은 삼성전자 나이 나", ["삼성", "나"]),
        ("我爱北京市", ["北京"]),
        ("don't, Don", ["Don"]),
    ],
)
def test_phrases_are_whole_words_before_any_ending(text, found):
    matcher = PhraseMatcher({p: p for p in ("new york", "York", "삼성", "나", "北京", "don")})
    assert [text[each.start : each.stop] for each in matcher.find(text)] == found


def test_a_term_counts_before_a_possessive():
    logits = spoken(LETTERS, misheard("the c", "u", "a", "t's hat"))
    decoder = CTCDecoder(LETTERS)
    assert decoder(logits)[0].text == "the cat's hat"
    assert decoder(logits, hotwords=["cut"])[0].text == "the cut's hat"
    assert decoder(logits, hotwords=Hotwords(["Cut"], keep_case=True))[0].text == "the Cut's hat"
    assert decoder(logits, hotwords=Hotwords(blocked=["cat", "cut"]))[0].text == "the hat"


def test_a_term_counts_before_a_particle():
    labels = ["", " ", *"삼성상은"]
    logits = spoken(labels, misheard("삼", "성", "상", "은"))
    assert CTCDecoder(labels)(logits)[0].text == "삼상은"
    assert CTCDecoder(labels)(logits, hotwords=["삼성"])[0].text == "삼성은"


def test_a_very_short_term_gets_a_smaller_weight_unless_it_has_its_own():
    decoder, logits = CTCDecoder(LETTERS), spoken(LETTERS, "ar art")
    plain = decoder(logits)[0].score
    for hotwords, gain in ((["AR"], 2), (["art"], 5), ({"AR": 5}, 5)):
        assert decoder(logits, hotwords=hotwords)[0].score - plain == pytest.approx(gain, abs=0.01)


def test_lists_of_strings_are_for_each_utterance_even_with_numbers():
    labels = [*LETTERS, "7"]
    logits = [spoken(labels, misheard(a, b, c, "t")) for a, b, c in ("cua", "hoa")]
    with pytest.warns(TorchknWarning, match="one utterance's list"):
        found = CTCDecoder(labels)(logits, hotwords=[["cut", "77"], ["gate", "7"]])
    assert [each.text for each in found] == ["cut", "hat"]
    assert found[0].score - found[0].acoustic_score == pytest.approx(5)


def test_phrase_boost_takes_the_same_lists(tmp_path):
    torch, tokenizer = pytest.importorskip("torch"), pretrained("AutoTokenizer", WHISPER)

    def gain(boost, text):
        state, total = boost.start(), 0.0
        for token in tokenizer.encode(text, add_special_tokens=False):
            total += boost.score(state)[0, token].item()
            state = boost.advance(state, torch.tensor([token]))
        return total

    path = write(tmp_path / "names.txt", ["TeamViewer = team viewer\t4", "darn\t-200", "삼성\t3"])
    listed = Hotwords(
        {"TeamViewer": 4, "삼성": 3}, spoken={"TeamViewer": "team viewer"}, blocked=["darn"]
    )
    for given in (str(path), path, listed):
        boost = pickle.loads(pickle.dumps(PhraseBoost(given, tokenizer)))
        texts = " team viewer's.", " darn's.", " 삼성은.", " names.txt."
        assert [gain(boost, text) for text in texts] == pytest.approx([4, -200, 3, 0], abs=1e-3)
        assert boost.rewrite(" Team viewer's darn bug.") == " TeamViewer's bug."


def test_the_command_counts_terms(cli, tmp_path):
    import safetensors.numpy

    said = {"a": "the cat's cat sat", "b": "the dog"}
    logits = {key: spoken(LETTERS, text) for key, text in said.items()}
    safetensors.numpy.save_file(logits, path := tmp_path / "logits.safetensors")
    (labels := tmp_path / "labels.json").write_text(json.dumps(LETTERS))
    flags = ["decode", path, "--labels", labels, "--hotwords"]
    flags += [write(tmp_path / "hot", ["Cat", "dog", "log"]), "--reference"]
    flags += [write(tmp_path / "ref", ["a The cat's hat sat.", "b The log."])]
    found = cli(*flags, "--json")
    assert "differ in punctuation" in found.err and "--ignore both" in found.err
    terms = {"found": {"Cat": 1}, "missed": {"log": 1}, "false": {"Cat": 1, "dog": 1}}
    assert json.loads(found.out)["terms"] == terms
    assert "terms: 1 found; 1 missed ('log' 1); 2 false ('Cat' 1, 'dog' 1)" in cli(*flags).out
    for ignore, errors in (("nothing", 5), ("case", 3), ("punctuation", 4), ("both", 2)):
        found = cli(*flags, "--json", "--ignore", ignore)
        assert json.loads(found.out)["wer"] == pytest.approx(100 * errors / 6)
        assert ("differ in" in found.err) == (ignore != "both")


def assert_within_limits(text):
    cues = [cue.split("\n") for cue in text.removeprefix("WEBVTT\n\n").strip().split("\n\n")]
    for _, times, *lines in cues:
        numbers = np.array(re.findall(r"\d+", times), float).reshape(2, 4)
        assert 0 <= np.diff(numbers @ [3600, 60, 1, 0.001])[0] <= 6.501
        assert 1 <= len(lines) <= 2 and max(map(len, lines)) <= 42
    return " ".join(line for cue in cues for line in cue[2:])


@pytest.mark.parametrize("format", ["srt", "vtt"])
def test_subtitles_keep_their_limits(format):
    draw, words, at = random.Random(0), [], 0
    for _ in range(500):
        start, at = at + draw.choice([0, 1, 50]), at + 50 + draw.choice([1, 5, 600])
        words.append(Word("x" * draw.randint(1, 30), start, at, None))
    text = "\n".join(subtitle_lines(words, 0.02, format))
    assert assert_within_limits(text) == " ".join(word.text for word in words)


def test_text_stays_text_in_webvtt():
    lines = subtitle_lines([Word("<b>&-->", 50, 100, None)], 0.02, "vtt")
    assert list(lines) == [
        "WEBVTT",
        "",
        "1",
        "00:00:01.000 --> 00:00:02.500",
        "&lt;b&gt;&amp;--&gt;",
        "",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", [WAV2VEC2, WHISPER])
def test_python_gives_what_the_command_gives(name, cli, tmp_path):
    soundfile, _ = map(pytest.importorskip, ("soundfile", "soxr"))
    pretrained("AutoConfig", name)
    samples, rate = soundfile.read(whole := SPEECH / "requests.flac")
    soundfile.write(part := tmp_path / "z.wav", samples[: len(samples) // 2], rate, "FLOAT")
    options = {"language": "en"} if name == WHISPER else {}
    hot = write(tmp_path / "hot.txt", ["2 = two", "friday\t-200"])
    flags = ["decode", "--acoustic", name, whole, part, "--hotwords", hot, "--beam", 2]
    cli(
        *flags, *(f"--{k}={v}" for k, v in options.items()), "--format=vtt", "--out", tmp_path / "s"
    )

    recogniser = torchkn.SpeechRecogniser(name, beam=2, **options)
    found = recogniser([whole, samples[: len(samples) // 2]], rate, hotwords=hot, times=True)
    for each, file in zip(found, ("requests.vtt", "z.vtt"), strict=True):
        assert recogniser.subtitles(each, "vtt") == (text := (tmp_path / "s" / file).read_text())
        assert assert_within_limits(text) == each.text
        assert " 2 tickets" in each.text.lower() and "friday" not in each.text.lower()
        assert pickle.loads(pickle.dumps(each)) == each
    own = recogniser([part, part], hotwords=[None, Hotwords(blocked=["tickets"])])
    assert ["tickets" in each.text.lower() for each in own] == [True, False]
    assert recogniser([]) == []
    with pytest.raises(TorchknError, match="give one with -m"):
        recogniser.tune([part], ["buy two tickets"])


@pytest.mark.slow
def test_whisper_is_tuned_and_refuses_what_it_cannot_do():
    pytest.importorskip("soxr")
    pretrained("AutoConfig", WHISPER)
    lm, path = torchkn.train(ROOT / "examples/corpus.txt", 3), SPEECH / "requests.flac"
    with pytest.raises(TorchknError, match="--lexicon is for a CTC model"):
        torchkn.SpeechRecogniser(WHISPER, lexicon=["a"])
    with pytest.raises(TypeError, match="alpah"):
        torchkn.SpeechRecogniser(WHISPER, alpah=1)
    recogniser = torchkn.SpeechRecogniser(WHISPER, lm, language="en", beam=2)
    with pytest.raises(TorchknError, match="times=True"):
        recogniser.subtitles(found := recogniser(path))
    recogniser.decoder.alpha = 50
    recogniser.tune([path], [found.text])
    assert recogniser.decoder.alpha == 0.3
