"""Files that KenLM reads in its own way: two unknown words, empty orders and large scorers."""

import itertools
import math
import shutil
import struct
import subprocess

import pytest
from binaries import ENGLISH, SENTENCES, WORDS, binary, in_alphabet, scorer_bytes
from support import assert_close, write

import torchkn

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
MARKERS = ["-99\t<s>\t-0.5", "-1\t</s>", "-0.5\ta\t-0.25"]
UNKNOWNS = ["-2\t<unk>\t-0.125", "-3\t<UNK>\t-0.0625"]
PAIRS = ["-0.75\ta <UNK>\t-0.5", "-1.5\ta <unk>\t-1", "-0.25\t<UNK> a", "-0.125\t<s> a\t-0.25"]
TEXTS = ["new", "a new", "a <UNK> a", "<unk> a a", "a"]


def arpa(path, *orders):
    head = [f"ngram {n}={len(rows)}" for n, rows in enumerate(orders, 1)]
    body = [line for n, rows in enumerate(orders, 1) for line in ("", f"\\{n}-grams:", *rows)]
    path.write_text("\n".join(["\\data\\", *head, *body, "", "\\end\\", ""]))
    return path


def log10(lm, texts=TEXTS):
    return lm.score(texts) / math.log(10)


def test_both_spellings_of_the_unknown_word_are_one_word(tmp_path):
    path = arpa(tmp_path / "m.arpa", MARKERS + UNKNOWNS, PAIRS, ["-0.5\t<s> a <unk>"])
    with pytest.warns(torchkn.TorchknWarning, match=r"m.arpa:11: <unk> and <UNK> are read as one"):
        lm = torchkn.load(path)
    assert list(lm.vocab) == ["<UNK>", "<s>", "</s>", "a"]
    assert_close(log10(lm, TEXTS[:2]), [-0.5 - 3 - 0.0625 - 1, -0.125 - 0.5 - 0.5 - 0.0625 - 1])


@pytest.mark.parametrize(
    "orders",
    [
        (MARKERS + UNKNOWNS, PAIRS, ["-0.5\t<s> a <unk>", "-1\t<s> a <UNK>"]),
        (UNKNOWNS[::-1] + MARKERS, PAIRS[::-1], ["-0.5\ta <unk> a"]),
        (MARKERS + UNKNOWNS[:1], PAIRS[1::2], []),
        (MARKERS + UNKNOWNS[:1], [], []),
    ],
    ids=["two unknowns", "capitals first", "empty top", "two empty"],
)
def test_scores_and_order_are_kenlms(orders, tmp_path):
    peer = pytest.importorskip("kenlm").Model(str(path := arpa(tmp_path / "m.arpa", *orders)))
    paths = [path, tmp_path / "m.safetensors", tmp_path / "again.arpa"]
    for out in paths[1:]:
        torchkn.load(path).save(out)
    if shutil.which("build_binary"):
        paths.append(tmp_path / "m.bin")
        subprocess.run(["build_binary", path, paths[-1]], check=True, capture_output=True)
    for each in paths:
        lm = torchkn.load(each, verify=True)
        assert lm.order == peer.order == 3
        assert_close(log10(lm), [peer.score(text) for text in TEXTS])


def test_an_empty_order_needs_no_heading(tmp_path):
    path = arpa(tmp_path / "m.arpa", MARKERS + UNKNOWNS[:1], PAIRS[3:], [])
    path.write_text(path.read_text().replace("\\3-grams:\n", ""))
    lm = torchkn.load(path)
    assert lm.order == 3
    assert_close(log10(lm, ["a"]), [-0.125 - 0.25 - 0.25 - 1])


def test_writing_a_word_that_arpa_cannot_keep_warns(tmp_path):
    with pytest.warns(torchkn.TorchknWarning, match="take for <unk>"):
        torchkn.train(["a <UNK> b"], 2, closed_vocab=True).save(tmp_path / "m.arpa")


def scorer_of_graph(path, arcs, final):
    """`arcs` has each state's (label, next state) pairs."""
    data = binary("trie-unspelled").read_bytes() + struct.pack("<4si?dd", b"EIRT", 6, 0, 1, 1)
    data += struct.pack("<iI5sI8s", 2125659606, 5, b"const", 8, b"standard")
    firsts = [0, *itertools.accumulate(map(len, arcs))]
    data += struct.pack("<iiQQQQ", 1, 0, 0, 0, len(arcs), firsts[-1])
    for state, own in enumerate(arcs):
        data += struct.pack(
            "<f4I", 0 if state == final else math.inf, firsts[state], len(own), 0, 0
        )
    data += b"".join(struct.pack("<iifi", k, k, 0, to) for own in arcs for k, to in own)
    path.write_bytes(data)
    return path


def test_a_dictionary_far_larger_than_the_vocabulary_spells_it(tmp_path):
    others = [[*word, 1] for word in itertools.product(range(20, 27), repeat=4)]
    path = tmp_path / "m.scorer"
    path.write_bytes(scorer_bytes("trie-unspelled", in_alphabet(ENGLISH) + others))
    assert set(torchkn.load(path).vocab) == set(WORDS)


def test_a_dictionary_too_large_to_list_still_scores_and_a_cycle_is_damage(tmp_path):
    chain = [[(label, state + 1) for label in range(2, 28)] for state in range(12)]
    with pytest.warns(torchkn.TorchknWarning, match="too large to list"):
        lm = torchkn.load(scorer_of_graph(tmp_path / "m.scorer", [*chain, []], 12))
    assert_close(lm.score(SENTENCES), torchkn.load(binary("trie")).score(SENTENCES))
    with pytest.raises(torchkn.TorchknError, match="dictionary is damaged"):
        torchkn.load(scorer_of_graph(tmp_path / "m.scorer", [*chain, [(2, 0)]], 12))


@pytest.mark.parametrize("values", [["0.25", "0.75", "2"], ["0.4"], [".3", "1"]], ids=" ".join)
def test_fallback_discounts_are_lmplzs(values, cli, tmp_path):
    text = write(tmp_path / "text", ["a b c", "a b", "b c a"] * 5 + ["c c"])
    ours, theirs = tmp_path / "ours.arpa", tmp_path / "theirs.arpa"
    done = cli("train", "-o", 3, "--out", ours, "--discount_fallback", *values, text)
    assert f"using {float(values[0]):g}" in done.err
    cli("train", text, "--discount_fallback", 1.5, fails="from 0 to at most 1, 2 and 3")
    if not shutil.which("lmplz"):
        pytest.skip("KenLM's programs are not on the PATH")
    flags = ["-o", "3", "-S", "40M", "-T", tmp_path, "--text", text, "--arpa", theirs]
    subprocess.run(["lmplz", *flags, "--discount_fallback", *values], check=True)
    assert_close(*(torchkn.load(each).score(["a b c", "c c a d"]) for each in (ours, theirs)))
