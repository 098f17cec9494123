"""Compiled code: how it is called, where it comes from, and when it is compiled after all."""

import os
import platform
import shutil
import sys
from typing import NamedTuple

import numpy as np
import pytest
from support import ROOT, TRAIN, python, write

from torchkn.runtime.arrays import _add_segments
from torchkn.runtime.compiler import jit, loader, package, store, targets
from torchkn.runtime.compiler.signature import declared

EXAMPLES = ROOT / "examples"


class Pair(NamedTuple):
    values: np.ndarray
    scale: float


@jit.jit
def weighted(pair, data, start, negative):
    total = 0.0
    for at in range(start, len(pair.values)):
        total += pair.values[at] * pair.scale
    return -total if negative else total, len(data), total > 0


def test_arguments_of_every_type_reach_compiled_code(monkeypatch, tmp_path):
    monkeypatch.delenv("TORCHKN_STRICT")
    monkeypatch.setenv("TORCHKN_CACHE", str(tmp_path))
    whole = np.arange(10)
    for values in (whole, whole[::-3], whole.astype(np.float32), np.frombuffer(b"ab", np.uint8)):
        for start, negative in ((1, False), (np.int32(1), np.True_)):
            expected = 0.5 * values[1:].sum() * (-1 if negative else 1), 3, True
            assert weighted(Pair(values, 0.5), b"abc", start, negative) == expected
    assert len(weighted._loaded) == 4
    with pytest.raises(OverflowError):
        weighted(Pair(whole, 0.5), b"", 2**64, False)
    with pytest.raises(TypeError, match="cannot take a list"):
        weighted(Pair([1], 0.5), b"", 0, False)


def test_a_call_that_was_not_declared_fails_the_tests():
    with pytest.raises(TypeError, match="_add_segments does not declare"):
        _add_segments(np.ones(2, np.int16), np.array([0, 2]), np.zeros(1))


def test_the_install_has_every_kernel():
    """After editing a kernel, `pip install -e .` or `torchkn warm` compiles it again."""
    kernels = package.every_kernel()
    assert len(kernels) > 100 and [name for name in kernels if not store.find(name)] == []
    own = {each for each in jit.KERNELS if each.py_func.__module__.startswith("torchkn.")}
    assert own == {kernel for kernel, _ in kernels.values()}


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="others link with LLVM"
)
def test_every_kernel_links_without_llvm_and_llvm_gives_the_same(monkeypatch):
    assert all(loader._link_directly(store.find(name)) for name in package.every_kernel())
    monkeypatch.setattr(loader, "_link_directly", lambda _: None)
    signature, sums = declared(_add_segments.py_func)[0], np.zeros(1)
    kernel = loader.load(store.find(_add_segments.file_name(signature)), signature)
    assert kernel(np.ones(3, np.bool_), np.array([0, 3]), sums) is None and sums == 3


def run(*arguments, cwd=ROOT, **variables):
    done = python(*arguments, cwd=cwd, env=os.environ | {k: str(v) for k, v in variables.items()})
    assert done.returncode == 0, done.stderr
    return done


JOBS = """
import sys
from torchkn import kenlm
from torchkn.cli.main import main
examples, model, out = sys.argv[1:]
arpa, speech = f"{out}.arpa", f"{examples}/speech"
for command in (
    ["train", f"{examples}/corpus.txt", "--lowercase", "--out", model],
    ["convert", model, arpa],
    ["score", "-m", arpa, f"{examples}/test.txt"],
    ["perplexity", "-m", model, f"{examples}/test.txt"],
    ["filter", "-m", model, f"{examples}/documents.jsonl", "--out", out],
    ["decode", "-m", model, f"{speech}/test.safetensors", "--labels", f"{speech}/vocab.json"],
    ["rescore", "-m", model, f"{examples}/nbest/test.jsonl"],
    ["mix", arpa, arpa, "--weights", "1", "2", "--out", f"{out}-mixed.arpa"],
    ["prune", arpa, f"{out}-pruned.arpa", "--entropy", "1e-5"],
):
    assert main(command) == 0
lm = kenlm.Model(model)
assert lm.score("w0 w1") < 0 and lm.BaseScore(kenlm.State(), "w0", kenlm.State()) < 0
assert not {"numba", "torch"} & set(sys.modules)
"""


@pytest.mark.parametrize("choice", ["never", "foreground"])
def test_jobs_import_neither_numba_nor_pytorch(choice, tmp_path):
    done = run("-c", JOBS, EXAMPLES, tmp_path / "m", tmp_path / "out", TORCHKN_COMPILE=choice)
    assert "compiling" not in done.stderr


def test_finding_the_kernels_needs_only_numpy():
    program = """
import sys
from torchkn.runtime.compiler.package import every_kernel
before = set(sys.modules)
every_kernel()
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
assert not {"torch", "safetensors", "zlib_ng", "psutil", "tqdm"} & set(sys.modules)
"""
    assert set(run("-c", program).stdout.split()) <= {"torchkn", "numpy"}


def test_the_files_names_do_not_depend_on_the_processor():
    program = "from torchkn.runtime.compiler import package; print(*package.every_kernel())"
    features = np.__config__.CONFIG["SIMD Extensions"].get("found", [])
    found = run("-c", program, NPY_DISABLE_CPU_FEATURES=" ".join(features)).stdout.split()
    assert set(found) == set(package.every_kernel())


@pytest.mark.parametrize(
    ("lacking", "levels"), [("", 4), ("AVX512VL", 3), ("FMA3", 2), ("POPCNT", 1), ("SSE2", 0)]
)
def test_code_is_chosen_by_what_the_processor_has(lacking, levels, monkeypatch, tmp_path):
    names = list(targets._X86_LEVELS)
    features = {name: name != lacking for name in " ".join(targets._X86_LEVELS.values()).split()}
    monkeypatch.setattr(targets, "_FEATURES", features)
    monkeypatch.setattr(store, "runnable", targets.runnable.__wrapped__)
    monkeypatch.setattr(store, "BUILT", tmp_path)
    for level in names[1:]:
        assert store.write(tmp_path, targets.Target(level), "kernel", level.encode())
    assert store.find("kernel") == (names[levels - 1].encode() if levels > 1 else None)
    assert levels > 1 or "another kind of processor" in store.why_missing()


FORK = """
import os, threading
from torchkn.runtime.compiler import jit
held, forking = threading.Event(), threading.Event()
os.register_at_fork(before=forking.set)
def compile_meanwhile():
    with jit._lock:
        held.set()
        forking.wait()
threading.Thread(target=compile_meanwhile).start()
held.wait()
if not os.fork():
    os._exit(not jit._lock.acquire(blocking=False))
assert os.wait()[1] == 0
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_a_process_that_is_forked_while_a_thread_compiles_can_compile():
    run("-c", FORK)


@pytest.fixture
def edited(tmp_path):
    """A copy of the installed package, in which the kernel that adds now subtracts."""
    shutil.copytree(ROOT / "torchkn", tmp_path / "torchkn")
    for name in package.every_kernel():
        store.write(tmp_path / "torchkn/_compiled", targets.host(), name, store.find(name))
    path = tmp_path / "torchkn/runtime/arrays.py"
    path.write_text(path.read_text("utf-8").replace("total += values", "total -= values"), "utf-8")
    return tmp_path


ONE_KERNEL = """
import numpy as np
from torchkn.runtime.arrays import segment_sums
for kind in (np.float64, np.float32):
    assert segment_sums(np.ones(5, kind), np.array([0, 2, 5])).tolist() == [-2, -3]
"""


@pytest.mark.slow
def test_an_edited_kernel_is_compiled_once_whatever_becomes_of_the_cache(edited):
    def notices():
        return run("-c", ONE_KERNEL, cwd=edited, TORCHKN_CACHE=cache).stderr.count("has changed")

    cache = edited / "cache"
    assert (notices(), notices()) == (1, 0)
    file, _ = cache.glob("*/*")
    file.write_bytes(file.read_bytes()[:-100])
    assert (notices(), notices()) == (1, 0)
    shutil.rmtree(cache)
    cache.write_text("a file, so that nobody can write below it")
    assert notices() == 1


@pytest.mark.slow
def test_warming_compiles_what_is_missing_or_says_why_it_cannot(edited):
    (cache := edited / "cache").write_text("a file, so that nobody can write below it")
    done = python(
        "-m", "torchkn", "warm", cwd=edited, env=os.environ | {"TORCHKN_CACHE": str(cache)}
    )
    assert done.returncode and done.stderr.count("\n") == 1
    assert "cannot be written here" in done.stderr
    cache.unlink()
    assert str(cache) in run("-m", "torchkn", "warm", cwd=edited, TORCHKN_CACHE=cache).stderr
    assert not run("-c", ONE_KERNEL, cwd=edited, TORCHKN_CACHE=cache).stderr
    assert "already" in run("-m", "torchkn", "warm", cwd=edited, TORCHKN_CACHE=cache).stderr


NEW_NUMBA = """
import sys, numba, numba.core.codegen
{change}
from torchkn.cli.main import main
from torchkn.runtime.compiler import store
store.find = lambda _: None
assert main(["perplexity", "-m", *sys.argv[1:]]) == 0
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "numba.njit(lambda: 0)(); del numba.core.codegen.JITCodeLibrary",
        "del numba.core.codegen.CPUCodeLibrary.get_llvm_str",
    ],
)
def test_a_numba_without_the_private_names_gives_the_same_results(change, model_path, tmp_path):
    given, cache = (model_path, write(tmp_path / "text", TRAIN)), tmp_path / "cache"
    found = run(
        "-c", NEW_NUMBA.format(change=change), *given, TORCHKN_STRICT="", TORCHKN_CACHE=cache
    )
    assert found.stdout == run("-m", "torchkn", "perplexity", "-m", *given).stdout
    assert not cache.exists()
