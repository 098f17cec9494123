"""Small jobs run without compiled code, and no fault in its cache fails a command."""

import os
import random
import shutil

import numpy as np
import pytest
import torch
from support import TEST, TRAIN, python, write

import torchkn
from torchkn.runtime.arrays import segment_sums

PIECES = ["w0", "w1", "w2", "<s>", "</s>", "<unk>", "é", "a-word-of-many-letters" * 2, "\t", "\f"]


def odd_lines(seed, count=200):
    rng = random.Random(seed)
    return [" ".join(rng.choices(PIECES, k=rng.randrange(5))) for _ in range(count)]


def both_ways(monkeypatch, work):
    results = []
    for choice in ("always", "never"):
        monkeypatch.setenv("TORCHKN_COMPILE", choice)
        results.append(work())
    return results


@pytest.mark.parametrize("flags", [["-o", 1], ["-o", 4], ["-o", 3, "--prune", 0, 1, 1]])
def test_numpy_and_compiled_code_write_the_same_models(cli, monkeypatch, tmp_path, flags):
    text = write(tmp_path / "text", TRAIN + odd_lines(0))
    paths = [tmp_path / f"{name}.safetensors" for name in ("whole", "small", "pruned")]

    def files():
        cli("train", text, "--out", paths[0], *flags)
        torchkn.quantize(torchkn.load(paths[0]), 5).save(paths[1])
        cli("prune", paths[0], paths[2], "--entropy", 1e-4)
        return [path.read_bytes() for path in paths]

    compiled, plain = both_ways(monkeypatch, files)
    assert compiled == plain


@pytest.mark.parametrize(
    "flags",
    [[], ["--json"], ["--per-token"], ["--per-token", "--json", "--no-eos"], ["--no-bos"],
     ["--ngrams", "--per-token"]],
)  # fmt: skip
def test_numpy_and_compiled_code_print_the_same_scores(
    cli, monkeypatch, model_path, tmp_path, flags
):
    text = write(tmp_path / "text", TEST + odd_lines(1))
    compiled, plain = both_ways(monkeypatch, lambda: cli("score", "-m", model_path, text, *flags))
    assert compiled == plain and compiled.out.count("\n") == len(TEST) + 200


@pytest.mark.parametrize(("bos", "eos"), [(True, True), (False, True), (True, False)])
def test_a_few_sentences_score_as_in_a_batch(model, bos, eos):
    lines = [*TEST, *odd_lines(2, 60), "w0\nw1\n", " ".join(TRAIN[:30])]
    expected = model.score(model.encode(lines, bos, eos), bos, eos)
    assert torch.equal(torch.stack([model.score(line, bos, eos) for line in lines]), expected)
    threes = [model.score(lines[at : at + 3], bos, eos) for at in range(0, len(lines), 3)]
    assert torch.equal(torch.cat(threes), expected)


def run(cache, *arguments, compiling=""):
    settings = {"TORCHKN_CACHE": str(cache), "TORCHKN_COMPILE": compiling}
    done = python(*arguments, env=os.environ | settings)
    assert done.returncode == 0, done.stderr
    return done


SMALL_JOBS = """
import sys
from torchkn import kenlm
from torchkn.cli.main import main
text, model = sys.argv[1:]
assert main(["train", text, "--out", model]) == 0
assert main(["score", "-m", model, text]) == main(["perplexity", "-m", model, text]) == 0
lm = kenlm.Model(model)
assert lm.score("w0 w1") < 0 and lm.BaseScore(kenlm.State(), "w0", kenlm.State()) < 0
assert not {"numba", "torch"} & set(sys.modules)
"""


def test_small_jobs_import_neither_numba_nor_pytorch(tmp_path):
    run(tmp_path / "cache", "-c", SMALL_JOBS, write(tmp_path / "text", TRAIN), tmp_path / "m")


ONE_KERNEL = """
import numpy as np
from torchkn.runtime.arrays import _add_segments, segment_sums
assert segment_sums(np.ones(5), np.array([0, 2, 5])).tolist() == [2, 3]
print("loaded" if _add_segments.native.stats.cache_hits else "compiled")
"""


@pytest.mark.slow
def test_a_cache_that_is_read_only_damaged_or_not_a_folder(tmp_path):
    def outcome():
        return run(cache, "-c", ONE_KERNEL, compiling="always").stdout.strip()

    cache = tmp_path / "cache"
    assert outcome() == "compiled"
    (file,) = cache.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert outcome() == "compiled"
    cache.chmod(0o555)
    before = cache.stat().st_mtime_ns, file.stat().st_mtime_ns
    assert outcome() == "loaded"
    assert before == (cache.stat().st_mtime_ns, file.stat().st_mtime_ns)
    cache.chmod(0o755)
    shutil.rmtree(cache)
    cache.write_text("a file, so that nobody can write below it")
    assert outcome() == "compiled"


@pytest.mark.parametrize("choice", ["never", "always"])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_sums_are_added_in_order_in_their_own_type(choice, kind, monkeypatch):
    monkeypatch.setenv("TORCHKN_COMPILE", choice)
    values = -np.random.default_rng(0).random(5000, np.float32)
    first, second = (np.cumsum(each, dtype=kind)[-1] for each in (values[:3000], values[3000:]))
    sums = segment_sums(values, np.array([0, 3000, 3000, 5000]), kind)
    assert sums.tolist() == [first, 0, second]
