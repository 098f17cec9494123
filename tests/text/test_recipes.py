import random
import sys
import unicodedata

import pytest

from benchmarks.plain_filter import normalise
from torchkn import TorchknError
from torchkn.text.normaliser import Normaliser

MARKS = "，。、„”“«»」「《》´∶：？！（）；–～’━\u3008\u3009\u2329【】％►—．…"


@pytest.fixture
def prepare():

    def run(lines, recipe):
        data = "".join(f"{line}\n" for line in lines).encode("utf-8", "surrogateescape")
        return Normaliser(recipe=recipe)(data).decode("utf-8", "surrogateescape").split("\n")[:-1]

    return run


def test_examples(prepare):
    lines = ["  Émile paid 1,250.75—“ΟΔΟΣ”\tnow… ", "", "١٢ 한"]
    assert prepare(lines, "ccnet") == [
        'emile paid 0,000.00 - "οδος"now...',
        "",
        "00 \u1112\u1161\u11ab",
    ]
    assert prepare(lines, "datatrove")[0] == 'emile paid 0.0 - "οδος"now...'
    with pytest.raises(TorchknError, match="ccnet or datatrove"):
        Normaliser(recipe="c4")


@pytest.mark.parametrize("recipe", ["ccnet", "datatrove"])
def test_random_lines(prepare, recipe):
    rng = random.Random(0)
    parts = [
        *" \t\x1f\x01\x85\xa0\u2003\u0301\u0323.,\u066b19٣１Σİ한\u302e\u1b44😀\udcff\udce2",
        *MARKS,
    ]
    parts += ["Plain TEXT, @AZ[`az{~", "seven ch", "   ", "12", "3.4", "0.", "\x7f"] * 5
    lines = ["".join(rng.choices(parts, k=rng.randint(0, 9))) for _ in range(6000)]
    assert prepare(lines, recipe) == [normalise(line, recipe) for line in lines]


def test_every_character(prepare):
    codes = range(11, sys.maxunicode + 1)
    chars = [c for c in map(chr, codes) if unicodedata.category(c) not in ("Cs", "Cn", "Co")]
    lines = ["".join(chars[at : at + 8]) for at in range(0, len(chars), 8)]
    assert prepare(lines, "ccnet") == [normalise(line, "ccnet") for line in lines]


def test_unspaced_scripts_are_split_into_characters():
    text = "我爱GPU 2024年。\nカナ\u3000ไทย\n한국어 café\n"
    expected = "我 爱 GPU 2024 年 。\nカ ナ ไ ท ย\n한국어 café\n"
    assert Normaliser(characters=True)(text.encode()).decode() == expected
