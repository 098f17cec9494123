"""Live streams, hotwords for each user, spoken forms, and the probabilities of words."""

import json
import pickle
import random
from dataclasses import replace

import numpy as np
import pytest
from speech import CORPUS, LETTERS, misheard, noisy, spoken
from support import write

import torchkn
from torchkn import CTCDecoder, Hotwords, TorchknError
from torchkn.tasks.decode.scorer import hotwords
from torchkn.tasks.decode.search import confidence
from torchkn.tasks.evaluate.accuracy import right_words

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
CAPITALS = [each.upper() for each in LETTERS]


@pytest.fixture(scope="module")
def decoder():
    return CTCDecoder(LETTERS, torchkn.train(CORPUS, 3), beam=16)


def talk(seed, sentences=30):
    return " ".join(random.Random(seed).choices(CORPUS, k=sentences))


@pytest.mark.parametrize(
    "names", [None, Hotwords(spoken={"NYC": "in new york"}, blocked=["the log"])]
)
@pytest.mark.parametrize("size", [1, 7, 90])
def test_final_words_come_once_and_are_those_of_the_whole(decoder, names, size):
    logits = noisy(talk(size), size)
    whole, stream, taken = decoder(logits, hotwords=names)[0], decoder.stream(hotwords=names), []
    for at in range(0, len(logits), size):
        taken += stream.feed(logits[at : at + size]).take_final()
        assert len(stream.pending) < 40 and taken == whole.words[: len(taken)]
        if at % 10 == 0:
            assert stream.text == stream.partial().text
            assert taken + stream.pending == stream.partial().words
    taken += stream.take_final(end=True)
    assert taken == whole.words
    given, wanted = ([w.probability for w in words[:-1]] for words in (taken, whole.words))
    assert given == pytest.approx(wanted)
    later = [replace(w, start=w.start + len(logits), end=w.end + len(logits)) for w in whole.words]
    assert stream.feed(logits).text == whole.text and stream.finish().words == later
    assert stream.feed(logits).finish() == whole


def test_final_words_in_a_script_without_spaces():
    labels, text = ["", " ", *"我爱你ab"], "我爱你 ab 你我 我爱b你"
    stream, taken = CTCDecoder(labels).stream(), []
    for frame in spoken(labels, text):
        taken += stream.feed(frame[None]).take_final()
        assert stream.text == stream.partial().text
    assert len(taken) > 5 and stream.text == text


def test_silence_after_speech_ends_an_utterance(decoder):
    stream, silence = decoder.stream(endpoint=10), spoken(LETTERS, [""] * 4)
    assert not stream.feed(silence).feed(silence).ended
    assert not stream.feed(spoken(LETTERS, "the cat ")).ended
    assert stream.feed(silence).ended
    assert [word.text for word in stream.take_final(end=True)] == ["the", "cat"]
    assert not stream.feed(silence).feed(silence).ended
    with pytest.raises(TorchknError, match="cannot be pickled"):
        pickle.dumps(stream)


def test_many_streams_in_one_call(decoder):
    logits, streams = [noisy(talk(k, 8), k) for k in range(9)], [decoder.stream() for _ in range(9)]
    with pytest.raises(TorchknError, match=r"stream 8: .*NaN"):
        decoder.feed(streams, [*logits[:8], logits[8] * np.nan])
    for at in range(0, max(map(len, logits)), 150):
        decoder.feed(streams, [each[at : at + 150] for each in logits])
    assert [each.finish() for each in streams] == decoder(logits)


def test_each_utterance_has_its_own_hotwords_which_are_prepared_once(decoder, monkeypatch):
    logits = spoken(LETTERS, ["b", {"a": 0.34, "i": 0.33, "o": 0.33}, "z"])
    lists = [["biz"], pickle.loads(pickle.dumps(Hotwords({"boz": 9}))), ["baz", "other"], None]
    found = decoder([logits] * 4, hotwords=lists)
    assert [each.text for each in found[:3]] == ["biz", "boz", "baz"]
    monkeypatch.setattr(hotwords, "make_language", None)
    assert found == [decoder(logits, hotwords=own)[0] for own in lists]
    with pytest.raises(TorchknError, match="4 lists of hotwords for 2"):
        decoder([logits] * 2, hotwords=lists)


def test_spoken_forms_accents_and_capitals():
    decoder = CTCDecoder(CAPITALS)
    logits = spoken(
        CAPITALS, [*"JOSE AND ZOE SAW COVID NINETEEN IN ", {"Q": 0.4, "K": 0.6}, *" FOUR"]
    )
    given = {
        "phrases": ["José", "Zoë", "Saw"],
        "spoken": {"COVID-19": "covid nineteen", "Q4": ["q four", "quarter four"]},
    }
    plain, found = decoder(logits)[0], decoder(logits, hotwords=Hotwords(**given))[0]
    assert found.text == "JOSÉ AND ZOË SAW COVID-19 IN Q4"
    assert (found.words[4].start, found.words[4].end) == (plain.words[4].start, plain.words[5].end)
    kept = decoder(logits, hotwords=Hotwords(**given, keep_case=True))[0]
    assert pickle.loads(pickle.dumps(kept)).text == "José AND Zoë Saw COVID-19 IN Q4"


@pytest.mark.parametrize(
    "lines",
    [
        ["Q4 = q four = quarter four\t6", "damn\t-inf", "Zoë"],
        [json.dumps([{"phrase": "Q4", "spoken": ["q four"]}, ["damn", -200], "Zoë"])],
    ],
)
def test_files_give_spoken_forms_and_blocked_words(cli, tmp_path, lines):
    from safetensors.numpy import save_file

    save_file({"a": spoken(LETTERS, "zoe damn q four")}, tmp_path / "logits.safetensors")
    (tmp_path / "vocab.json").write_text(json.dumps(LETTERS))
    flags = "--labels", tmp_path / "vocab.json", "--hotwords", write(tmp_path / "hot", lines)
    assert (
        cli("decode", tmp_path / "logits.safetensors", *flags, "--hotword-case").out == "a Zoë Q4\n"
    )


def test_a_blocked_word_gives_way_to_a_rival_or_is_left_out(decoder):
    blocked = Hotwords(blocked=["dog", "the mat"])
    said = [misheard("on the ", "l", "d", "og"), "a dog sat dog", "on the the mat mat", "dogs"]
    found = decoder([spoken(LETTERS, each) for each in said], hotwords=blocked)
    assert [each.text for each in found] == ["on the log", "a sat", "on", "dogs"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keep_case", [False, True])
@pytest.mark.parametrize(
    ("said", "given", "expected"),
    [
        ("c plus plus or c", {"spoken": {"C++": "c plus plus"}}, "C++ or c"),
        ("cat uh cat", {"spoken": {"Cat 5": "cat"}, "blocked": ["uh"]}, "Cat 5 Cat 5"),
        ("new york - a city", {"spoken": {"NYC": "new york"}}, "NYC - a city"),
        ("oh damn it", {"phrases": ["damn it"], "blocked": ["damn"]}, "oh it"),
    ],
)
def test_only_what_was_heard_is_rewritten_and_only_once(said, given, expected, keep_case):
    labels, names = [*LETTERS, "-"], Hotwords(**given, keep_case=keep_case)
    assert CTCDecoder(labels)(spoken(labels, said), hotwords=names)[0].text == expected


def test_calibrated_probabilities_tell_right_words_from_wrong(decoder):
    decoder, texts = pickle.loads(pickle.dumps(decoder)), [talk(k, 4) for k in range(80)]
    logits = [noisy(text, k, clarity=4.5) for k, text in enumerate(texts)]
    decoder.calibrate(decoder(logits[:40]), texts[:40])
    words = [each.words for each in decoder(logits[40:])]
    right = right_words([[word.text for word in own] for own in words], texts[40:])
    old, new = (
        np.array([getattr(w, name) for own in words for w in own])
        for name in ("confidence", "probability")
    )
    before, after = confidence.quality(old, right), confidence.quality(new, right)
    assert after["auc"] > 0.7 and after["nce"] > max(before["nce"], 0)
    assert new.mean() == pytest.approx(right.mean(), abs=0.05)


def test_auc_and_nce_by_hand():
    found = confidence.quality(np.array([0.9, 0.5, 0.5, 0.2]), np.array([True, True, False, False]))
    assert found == pytest.approx({"auc": 3.5 / 4, "nce": 1 + np.log2([0.9, 0.5, 0.5, 0.8]).mean()})
    assert right_words([["The", "dog,", "sat"], []], ["the big dog ran", "x"]).tolist() == [
        True,
        True,
        False,
    ]
