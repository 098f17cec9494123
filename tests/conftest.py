import gc
import io
import os
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from support import TRAIN

import torchkn
from torchkn.cli.main import main
from torchkn.runtime import threads
from torchkn.runtime.columns import workspace

os.environ["TORCHKN_STRICT"] = "1"  # a call that its kernel does not declare is an error
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers, and what they start, take a core each
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("slow") is not None)


@pytest.fixture(scope="session")
def shared():
    """The folder of public corpora and reference values (docs/development.md)."""
    if not (folder := os.environ.get("TORCHKN_SHARED")) or not Path(folder, "reference").is_dir():
        pytest.skip("TORCHKN_SHARED does not name the folder of corpora and reference values")
    return Path(folder)


@pytest.fixture(scope="session")
def model():
    return torchkn.train(TRAIN, order=4)


@pytest.fixture(scope="session")
def model_path(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("model") / "model.safetensors")
    return path


@pytest.fixture(scope="session")
def french(shared):
    return torchkn.train(shared / "data/french/train.txt.xz", order=5)


@pytest.fixture(params=["numba", "torch"])
def kernel(request, monkeypatch):
    monkeypatch.setenv("TORCHKN_KERNEL", request.param)


@pytest.fixture
def small_blocks(monkeypatch):
    """Call it, and later work is cut into many blocks, none of which may be read whole."""

    def shrink():
        monkeypatch.setattr(workspace, "BLOCK_ROWS", 256)
        monkeypatch.setattr(workspace, "_PIECE_ROWS", 1)
        monkeypatch.setattr(workspace.Workspace, "fits", lambda *_: False)

    return shrink


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capfd, monkeypatch):
    """Run a command in this process. With `fails`, it must stop with one line that holds that."""

    def run(*arguments, stdin=b"", fails=None):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin))))
        monkeypatch.setattr(threads, "_chosen", None)
        thresholds = gc.get_threshold()
        capfd.readouterr()
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        finally:
            gc.set_threshold(*thresholds)
            threads._chosen = None
        outcome = Outcome(status, *capfd.readouterr())
        if fails is None:
            assert status == 0, outcome.err
        else:
            errors = [line for line in outcome.err.splitlines() if "warning: " not in line]
            assert status != 0 and len(errors) == 1 and fails in errors[0], outcome.err
        return outcome

    return run
