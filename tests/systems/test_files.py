"""Locks, signals and files that are in use behave alike on every system."""

import os
from contextlib import ExitStack

import pytest

from torchkn import kenlm
from torchkn.runtime.files import write_lines
from torchkn.runtime.locks import try_holding

PAUSE = """
from torchkn.runtime import files
def pause(partial, target, usual=files.put_in_place):
    if target.name == {!r}:
        print(flush=True)
        sys.stdin.read()
    usual(partial, target)
files.put_in_place = pause
"""


def leftovers(folder):
    return [each.name for each in folder.rglob("*.partial*")]


def test_a_lock_has_one_holder_at_a_time(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    with ExitStack() as first:
        assert try_holding(first, folder) is not None
        for _ in range(2):
            with ExitStack() as second:
                assert try_holding(second, folder) is None
    with ExitStack() as third:
        assert try_holding(third, folder) is not None
    assert os.listdir(tmp_path) == ["folder"]


def test_a_killed_filter_resumes_and_a_live_one_keeps_its_outputs(run, start, model, tmp_path):
    for name in "ab":
        write_lines(tmp_path / f"{name}.txt", ["set a timer", f"play {name} song"])
    given = "filter", "-m", model, "a.txt", "b.txt", "--threads", 1, "--out"
    killed = start(*given, "out", before=PAUSE.format("b.txt"))
    assert killed.stdout.readline()
    run(*given, "out", fails="another run is writing this")
    killed.kill()
    killed.wait()
    assert leftovers(tmp_path) and not (tmp_path / "out/b.txt").exists()
    finished = (tmp_path / "out/a.txt").stat().st_mtime_ns
    run(*given, "out")
    assert (tmp_path / "out/a.txt").stat().st_mtime_ns == finished and not leftovers(tmp_path)
    assert (tmp_path / "out/b.txt").read_bytes().endswith(b"\tplay b song\n")


def test_a_closed_file_that_waits_for_its_name_is_not_taken_for_dead(start, model, tmp_path):
    waiting = start("convert", model, "model.arpa", before=PAUSE.format("model.arpa"))
    assert waiting.stdout.readline()
    write_lines(tmp_path / "other", [])
    waiting.communicate()
    assert waiting.returncode == 0 and (tmp_path / "model.arpa").exists()


def test_a_loaded_model_can_be_saved_over(run, root, model, tmp_path):
    loaded = kenlm.Model(model)
    before = loaded.score("set a timer")
    run("train", root / "examples/valid.txt", "-o", 2, "--out", model)
    assert (second := kenlm.Model(model)).order == 2
    write_lines(model, ["this process, which has mapped it, may replace it too"])
    assert loaded.score("set a timer") == pytest.approx(before) != second.score("set a timer")


STUCK = """
import signal, threading
from torchkn.runtime import files
def stuck(*_):
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        {}
files.put_in_place = stuck
"""


@pytest.mark.parametrize("reaction", ["raise", "threading.Event().wait()"])
def test_a_signal_ends_a_command_that_heeds_it_or_not(start, model, tmp_path, reaction):
    process = start("convert", model, "copy.safetensors", before=STUCK.format(reaction))
    out, err = process.communicate(timeout=600)
    assert (process.returncode, err.strip()) == (143, b"torchkn: interrupted")
    assert not out and not list(tmp_path.glob("*.partial"))
    write_lines(tmp_path / "other", [])
    assert not leftovers(tmp_path)
