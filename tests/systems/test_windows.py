"""What torchkn does only on Windows. Other systems do not collect this file."""

import gc
import os
import stat

import pytest

from torchkn.runtime import windows
from torchkn.runtime.files import write_lines
from torchkn.runtime.mapped import file_bytes


def test_wildcards_are_expanded_in_order(run, model, tmp_path):
    names = ["part[1]a.txt", "part[1]b.txt"]
    for name, line in zip([*names, "part1c.txt"], ["set a timer", "play", "no"], strict=True):
        write_lines(tmp_path / name, [line])
    expected = run("score", "-m", model, *names)
    assert run("score", "-m", model, "part[1]?.txt") == expected and expected.count("\n") == 2
    run("train", "*.text", "--out", "new.arpa", fails="*.text: no file matches this")


def test_a_replaced_file_is_removed_once_it_is_no_longer_mapped(tmp_path):
    write_lines(path := tmp_path / "file", ["old"])
    with open(path, "rb") as file:
        mapped = file_bytes(file)
    write_lines(path, ["new"])
    assert (mapped.tobytes(), path.read_bytes()) == (b"old\n", b"new\n")
    del mapped
    gc.collect()
    write_lines(path, ["newer"])
    assert os.listdir(tmp_path) == ["file"]


def test_a_file_that_another_program_holds_is_waited_for_and_then_kept(tmp_path, monkeypatch):
    write_lines(path := tmp_path / "file", ["old"])
    with open(path, "rb") as held:
        monkeypatch.setattr(windows.time, "sleep", lambda _: None)
        with pytest.raises(PermissionError, match="another program has this file open"):
            write_lines(path, ["new"])
        assert path.read_bytes() == b"old\n" and os.listdir(tmp_path) == ["file"]
        monkeypatch.setattr(windows.time, "sleep", lambda _: held.close())
        write_lines(path, ["new"])
    assert path.read_bytes() == b"new\n"


def test_the_old_file_comes_back_if_the_new_one_cannot_be_moved(tmp_path, monkeypatch):
    monkeypatch.setattr(windows.time, "sleep", lambda _: None)
    for name in ("old", "new"):
        write_lines(tmp_path / name, [name])
    with open(tmp_path / "new", "rb"), pytest.raises(PermissionError):
        windows.replace(tmp_path / "new", tmp_path / "old", tmp_path / "aside")
    assert (tmp_path / "old").read_bytes() == b"old\n" and not (tmp_path / "aside").exists()


def test_a_read_only_file_is_kept(tmp_path):
    write_lines(path := tmp_path / "file", ["old"])
    path.chmod(stat.S_IREAD)
    with pytest.raises(PermissionError, match="read-only"):
        write_lines(path, ["new"])
    assert path.read_bytes() == b"old\n"


def test_the_null_device_takes_output(run, root, tmp_path):
    run("train", root / "examples/valid.txt", "--out", "NUL")
    assert os.listdir(tmp_path) == []
