"""What `decode` does to Whisper's text."""

import json

import numpy as np
import pytest
from support import ROOT, pretrained, write

from torchkn.tasks.decode.recognise.whisper_model import Segment as Span
from torchkn.tasks.decode.recognise.whisper_text import keep_words_whole, timed, with_capitals
from torchkn.text.phrases import PhraseMatcher

WHISPER = "openai/whisper-tiny"


@pytest.mark.parametrize(
    ("boosted", "plain", "expected"),
    [
        (" of which Archy ballad, Ray", " of which Archibald, Ray", " of which Archibald, Ray"),
        (" a Lee and her came", " a Leander came", " a Leander came"),
        (" then Archy stood", " then Archie stood", " then Archy stood"),
        (" then Archy is here", " then Archie's here", " then Archy is here"),
        (" then Archy was here", " then Archie here", " then Archy was here"),
        (" Archy was silent", " Archive of Sam", " Archy was silent"),
    ],
)
def test_a_hotword_does_not_cut_a_longer_word_in_two(boosted, plain, expected):
    hotwords = PhraseMatcher({"Archy": "Archy", "Lee": "Lee"})
    assert keep_words_whole(hotwords, boosted, plain) == expected


def test_a_hotword_gets_its_own_capitals():
    phrases = ["Archy", "McDonald", "Will", "New York", "lugger", "TURN IT ON", "NVDA"]
    hotwords = PhraseMatcher(dict(zip(phrases, phrases, strict=True)))
    text = " Lugger, archy's Mcdonald will turn it on in new york, anarchy, nvda."
    expected = " Lugger, Archy's McDonald will turn it on in New York, anarchy, NVDA."
    assert with_capitals(hotwords, text, pretrained("AutoTokenizer", WHISPER)) == expected


@pytest.mark.parametrize(
    ("segments", "cut", "times"),
    [
        ([" He lift early", " don't go she sad"], 15, [(1, 2), (3, 4)]),
        ([" He left early don", " t go she said"], 22, [(1, 2), (3, 4)]),
        ([" He left"], None, [(1, 9)]),
        ([], None, [(0, 9)]),
    ],
)
def test_a_text_takes_the_times_of_another_hearing(segments, cut, times):
    text = ' He left early. "Don\'t go," she said.'
    heard = [Span(each, 1 + 2 * k, 2 + 2 * k) for k, each in enumerate(segments)]
    found = timed(Span(text, 0, 9), heard)
    assert [each.text for each in found] == ([text[:cut], text[cut:]] if cut else [text])
    assert [each[1:3] for each in found] == times


@pytest.mark.slow
def test_every_format_has_the_same_words(cli, tmp_path):
    soundfile, _ = map(pytest.importorskip, ("soundfile", "soxr"))
    pretrained("AutoConfig", WHISPER)
    samples, rate = soundfile.read(ROOT / "examples/speech/requests.flac")
    soundfile.write(path := tmp_path / "long.wav", np.tile(samples, 7), rate)
    flags = ["decode", "--acoustic", WHISPER, path, "--language", "en", "--beam", 1]
    flags += ["--hotwords", write(tmp_path / "hot", ["KyoTo"])]
    [found] = json.loads(cli(*flags, "--format", "json").out)
    assert cli(*flags).out == f"long {found['text']}\n" and "KyoTo" in found["text"]
    assert " ".join(each["text"] for each in found["segments"]) == found["text"]
    assert len(found["segments"]) > 2
