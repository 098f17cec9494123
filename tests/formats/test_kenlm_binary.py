"""KenLM's binaries give KenLM's numbers, in every kernel, and convert back to their n-grams."""

import itertools
import random
import shutil
import subprocess

import numpy as np
import pytest
import torch
from binaries import (
    FOLDER,
    LN10,
    QUERIED,
    SENTENCES,
    TYPES,
    arpa_rows,
    assert_same_ngrams,
    assert_tokens,
    binary,
    parse_query,
)
from support import ROOT, TEST, TRAIN, assert_close, assert_coherent, make_text, walk, write
from torch._subclasses import FakeTensorMode

import torchkn
from torchkn.formats.kenlm import recover
from torchkn.kernels import block, torch_kernel
from torchkn.runtime import devices

ODD = ["", "<unk> a table", "é Book  a\ttable", " ".join(SENTENCES * 40)]
pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")


@pytest.fixture(params=["numba", "torch"])
def every_kernel(request, monkeypatch):
    """The kernel that was not asked for fails if it is used."""
    unwanted = (block, "scratch") if request.param == "torch" else (torch_kernel, "score")
    monkeypatch.setattr(*unwanted, lambda *_: pytest.fail(f"not the {request.param} kernel"))
    monkeypatch.setenv("TORCHKN_KERNEL", request.param)


def assert_like_the_module(lm, path, sentences):
    real = pytest.importorskip("kenlm").Model(str(path))
    assert lm.order == real.order
    for bos, eos in itertools.product((True, False), repeat=2):
        expected = [row for line in sentences for row in real.full_scores(line, bos, eos)]
        assert_tokens(lm.score_tokens(sentences, bos, eos), expected)


@pytest.mark.parametrize("name", QUERIED)
def test_scores_are_those_of_query(name, every_kernel):
    assert_tokens(torchkn.load(binary(name)).score_tokens(SENTENCES), QUERIED[name])


@pytest.mark.parametrize("name", [name for name in QUERIED if "order8" not in name])
def test_scores_are_those_of_the_kenlm_module(name, every_kernel):
    assert_like_the_module(torchkn.load(binary(name)), binary(name), [*SENTENCES, *ODD])


@pytest.mark.parametrize("name", QUERIED)
def test_stepping_gives_the_same_scores(name, kernel):
    lm = torchkn.load(binary(name), mmap=False)
    rows, ids = walk(lm, SENTENCES)
    assert_close(rows.gather(1, ids[:, None])[:, 0] / LN10, [row[0] for row in QUERIED[name]], 1e-5)
    if name in ("probing", "rest", "trie", "array", "probing-order8", "probing-pruned"):
        assert_coherent(lm, SENTENCES)


@pytest.mark.parametrize("name", ["probing", "probing-gaps", "probing-order2"])
def test_both_kernels_make_the_same_states(name, monkeypatch):
    lm, states = torchkn.load(binary(name)), []
    for kernel in ("numba", "torch"):
        monkeypatch.setenv("TORCHKN_KERNEL", kernel)
        steps = lm.encode(SENTENCES).ids[:, None]
        states.append(torch.cat(list(itertools.accumulate(steps, lm.advance, initial=lm.start()))))
    assert states[0].equal(states[1])


@pytest.mark.parametrize("name", ["probing", "probing-order2", "quantised-array"])
def test_cuda_calls_stay_on_the_device_and_read_nothing_back(name, monkeypatch):
    def fake(tensor):
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")

    lm = torchkn.load(binary(name))
    monkeypatch.setattr(devices, "_upload", lambda tensor, *_: fake(tensor))
    with FakeTensorMode(allow_non_fake_inputs=True):
        lm._apply(fake)
        rows, column = fake(torch.empty(4, 3).long()), fake(torch.empty(4).long())
        batch = torchkn.Batch(fake(torch.empty(12).int()), column)
        results = [lm.score(batch), lm.score(batch, bos=False), lm(rows, column)]
        results += [lm.score_ngrams(rows), lm.next_logprobs(lm.advance(lm.start(4), column))]
    assert [tuple(each.shape) for each in results] == [(3,), (3,), (4, 4), (4,), (4, len(lm.vocab))]
    assert {each.device.type for each in results} == {"cuda"}


@pytest.mark.parametrize("name", ["probing", "rest", "trie", "array"])
def test_converting_gives_back_the_arpa_file(name, cli, tmp_path):
    cli("convert", binary(name), out := tmp_path / "out.arpa")
    assert_same_ngrams(out, arpa_rows(FOLDER / "model.arpa"))


@pytest.mark.parametrize("name", QUERIED)
def test_a_converted_model_scores_the_same(name, cli, tmp_path):
    for suffix in ["safetensors"] + ["arpa"] * ("unspelled" not in name):
        cli("convert", binary(name), out := tmp_path / f"out.{suffix}")
        assert_tokens(torchkn.load(out).score_tokens(SENTENCES), QUERIED[name])


def test_recovery_split_into_many_tasks_finds_the_same(monkeypatch, tmp_path):
    monkeypatch.setattr(recover, "_TASK_TRIES", 16)
    torchkn.load(binary("probing")).save(out := tmp_path / "out.arpa")
    assert_same_ngrams(out, arpa_rows(FOLDER / "model.arpa"))


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_wrong_ngram_that_shares_a_hash_is_left_out(order, monkeypatch, tmp_path):
    """Such a collision takes billions of tries, so one is put among the matches."""
    matches = recover._matches

    def with_impostor(tables, n, below):
        found = matches(tables, n, below)
        if n != order:
            return found
        other = next(
            row for row in found[::-1] if below.values[row[0], 1] and (row != found[0]).all()
        )
        return np.vstack([[other[0], found[0, 1], found[0, 2]], found])

    monkeypatch.setattr(recover, "_matches", with_impostor)
    torchkn.load(binary("probing")).save(out := tmp_path / "out.arpa")
    assert_same_ngrams(out, arpa_rows(FOLDER / "model.arpa"))


@pytest.mark.parametrize("name", ["moses-5gram.bin", "moses-tags.bin", "deepspeech.scorer"])
def test_files_from_other_projects(name, shared, every_kernel):
    lm = torchkn.load(path := shared / "data/kenlm" / name)
    rng, words = random.Random(0), [*list(lm.vocab)[3:], "unheard"]
    sentences = [" ".join(rng.choices(words, k=9)) for _ in range(200)]
    sentences += (shared / "data/moses/reference.txt").read_text("utf-8").splitlines()
    sentences += ["she had your dark suit in greasy wash water all year"]
    assert lm.score_tokens(sentences).order.max() >= 2
    assert_like_the_module(lm, path, sentences)


def test_a_large_recovery_has_every_key(shared, tmp_path):
    lm = torchkn.load(path := shared / "data/kenlm/moses-5gram.bin")
    lm.save(out := tmp_path / "out.arpa")
    lengths = [len(key) for key in arpa_rows(out)]
    longest = [key for key in arpa_rows(out) if len(key) > 3]
    sentences = [" ".join(word for word in key if word[0] != "<") for key in longest]
    assert [lengths.count(n) for n in range(2, 6)] == [66464, 8093, 2590, 777]
    assert_like_the_module(lm, out, sentences)
    assert_like_the_module(lm, path, sentences)


# The rest build their own binaries, if KenLM's programs are installed.

OPTIONS = [
    "probing",
    "-p 1.02 -w mmap probing",
    "-v -p 7.3 probing",
    "-w after trie",
    "-a 1 trie",
    "-v -a 255 trie",
    "-q 2 trie",
    "-q 13 -b 2 -a 4 trie",
    "-q 1 -b 17 -a 64 trie",
]


def build(arpa, options, folder):
    if not shutil.which("build_binary") or not shutil.which("query"):
        pytest.skip("KenLM's build_binary and query are not on the PATH")
    command = ["build_binary", "-S", "20M", *options.split(), arpa, out := folder / "built.bin"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if "KENLM_MAX_ORDER" in done.stderr:
        pytest.skip("KenLM was compiled for lower orders")
    assert done.returncode == 0, done.stderr
    return out


def assert_like_query(path, sentences, folder):
    """Both as it is, and after converting."""
    text = write(folder / "text", sentences).read_bytes()
    done = subprocess.run(
        ["query", "-v", "word", path], input=text, capture_output=True, check=True
    )
    cells = done.stdout.decode().split("\t")[:-1]
    expected, lm = parse_query(cell.rpartition("=")[2] for cell in cells), torchkn.load(path)
    ends = lm.encode(sentences).offsets[1:] - 1  # KenLM calls a </s> that the model lacks OOV
    for end in ends.tolist():
        expected[end] = (*expected[end][:2], False)
    assert_tokens(lm.score_tokens(sentences), expected)
    lm.save(out := folder / "converted.safetensors")
    assert_tokens(torchkn.load(out).score_tokens(sentences), expected)


@pytest.mark.parametrize("order", [2, 3, 5, 6, 7, 10])
def test_the_options_of_build_binary(order, tmp_path):
    text = make_text(order, 1200, 300, 14)
    torchkn.train(text, order, out=(arpa := tmp_path / "model.arpa"))
    for options in OPTIONS:
        assert_like_query(build(arpa, options, tmp_path), [*TEST, *text[:40]], tmp_path)


@pytest.mark.parametrize("options", ["-p 3 probing", "trie", "-q 6 -a 8 trie"])
@pytest.mark.parametrize("how", ["counts", "entropy", "katz", "empty order"])
def test_pruned_models(how, options, tmp_path):
    lm = {
        "counts": lambda: torchkn.train(TRAIN, 5, prune=[0, 1, 1, 2]),
        "entropy": lambda: torchkn.prune(torchkn.train(TRAIN, 5), ngrams=900),
        "katz": lambda: torchkn.prune(torchkn.train(TRAIN, 4, smoothing="katz"), ngrams=700),
        "empty order": lambda: torchkn.train(TRAIN, 4, prune=[0, 0, 0, 999]),
    }[how]()
    lm.save(arpa := tmp_path / "model.arpa")
    assert_like_query(build(arpa, options, tmp_path), [*TEST, *TRAIN], tmp_path)


@pytest.mark.parametrize("options", ["-p 3 probing", "trie", "-q 6 -a 8 trie"])
@pytest.mark.parametrize(
    "change",
    [
        ("<unk>", "<UNK>"),
        ("<unk>", "other"),
        ("<s>", "start"),
        ("</s>", "end"),
        ("book", "bé\xa0k"),
    ],
    ids=str,
)
def test_missing_markers_and_odd_words(change, options, tmp_path):
    arpa = write(tmp_path / "model.arpa", [(FOLDER / "model.arpa").read_text().replace(*change)])
    sentences = [*SENTENCES, f"{change[1]} a table {change[1]}"]
    assert_like_query(build(arpa, f"-s -u -9 {options}", tmp_path), sentences, tmp_path)


@pytest.mark.parametrize("options", ["-p 3 probing", "trie", "-q 6 -a 8 trie"])
@pytest.mark.parametrize(
    "name",
    [
        "data/arpa/irstlm",
        "data/arpa/kenlm",
        "data/arpa/kenlm-no-unk",
        "data/arpa/moses-europarl",
        "data/arpa/srilm-pruned",
        "inputs/reported/eos-twice",
    ],
)
def test_other_toolkits_models(name, options, shared, tmp_path):
    lm = torchkn.load(arpa := shared / f"{name}.arpa")
    ngrams = [words for n in range(1, lm.order + 1) for words, *_ in lm.ngrams(n)]
    rng, plain = random.Random(0), [[w for w in each if w[0] != "<"] for each in ngrams]
    sentences = [" ".join(itertools.chain(*rng.choices(plain, k=3))) + " zzz" for _ in range(2000)]
    assert_like_query(build(arpa, f"-i -s {options}", tmp_path), sentences, tmp_path)


def test_the_committed_files_cover_every_type():
    assert [binary(name).read_bytes()[96] for name in TYPES] == list(range(6))
    assert {path.stem for path in FOLDER.glob("*.bin")} == QUERIED.keys()
    assert set(SENTENCES[:8]) <= set((ROOT / "examples/corpus.txt").read_text().splitlines())
