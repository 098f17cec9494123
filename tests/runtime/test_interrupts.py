"""Long work is cut into short calls, threads give up, and a signal always ends a command."""

import itertools
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from support import ROOT, TEST, TRAIN, python

import torchkn
from torchkn.runtime import threads
from torchkn.tasks.decode.search.ctc import prefix_search as search
from torchkn.tasks.decode.search.ctc import utterance
from torchkn.tasks.evaluate import metrics

posix = pytest.mark.skipif(sys.platform == "win32", reason="these signals need POSIX")


@pytest.fixture
def clock(monkeypatch):
    """A clock that only the test moves."""
    now = [0.0]
    monkeypatch.setattr(threads, "perf_counter", lambda: now[0])
    return now


@pytest.mark.parametrize("cost", [1e-7, 1e-5, 1e-3])
def test_slices_cover_the_range_in_few_short_steps(cost, clock):
    found = []
    for start, stop in threads.slices(5, 100_000, 3):
        clock[0] += (stop - start) * cost
        found.append(range(start, stop))
    assert list(itertools.chain(*found)) == list(range(5, 100_000))
    assert max(map(len, found)) * cost < 0.06 and len(found) < 10 + 100_000 * cost / 0.04


@pytest.mark.parametrize("how", ["ordered_map", "run_ranges"])
def test_a_thread_gives_up_when_its_caller_leaves(how, monkeypatch):
    monkeypatch.setattr(threads, "_chosen", 2)
    started, gave_up = threading.Event(), threading.Event()

    def work(start, stop=None):
        if start == 0:
            assert started.wait(60)
            raise KeyboardInterrupt
        started.set()
        try:
            for _ in range(6000):
                threads.check_wanted()
                gave_up.wait(0.01)
        except threads.CancelledError:
            gave_up.set()

    with pytest.raises(KeyboardInterrupt):
        threads.run_ranges(work, 2, 1) if how == "run_ranges" else list(
            threads.ordered_map(work, range(2), 2)
        )
    assert gave_up.wait(60)
    assert threads.run_ranges(lambda a, b: threads.check_wanted() or b - a, 2, 1) == [1, 1]


def test_a_long_utterance_is_searched_in_bounded_calls(monkeypatch):
    taken, advance = [], search.advance

    def counted(*arguments):
        taken.append((found := advance(*arguments))[0])
        return found

    monkeypatch.setattr(search, "advance", counted)
    monkeypatch.setattr(
        utterance, "_FIRST_TRACES", 1 << 22
    )  # so that no call ends for lack of room
    logits = np.random.default_rng(0).normal(size=(1000, 9)).astype(np.float32)
    torchkn.CTCDecoder(["", *"abcdefg "], beam=200, beam_threshold=np.inf)(logits)
    assert sum(taken) == 1000 and max(taken) < 200


def test_a_long_edit_distance_goes_on_across_calls():
    size = 2 * int(metrics._CALL_CELLS**0.5)
    texts, references = ["ab" * size, "x", "a" * size], ["ba" * size, "xyz", "b" * (size - 7)]
    found = metrics.measure("cer", texts, references, np.arange(4))
    assert found.statistics[:, 0].tolist() == [2, 2, size]


def test_the_automaton_does_not_depend_on_its_slices(monkeypatch):
    expected = torchkn.train(TRAIN, "inf").score(TEST)
    monkeypatch.setattr("torchkn.models.unbounded.automaton._SLICE_TOKENS", 1)
    assert torchkn.train(TRAIN, "inf").score(TEST).equal(expected)


COMMAND = """
import argparse, hashlib, signal, sys, time
from torchkn.cli.main import guarded
from torchkn.runtime.files import replacing
signal.signal(signal.SIGINT, signal.default_int_handler)

def stuck():
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

def swallowing():
    while True:
        try:
            time.sleep(1000)
        except KeyboardInterrupt:
            pass

def converting():
    try:
        time.sleep(1000)
    except KeyboardInterrupt:
        raise ImportError("a library's own error") from None

def work():
    with replacing(sys.argv[2]):
        print(flush=True)
        globals()[sys.argv[1]]()

sys.exit(guarded(work, argparse.Namespace(threads=None)))
"""


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
@pytest.mark.parametrize("how", ["stuck", "swallowing", "converting"])
def test_a_signal_ends_a_command_that_cannot_unwind(how, name, tmp_path):
    command = [sys.executable, "-c", COMMAND, how, tmp_path / "out"]
    process = subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    try:
        process.stdout.readline()
        assert list(tmp_path.iterdir())
        process.send_signal(number := getattr(signal, name))
        assert process.communicate(timeout=120)[1] == b"torchkn: interrupted\n"
    finally:
        process.kill()
    assert process.returncode == 128 + number and not list(tmp_path.iterdir())


STARTING = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
module = sys.argv.pop(1)
sys.addaudithook(lambda e, a: e == "import" and a[0] == module and signal.raise_signal(2))
runpy.run_module("torchkn", run_name="__main__")
"""


@posix
@pytest.mark.parametrize("module", ["argparse", "torchkn.runtime.progress", "numpy.linalg"])
def test_ctrl_c_during_start_up_prints_no_traceback(module, model_path):
    done = python("-c", STARTING, module, "info", model_path)
    assert done.returncode in (130, -2) and done.stderr in ("", "torchkn: interrupted\n")
