"""Files of hotwords as toolkits write them."""

import pytest
from support import write

from torchkn import TorchknError, TorchknWarning
from torchkn.tasks.decode.scorer import phrase_files
from torchkn.tasks.decode.scorer.phrase_files import read_phrases

pytestmark = pytest.mark.filterwarnings("error")
PLAIN, WEIGHED = [("new york", None), ("rome", None)], [("new york", 2.5), ("rome", None)]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["# cities", "new york\t2.5", "", "rome"], WEIGHED),
        (["new york :2.5", "rome"], WEIGHED),
        (["new york:2.5,rome"], WEIGHED),
        (["▁ne w ▁york :2.5 #0.25 @NEW_YORK", "▁ro me @ROME"], WEIGHED),
        (["phrase,weight", "new york,2.5", "rome,"], WEIGHED),
        (["new york;2,5", "rome"], WEIGHED),
        (['"new york","2.5",', ",,", '"rome"'], WEIGHED),
        (["Boost, note, Word", "2.5E+00,big,new york", ",old,rome"], WEIGHED),
        (['{"new york": 2.5, "rome": null}'], WEIGHED),
        (["[", '["new york", 2.5],', '"rome"]'], WEIGHED),
        (['{"hotwords": [{"word": "new york", "weight": 2.5}, {"word": "rome"}]}'], WEIGHED),
        (['{"text": "new york", "boost": 2.5}', '{"text": "rome"}'], WEIGHED),
        (['["new york", "rome"]'], PLAIN),
        (["new york, rome"], PLAIN),
        (["new york,", "rome,"], PLAIN),
        (["new yo@@ rk", "ro ##me"], PLAIN),
        (["n e w | y o r k |", "r o m e |"], PLAIN),
        (["new york_new york", "rome_rome"], PLAIN),
        (["北京，上海、广州"], [("北京", None), ("上海", None), ("广州", None)]),
        (["route 66\t3", "area 51"], [("route 66", 3), ("area 51", None)]),
    ],
)
def test_each_form(lines, expected, tmp_path):
    assert read_phrases(write(tmp_path / "hot", lines)) == expected


@pytest.mark.parametrize(
    "lines",
    [
        ["route 66", "rome"],
        ["john 3:16", "10:30"],
        ["1,000 miles"],
        ["10,000"],
        ["paris, texas", "rome", "oslo"],
        ["[noise] gate", "meet @noon", "we are #1", "snake_case"],
    ],
)
def test_numbers_and_marks_that_belong_to_phrases_stay(lines, tmp_path):
    assert read_phrases(write(tmp_path / "hot", lines)) == [(line, None) for line in lines]


@pytest.mark.parametrize(
    ("lines", "expected", "message"),
    [
        (["台灯 20", "new york 5"], [("台灯", 20), ("new york", 5)], "taken for its weight"),
        (["boeing 747"], [("boeing 747", None)], "hot:1: the number .* is taken for a word"),
    ],
)
def test_a_guess_is_shown(lines, expected, message, tmp_path):
    with pytest.warns(TorchknWarning, match=message):
        assert read_phrases(write(tmp_path / "hot", lines)) == expected


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["a", "b :900"], "hot:2: the weight '900'"),
        (["a,5", "b,900"], "hot:1: cannot tell if 5 is a phrase or a weight"),
        (["", '["a",', '"b" "c"]'], "hot:3: this is not JSON"),
        (['["a", 5, "b"]'], "item 2 is not a phrase"),
        (['{"a": "much"}'], "hot: item 1: the weight 'much'"),
        (["a", "b" * 1001], "hot:2: the phrase is longer"),
        (["a", "", *"bcde"], "hot:5: there are more than the limit of 3 phrases"),
        (["a,b,c,d"], "hot: there are more than the limit of 3 phrases"),
    ],
)
def test_a_bad_file_names_its_line(lines, message, tmp_path, monkeypatch):
    monkeypatch.setattr(phrase_files, "PHRASE_LIMIT", 3)
    with pytest.raises(TorchknError, match=message):
        read_phrases(write(tmp_path / "hot", lines))


def test_nemos_other_spellings_are_spoken_forms(tmp_path):
    [(phrase, weight)] = read_phrases(write(tmp_path / "hot", ["gpu_gpu_g p u"]))
    assert (phrase, phrase.forms, weight) == ("gpu", ["g p u"], None)
