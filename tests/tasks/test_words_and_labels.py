"""How labels meet a model's words: its letters, its marks and its case."""

import math

import numpy as np
import pytest
from speech import CORPUS, LETTERS, misheard, spoken

import torchkn
from torchkn import CTCDecoder, TorchknError


def assert_read_as(lm, labels, said, read, **options):
    decoder = CTCDecoder(labels, lm, alpha=1, label_threshold=-18, **options)
    (found,) = decoder(spoken(labels, said))
    assert found.score == pytest.approx(float(lm.score([read])), abs=2e-4)


@pytest.mark.parametrize("space", ["", "_", "#", "@", "<sp>", "<SPACE>", "SIL", "<w>", "Ġ", "|"])
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_a_model_over_letters_has_any_name_for_its_space_or_none(space, case):
    def cut(text):
        return " ".join(space if each == " " else each for each in text)

    lm, labels = torchkn.train(map(cut, CORPUS), 4), ["", "|", *map(case, LETTERS[2:-1])]
    logits = spoken(LETTERS[:-1], misheard("the c", "a", "u", "t sat"))
    (found,) = CTCDecoder(labels, lm, alpha=1)(logits)
    assert found.text == case("the cat sat")
    assert found.score == pytest.approx(math.log(0.4) + float(lm.score([cut("the cat sat")])))


def test_a_model_with_many_words_of_one_letter_is_still_over_words():
    lm = torchkn.train(["a b c d e f g"] * 9 + ["say a b", "spell c d"], 2)
    assert_read_as(lm, LETTERS, "say a b", "say a b")


MARKED = [
    "ring at&t now", "you & me", "the u.s. is big .", "see it.com , mr. x", "it is 1,000 .",
    "at&t.com is « big » ...", "« big»deal",
]  # fmt: skip
MARKS = [*LETTERS, *"&.,01«»"]


@pytest.mark.parametrize("lexicon", [False, True])
@pytest.mark.parametrize(
    ("said", "read"),
    [
        ("ring at&t now", "ring at&t now"),
        ("you&me", "you & me"),
        ("ring at&t.", "ring at&t ."),
        ("ring at&t, mr. x", "ring at&t , mr. x"),
        ("see it. it.com, 1,000,", "see it . it.com , 1,000 ,"),
        ("the u.s., it.is", "the u.s. , it . is"),
        ("«big» big»deal... ..", "« big » big»deal ... . ."),
    ],
)
def test_a_word_of_the_model_is_whole_and_other_marks_stand_alone(said, read, lexicon):
    lm = torchkn.train(MARKED, 3)
    assert_read_as(lm, MARKS, said, read, lexicon=lexicon)
    pieces = [said[k : k + 3].replace(" ", "▁") for k in range(0, len(said), 3)]
    labels = list(dict.fromkeys(["", "▁", "▁the", *MARKS[2:], *pieces]))
    assert_read_as(lm, labels, pieces, read, lexicon=lexicon)


def test_unknown_words_beside_a_mark_score_as_if_spaces_parted_them():
    decoder = CTCDecoder(MARKS, torchkn.train(MARKED, 3))
    glued, parted = (decoder(spoken(MARKS, each))[0] for each in ("at&q u.z", "at & q u . z"))
    assert glued.text == "at&q u.z" and glued.score == pytest.approx(parted.score)


def test_a_number_is_whole_in_a_model_without_punctuation():
    lm = torchkn.train(["it is 1,000.", "it is 0.1, or 1", "0 or 1"], 3, strip_punctuation=True)
    assert_read_as(lm, MARKS, "it is 1,000. or 0.1, 0. 1.0", "it is 1,000 or 0.1 0 1 0")


@pytest.mark.parametrize(
    ("said", "written"),
    [
        ("DIE STRASSE", "die straße"),
        ("die strasse", "die Straße"),
        ("die straße", "DIE STRASSE"),
        ("DIE STRAßE", "die Straße"),
        ("DIE STRAẞE", "die straße"),
    ],
)
def test_a_sharp_s_equals_two_letters_if_one_side_lacks_it(said, written):
    assert_read_as(torchkn.train([written], 2), ["", *sorted(set(said))], said, written)


@pytest.mark.parametrize("said", ["die maße", "die masse"])
def test_a_sharp_s_counts_if_both_sides_have_it(said):
    lm = torchkn.train(["die maße", "die masse", "eine masse"], 2)
    assert_read_as(lm, [*LETTERS, "ß"], said, said)


@pytest.mark.parametrize(
    "options",
    [
        {"nbest": 2.5}, {"nbest": "2"}, {"nbest": None}, {"nbest": math.inf}, {"beam": 2.5},
        {"beam": "9"}, {"alpha": "1"}, {"beta": None}, {"oov_penalty": [1]},
        {"beam_threshold": None}, {"label_threshold": "x"}, {"lexicon": 3}, {"lexicon": [3]},
    ],
    ids=str,
)  # fmt: skip
def test_a_setting_of_the_wrong_type_is_named(options):
    [name], nbest = options, options.get("nbest", 1)
    with pytest.raises(TorchknError, match=f"{name}.* must be"):
        CTCDecoder(LETTERS, **{} if name == "nbest" else options).stream(nbest=nbest)


def test_a_whole_number_may_have_any_type():
    logits = spoken(LETTERS, misheard("c", "a", "u", "t"))
    for two in (2.0, np.int8(2), np.float32(2)):
        assert len(CTCDecoder(LETTERS, beam=two)(logits, nbest=two)[0].nbest) == 2
