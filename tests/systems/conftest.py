"""These tests need no PyTorch, so `pytest tests/systems --confcutdir tests/systems` runs anywhere.

Their processes fail if the install lacks a kernel that they need.
"""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
collect_ignore = [] if sys.platform == "win32" else ["test_windows.py"]

PROGRAM = """
import sys
from torchkn.__main__ import main
{before}
status = main(sys.argv[1:])
{after}
assert "numba" not in sys.modules
sys.exit(status)
"""


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture
def start(tmp_path):
    """Start a command in the test's folder, with some Python before and after it."""

    def starting(*arguments, before="", after="", **variables):
        program = PROGRAM.format(before=before, after=after)
        settings = {"PYTHONPATH": str(ROOT), "TORCHKN_STRICT": "1"} | variables
        process = subprocess.Popen(
            [sys.executable, "-c", program, *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | settings,
            **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE),
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        yield starting


@pytest.fixture
def run(start):
    """A command's output. With `fails`, it must stop with one line that holds that."""

    def running(*arguments, stdin=b"", fails=None, **settings):
        process = start(*arguments, **settings)
        out, err = (each.decode() for each in process.communicate(stdin, 600))
        assert process.returncode == (fails is not None), err
        assert fails is None or (fails in err and err.count("\n") == 1), err
        return out

    return running


@pytest.fixture
def model(run, tmp_path):
    run("train", ROOT / "examples/corpus.txt", "-o", 3, "--lowercase", "--out", "model.safetensors")
    return tmp_path / "model.safetensors"
