"""The tiny KenLM binaries of tests/data/kenlm, and KenLM's own answers to compare with."""

import math
import struct

import numpy as np
from support import ROOT, assert_close

FOLDER = ROOT / "tests/data/kenlm"
SENTENCES = (FOLDER / "sentences.txt").read_text("utf-8").splitlines()
TYPES = ["probing", "rest", "trie", "quantised", "array", "quantised-array"]
LN10 = math.log(10)


def binary(name):
    return FOLDER / f"{name}.bin"


def parse_query(cells):
    """Rows of (log10 probability, matched length, OOV flag), from cells of `query -v word`."""
    rows = [cell.split() for cell in cells]
    return [(float(score), int(length), word == "0") for word, length, score in rows]


_LINES = [line.split("\t") for line in (FOLDER / "scores.tsv").read_text("utf-8").splitlines()]
QUERIED = {name: parse_query(cells) for name, *cells in _LINES}


def assert_tokens(found, expected):
    """`found` is a `TokenScores`, and `expected` has rows as `kenlm`'s `full_scores` gives."""
    scores, lengths, oov = zip(*expected, strict=True)
    np.testing.assert_allclose(found.logprob.double() / LN10, scores, rtol=2e-7, atol=1e-5)
    assert found.order.tolist() == list(lengths)
    assert found.oov.tolist() == list(oov)


def arpa_rows(path):
    """{n-gram: (log10 probability, backoff)}, read without the package."""
    rows = [line.split("\t") for line in path.read_text("utf-8").splitlines() if "\t" in line]
    return {tuple(row[1].split(" ")): (float(row[0]), float([*row, 0][2])) for row in rows}


def assert_same_ngrams(path, expected):
    found = arpa_rows(path)
    assert found.keys() == expected.keys()
    assert_close([found[key] for key in expected], list(expected.values()), 1e-6)


WORDS = [key[0] for key in arpa_rows(FOLDER / "model.arpa") if len(key) == 1]


def scorer_bytes(name, paths, in_bytes=False):
    """A DeepSpeech scorer: a binary, a header, and an OpenFst tree with these paths of labels."""
    prefixes = sorted({tuple(path[:n]) for path in paths for n in range(len(path) + 1)})
    states, arcs, count = b"", b"", 0
    for prefix in prefixes:
        own = [(each[-1], at) for at, each in enumerate(prefixes) if each and each[:-1] == prefix]
        states += struct.pack(
            "<fIIII", 0 if list(prefix) in paths else math.inf, count, len(own), 0, 0
        )
        arcs += b"".join(struct.pack("<iifi", label, label, 0, at) for label, at in own)
        count += len(own)
    data = binary(name).read_bytes() + struct.pack("<4si?dd", b"EIRT", 6, in_bytes, 0.75, 1.85)
    data += struct.pack("<iI5sI8s", 2125659606, 5, b"const", 8, b"standard")
    data += struct.pack("<iiQQQQ", 1, 4, 0, 0, len(prefixes), count)
    for part in (states, arcs):
        data += bytes(-len(data) % 16) + part
    return data


def in_alphabet(alphabet):
    """The model's words as a scorer's paths. Each ends in a space."""
    return [[alphabet.index(letter) + 1 for letter in f"{word} "] for word in WORDS[3:]]


ENGLISH = " abcdefghijklmnopqrstuvwxyz'"
