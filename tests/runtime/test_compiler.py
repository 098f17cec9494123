"""Compiled code: how it is called, when it is chosen, and the child process that makes it.

`conftest.py` makes other tests always compile. The processes here make their own choice.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import psutil
import pytest
from binaries import binary
from support import ROOT, TRAIN, python, write

from torchkn.runtime.compiler import jit


class Pair(NamedTuple):
    values: np.ndarray
    scale: float


@jit.jit
def weighted(pair, data, start, negative):
    total = 0.0
    for at in range(start, len(pair.values)):
        total += pair.values[at] * pair.scale
    return -total if negative else total, len(data), total > 0


def test_arguments_of_every_type_reach_compiled_code():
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


def settings(cache, choice=""):
    return os.environ | {"TORCHKN_CACHE": str(cache), "TORCHKN_COMPILE": choice}


def run(cache, *arguments, choice=""):
    done = python(*arguments, env=settings(cache, choice))
    assert done.returncode == 0, done.stderr
    return done.stdout


def children(cache):
    def is_ours(process):
        try:
            named = process.cmdline()[-1:] == ["torchkn.runtime.compiler.child"]
            return named and process.environ().get("TORCHKN_CACHE") == str(cache)
        except psutil.Error:
            return False

    return list(filter(is_ours, psutil.process_iter()))


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("it never happened")


SMALL_JOBS = """
import sys
from torchkn import kenlm
from torchkn.cli.main import main
text, model = sys.argv[1:]
assert main(["train", text, "--out", model]) == 0
assert main(["score", "-m", model, text]) == main(["perplexity", "-m", model, text]) == 0
lm = kenlm.Model(model)
assert lm.score("w0 w1") < 0 and lm.BaseScore(kenlm.State(), "w0", kenlm.State()) < 0
assert not {"numba", "llvmlite", "torch"} & set(sys.modules)
"""


def test_small_jobs_compile_nothing_and_import_neither_numba_nor_pytorch(tmp_path):
    run(tmp_path / "cache", "-c", SMALL_JOBS, write(tmp_path / "text", TRAIN), tmp_path / "m")
    assert not (tmp_path / "cache").exists()


JOB = """
import sys
from torchkn.cli.main import main
from torchkn.runtime.compiler import jit
assert main(["perplexity", "-m", *sys.argv[1:]]) == 0
print("twins" if jit._missed else "compiled", "numba" in sys.modules)
"""


@pytest.fixture(scope="module")
def long_text(tmp_path_factory):
    """About 1.3 million words: too few to wait for compiled code, but enough to want it."""
    return write(tmp_path_factory.mktemp("long") / "text", TRAIN * 700)


@pytest.mark.slow
def test_a_repeated_job_reaches_compiled_code_without_waiting(model_path, long_text, tmp_path):
    cache = tmp_path / "cache"
    first = run(cache, "-c", JOB, model_path, long_text, choice="foreground")
    assert first.endswith("twins False\n") and not cache.exists()
    assert run(cache, "-c", JOB, model_path, long_text) == first
    wait_for(lambda: not children(cache))
    assert run(cache, "-c", JOB, model_path, long_text) == first.replace("twins", "compiled")


EVERY_TWIN = """
import sys
from torchkn import kenlm
from torchkn.cli.main import main
from torchkn.runtime.compiler import jit
jit._LOAD_SECONDS = jit._BACKGROUND_SECONDS = 0
text, documents, model, out, *others = sys.argv[1:]
commands = [["train", text, "--out", model, "-o", "4", "--prune", "0", "0", "1"]]
commands += [["score", "-m", each, text, "--per-token"] for each in (model, *others)]
commands += [["filter", "-m", model, documents, "--recipe", "ccnet", "--out", out]]
assert not any(map(main, commands))
lm = kenlm.Model(model)
assert lm.score("w0 w1") < 0 and lm.BaseScore(kenlm.State(), "w0", kenlm.State()) < 0
print([each.name for each in jit._missed], "numba" in sys.modules)
"""


@pytest.mark.slow
def test_the_child_compiles_the_very_signatures_that_jobs_use(tmp_path):
    cache, text = tmp_path / "cache", write(tmp_path / "text", TRAIN)
    models = binary("probing"), binary("quantised"), ROOT / "tests/data/kenlm/model.arpa"
    given = text, ROOT / "examples/documents.jsonl", tmp_path / "model"
    first = run(cache, "-c", EVERY_TWIN, *given, tmp_path / "one", *models).splitlines()
    wait_for(lambda: not children(cache))
    second = run(cache, "-c", EVERY_TWIN, *given, tmp_path / "two", *models).splitlines()
    assert "score_tokens" in first[-1] and second == [*first[:-1], "[] False"]


WARM_UP = """
import sys, torchkn
from torchkn.runtime.compiler import jit
lines = open(sys.argv[1]).read().splitlines()
for path in sys.argv[2:]:
    lm = torchkn.load(path)
    lm.score(lines * 20)
    jit._missed.clear()
    lm.score(lines), lm.score_tokens(lm.encode(lines)), lm.score_ngrams(lines)
    assert not jit._missed
"""


@pytest.mark.slow
def test_one_large_batch_warms_up_the_next_calls(model_path, tmp_path):
    text = write(tmp_path / "text", TRAIN)
    run(tmp_path / "cache", "-c", WARM_UP, text, model_path, binary("probing"))


WAITING = """
import sys, torchkn.kenlm
lm = torchkn.kenlm.Model(sys.argv[1])
assert sum(lm.score("w0 w1") for _ in range(200)) < 0
sys.stdin.read()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="these signals need POSIX")
@pytest.mark.parametrize("job", ["command", "program"])
def test_an_interrupted_job_leaves_nothing_behind(job, model_path, long_text, tmp_path):
    given = ["-m", "torchkn", "perplexity", "-m"] if job == "command" else ["-c", WAITING]
    with subprocess.Popen(
        [sys.executable, *given, model_path],
        stdin=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=ROOT,
        env=settings(cache := tmp_path / "cache"),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        process.stdin.write(long_text.read_bytes() * (job == "command"))
        process.stdin.flush()
        wait_for(lambda: children(cache))
        process.send_signal(signal.SIGINT)  # to it alone, where a terminal would tell the child too
        assert process.wait(600) != 0
    assert not children(cache) and not list(cache.glob(".*"))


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
def test_a_process_that_is_forked_while_a_thread_compiles_can_compile(tmp_path):
    run(tmp_path, "-c", FORK)


ONE_KERNEL = """
import sys
import numpy as np
from torchkn.runtime.arrays import segment_sums
assert segment_sums(np.ones(5), np.array([0, 2, 5])).tolist() == [2, 3]
print("compiled" if "numba" in sys.modules else "loaded")
"""


@pytest.mark.slow
def test_a_cache_that_is_read_only_damaged_or_not_a_folder(tmp_path):
    def outcome():
        return run(cache, "-c", ONE_KERNEL, choice="always").strip()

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


NEW_NUMBA = """
import sys, numba, numba.core.codegen
{change}
from torchkn import kenlm
from torchkn.cli.main import main
from torchkn.runtime.compiler import jit
assert main(["perplexity", "-m", *sys.argv[1:]]) == 0
print(kenlm.Model(sys.argv[1]).score("w0 w1"))
assert "score_tokens" in jit.uncacheable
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
    given = model_path, write(tmp_path / "text", TRAIN)
    found = run(tmp_path / "cache", "-c", NEW_NUMBA.format(change=change), *given, choice="always")
    usual = NEW_NUMBA.format(change="").rpartition("assert")[0]
    assert found == run(tmp_path / "cache", "-c", usual, *given, choice="never")
