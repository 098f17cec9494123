"""Lexicons in which a spelling writes a word."""

import math
import pickle

import numpy as np
import pytest
from speech import LETTERS, label_sequences, misheard, spoken
from support import write

import torchkn
from torchkn import CTCDecoder, TorchknError, TorchknWarning

UNPRUNED = {"beam": 100_000, "beam_threshold": math.inf, "label_threshold": -math.inf}
BAR = ["", "|", *LETTERS[2:]]
PHONEMES = ["<blk>", "T", "UW", "G", "OW", "S", "SH", "H", "IY"]
TEXT = ["go to two", "to go too", "two go", "go to go", "too two to"]


def best(decoder, labels, said, **options):
    return decoder(spoken(labels, said), **options)[0].text


def parses(heard, lexicon, boundary):
    """Every list of words whose spellings make up the labels, with or without a boundary."""
    if boundary and heard[:1] == [boundary]:
        yield from parses(heard[1:], lexicon, boundary)
    elif not heard:
        yield []
    for word, spelling in lexicon:
        size = len(spelling)
        if heard[:size] == spelling and (not boundary or heard[size:][:1] in ([], [boundary])):
            yield from ([word, *rest] for rest in parses(heard[size:], lexicon, boundary))


SYSTEMS = {
    "letters": (["", "|", "a", "b"], ["a |", "a |", "a |", "b a |", "a | b |"], "|"),
    "phonemes": (["", "A", "AB", "B"], ["A B", "A B", "AB", "A", "B B"], None),
    "pieces": (["", "▁a", "▁b", "c"], ["▁a", "▁a", "▁a c", "▁b", "▁b ▁a c"], None),
    "closing pieces": (["", "a</w>", "b", "c</w>"], ["a</w>", "a</w>", "b a</w>", "b c</w>"], None),
}


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("seed", range(2))
def test_each_text_scores_as_its_spellings_and_its_words(system, seed):
    labels, spellings, boundary = SYSTEMS[system]
    pairs = list(zip(["to", "two", "too", "go", "gone"], spellings, strict=False))
    lexicon = [(word, each.removesuffix(" |").split()) for word, each in pairs]
    lm = torchkn.train([*TEXT, "gone to"], 3)
    logits = np.random.default_rng(seed).normal(0, 1.5, (5, 4)).astype(np.float32)
    chances = {}
    for ids, chance in label_sequences(logits).items():
        heard = [labels[k] for k in ids]
        heard = [x for k, x in enumerate(heard) if x != "|" or heard[k - 1 : k] != ["|"]]
        for words in parses(heard, lexicon, boundary):
            chances[" ".join(words)] = chances.get(" ".join(words), 0) + chance
    expected = {
        text: math.log(chance) + 0.7 * float(lm.score([text])) + 0.3 * len(text.split())
        for text, chance in chances.items()
    }
    decoder = CTCDecoder(labels, lm, 0.7, 0.3, lexicon=map("\t".join, pairs), **UNPRUNED)
    found = {each.text: each.score for each in decoder(logits, nbest=10**5)[0].nbest}
    assert len(found) > 20 and found == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("word", ["graeme", "Graeme"])
def test_a_spelling_writes_its_word_which_the_model_scores(word):
    lm = torchkn.train(["ask graeme now", "ask now"], 3)
    lexicon = ["ask", "now\tn o w |", f"{word}\tg r a h a m |", f"{word}\tg r a y a m |"]
    decoder = CTCDecoder(BAR, lm, alpha=1, lexicon=lexicon)
    logits = spoken(BAR, misheard("ask|gra", "h", "y", "am|now"))
    for each in (decoder, pickle.loads(pickle.dumps(decoder))):
        (found,) = each(logits, nbest=5)
        assert [one.text for one in found.nbest] == [f"ask {word} now"]
        assert found.score == pytest.approx(math.log(0.6) + float(lm.score(["ask graeme now"])))
        assert [(w.text, w.start, w.end) for w in found.words] == [
            ("ask", 0, 5), (word, 8, 19), ("now", 22, 27),
        ]  # fmt: skip
    stream = decoder.stream(nbest=5)
    assert stream.feed(logits[:14]).text == "ask gra"
    assert stream.feed(logits[14:]).finish() == found == pickle.loads(pickle.dumps(found))


HOMOPHONES = {"to": "T UW", "two": ["T", "UW"], "too": [["T", "UW"]], "go": ["G OW"]}


def test_the_model_or_a_hotword_chooses_among_homophones():
    said = ["G", "OW", "T", "UW", "T", "UW"]
    decoder = CTCDecoder(PHONEMES, torchkn.train(TEXT, 3), lexicon=HOMOPHONES)
    (found,) = decoder(spoken(PHONEMES, said))
    assert [(w.text, w.start, w.end) for w in found.words] == [
        ("go", 0, 3), ("to", 4, 7), ("two", 8, 11),
    ]  # fmt: skip
    assert best(decoder, PHONEMES, said, hotwords={"To Too": 9}) == "go to too"
    assert best(CTCDecoder(PHONEMES, lexicon=HOMOPHONES), PHONEMES, said) == "go to to"
    with pytest.warns(TorchknWarning, match="cannot spell the hotword 'goes'"):
        best(decoder, PHONEMES, said, hotwords=["goes"])


def test_a_spelling_of_several_words_and_a_hotword_that_is_not_listed():
    lexicon = ["COVID-19\tc o v i d | n i n e t e e n |", "covid", "tests"]
    decoder = CTCDecoder(BAR, lexicon=lexicon)
    assert best(decoder, BAR, "covid||nineteen|tests") == "COVID-19 tests"
    assert best(decoder, BAR, "covid|tests|") == "covid tests"
    assert best(decoder, BAR, "covid|jabs", hotwords=["Jabs"]) == "covid jabs"


def test_a_model_over_letters_scores_the_spelling():
    lm = torchkn.train(["g r a h a m | a", "a | h a m"], 3)
    decoder = CTCDecoder(BAR, lm, alpha=1, lexicon=["graeme\tg r a h a m |", "a\ta |"])
    (found,) = decoder(spoken(BAR, "graham|a"))
    assert found.text == "graeme a"
    assert found.score == pytest.approx(float(lm.score(["g r a h a m | a"])), abs=1e-4)


def test_words_of_a_script_without_spaces_are_joined():
    labels = ["", "bei3", "jing1", "hao3"]
    decoder = CTCDecoder(labels, lexicon={"北京": "bei3 jing1", "好": "hao3"})
    (found,) = decoder(spoken(labels, labels[1:]))
    assert (found.text, [word.text for word in found.words]) == ("北京好", ["北京", "好"])


FILES = {
    "flashlight": ["she\tSH IY |", "see\tS IY |", "see\tS H IY |"],
    "kaldi": ["!SIL SIL", "<UNK> SPN", "she SH IY #1", "see S IY", "see S H IY"],
    "probabilities": ["she 1.0 SH IY", "see\t0.9\t0.2\tS IY", "see 0.1 S H IY"],
    "cmudict": [";;; a comment", "she  SH IY1 # a note", "see  S IY1", "see(2)  S H IY0"],
    "spreadsheet": ["she,SH IY", "see,S IY", "see,S H IY"],
    "other case": ["she sh iy", "", "see s iy", "see s h iy"],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("style", FILES)
def test_the_files_of_other_toolkits(style, tmp_path):
    decoder = CTCDecoder(PHONEMES, lexicon=write(tmp_path / "lexicon.txt", FILES[style]))
    assert best(decoder, PHONEMES, ["SH", "IY", "S", "H", "IY", "S", "IY"]) == "she see see"


@pytest.mark.parametrize(
    "lines", [["the cat", "a cat sat"], ["<eps> 0", "the 1", "cat 2"], ["the\t90", "cat\t3"]]
)
def test_sentences_and_numbered_words_are_not_spellings(lines, tmp_path):
    decoder = CTCDecoder(LETTERS, lexicon=write(tmp_path / "words.txt", lines))
    assert best(decoder, LETTERS, misheard("the c", "a", "u", "t")) == "the cat"


def test_the_command_reads_spellings(cli, tmp_path):
    safetensors = pytest.importorskip("safetensors.numpy")
    said = spoken(BAR, misheard("t", "e", "|", "a|graham"))
    safetensors.save_file({"u": said}, logits := tmp_path / "logits.safetensors")
    labels = write(tmp_path / "tokens.txt", ["-", *BAR[1:]])
    lexicon = write(tmp_path / "lexicon.txt", ["tea t e a |", "graeme g r a h a m |"])
    assert cli("decode", logits, "--labels", labels, "--lexicon", lexicon).out == "u tea graeme\n"


def test_a_line_that_the_labels_cannot_spell_is_named(tmp_path):
    path = write(tmp_path / "lexicon.txt", ["a\ta |", "café\tc a f é |", "b\tb |"])
    with pytest.warns(TorchknWarning, match="lexicon.txt:2: 'é' is not one of the labels"):
        assert best(CTCDecoder(BAR, lexicon=path), BAR, "a|b") == "a b"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["cat K AE T", "dog D AO G"], "lexicon.txt:1: 'AE' is not one of the labels"),
        (["", "graeme\tgraham"], "lexicon.txt:2: 'graham' is not one"),
        (["new york\tn y |"], "lexicon.txt:1: the word before the tab holds a space"),
        ([" "], "lexicon.txt: there are no words"),
    ],
)
def test_a_bad_lexicon_is_refused(lines, message, tmp_path):
    with pytest.raises(TorchknError, match=message):
        CTCDecoder(BAR, lexicon=write(tmp_path / "lexicon.txt", lines))
