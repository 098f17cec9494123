"""Where output goes, and what becomes of the temporary files of a run that was killed."""

import os
import signal
import subprocess
import sys

import pytest
from support import ROOT, TRAIN, write

import torchkn
from torchkn.runtime import scratch
from torchkn.runtime.files import remove_partial, replacing, write_lines, writing_folder

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/fd and file locks")

WRITER = """
import sys
from torchkn.runtime.files import replacing, writing_folder
from torchkn.runtime.scratch import spill_folder
at = sys.argv[1]
with replacing(at + "/file"), writing_folder(at + "/folder") as put, spill_folder(at) as spill:
    put("part", b"x")
    (spill / "column").write_bytes(b"x")
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("mode", ["ab", "wb"])
@pytest.mark.parametrize("form", ["/dev/fd/{}", "/proc/self/fd/{}", "link"])
def test_an_open_file_is_added_to(tmp_path, form, mode):
    if form.startswith("/proc") and not os.path.isdir("/proc"):
        pytest.skip("there is no /proc")
    with open(tmp_path / "log", mode, buffering=0) as log:
        log.write(b"before\n")
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        write_lines(tmp_path / form.format(log.fileno()), ["result"])
        log.write(b"after\n")
    assert (tmp_path / "log").read_bytes() == b"before\nresult\nafter\n"


def test_standard_output_and_error_by_name(capfd):
    for name, stream in (("/dev/stdout", sys.stdout), ("/dev/stderr", sys.stderr)):
        print("before", file=stream)
        write_lines(name, [name])
    assert tuple(capfd.readouterr()) == ("before\n/dev/stdout\n", "before\n/dev/stderr\n")


def test_a_model_is_added_to_a_log(cli, model_path, tmp_path):
    corpus = write(tmp_path / "corpus", TRAIN)
    with open(write(tmp_path / "log", ["before"]), "ab") as log:
        cli("train", corpus, "-o", 4, "--out", f"/dev/fd/{log.fileno()}")
    assert (tmp_path / "log").read_bytes() == b"before\n" + model_path.read_bytes()
    with open(tmp_path / "log", "rb") as log:
        cli("train", corpus, "--out", f"/dev/fd/{log.fileno()}", fails="not open for writing")


def test_a_later_run_removes_what_a_dead_run_left_and_nothing_else(tmp_path):
    (tmp_path / "torchkn-main").mkdir()
    (tmp_path / ".file.0123abcd.partial").touch()

    def later_run():
        torchkn.train(["a b"], 1, out=tmp_path / "model", temp_dir=tmp_path)
        remove_partial(tmp_path / "file")
        return set(os.listdir(tmp_path))

    others = later_run()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], cwd=ROOT, **pipes) as writer:
        writer.stdout.readline()
        assert len(later_run() - others) == 3
        writer.send_signal(signal.SIGKILL)
    assert later_run() == others == {"model", "torchkn-main", ".file.0123abcd.partial"}


def test_a_hangup_cleans_up(cli, tmp_path, monkeypatch):
    torchkn.train(TRAIN).save(os.devnull)  # so that no compiled code is left to write

    def hang_up(_):
        assert len(os.listdir(tmp_path)) == 3  # with the partial file and the temporary folder
        signal.raise_signal(signal.SIGHUP)

    corpus, before = write(tmp_path / "corpus", TRAIN), signal.signal(signal.SIGHUP, signal.SIG_DFL)
    monkeypatch.setattr(os, "fsync", hang_up)
    try:
        done = cli("train", corpus, "--out", tmp_path / "m", "-T", tmp_path, fails="interrupted")
    finally:
        signal.signal(signal.SIGHUP, before)
    assert done.status == 128 + signal.SIGHUP and os.listdir(tmp_path) == ["corpus"]


def test_two_writers_in_one_process_leave_each_other_alone(tmp_path):
    with replacing(tmp_path / "file") as slow, writing_folder(tmp_path / "folder") as put:
        put("part", b"x")
        write_lines(tmp_path / "file", ["quick"])
        slow.write(b"slow")
    assert (tmp_path / "file").read_bytes() == b"slow" and (tmp_path / "folder/part").exists()


def test_another_machines_file_is_left_for_a_week(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_machine", lambda: "11111111")
    (foreign := tmp_path / ".file.torchkn-22222222-0123abcd.partial").touch()
    write_lines(tmp_path / "file", [])
    assert foreign.exists()
    os.utime(foreign, (0, 0))
    write_lines(tmp_path / "file", [])
    assert not foreign.exists()


def test_a_long_name_can_be_written(tmp_path):
    write_lines(path := tmp_path / ("é" * 125), ["x"])
    assert path.read_text() == "x\n"
