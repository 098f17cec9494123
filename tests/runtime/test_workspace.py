"""Blocks, threads, spilling and clusters all give the same file."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from support import ROOT, make_text, python, write

import torchkn
from torchkn.estimate import counts
from torchkn.runtime import memory
from torchkn.runtime.arrays import index_type
from torchkn.runtime.columns import workspace
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.shuffle import bincount, take
from torchkn.runtime.columns.sort import group_keys, sort_keys
from torchkn.tables import build

OPTIONS = [
    {},
    {"discounts": 7, "prune": [0, 1, 1, 2]},
    {"smoothing": "katz", "min_count": 3},
    {"prune": [2]},
]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return write(tmp_path_factory.mktemp("corpus") / "text", make_text(5, 2500, 900))


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    words = np.random.default_rng(0).zipf(1.3, (250_000, 12)) % 50_000
    np.savetxt(path := tmp_path_factory.mktemp("large") / "text", words, "%d")
    return path


def trained(corpus, path, **options):
    torchkn.train(corpus, 4, out=path, **options)
    return path.read_bytes()


def small_blocks(monkeypatch, rows):
    monkeypatch.setattr(workspace, "BLOCK_ROWS", rows)
    monkeypatch.setattr(workspace, "_PIECE_ROWS", 1)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_threads_blocks_and_spilling_change_no_byte(corpus, tmp_path, monkeypatch, options):
    expected = trained(corpus, tmp_path / "one", threads=1, **options)
    torchkn.train(corpus, 4, **options).save(tmp_path / "saved")
    assert (tmp_path / "saved").read_bytes() == expected
    small_blocks(monkeypatch, 700)
    assert trained(corpus, tmp_path / "blocks", threads=3, **options) == expected
    monkeypatch.setattr(workspace.Workspace, "fits", lambda *_: False)
    monkeypatch.setattr(
        workspace.Workspace, "store", lambda self, array: workspace.store_in(self.folder(), array)
    )
    (spill := tmp_path / "spill").mkdir()
    assert trained(corpus, tmp_path / "spilled", temp_dir=spill, **options) == expected
    assert not list(spill.iterdir())


def test_wide_counts_and_slots_change_no_byte(corpus, tmp_path, monkeypatch):
    """Past 2^31 the columns are int64; here they are made so from the start."""
    assert (index_type(2**31 - 2), index_type(2**31)) == (np.int32, np.int64)
    expected = trained(corpus, tmp_path / "narrow")
    for module in (counts, build):
        monkeypatch.setattr(module, "index_type", lambda _: np.dtype(np.int64))
    assert trained(corpus, tmp_path / "wide") == expected
    assert group_keys(np.array([7, 7]), np.array([2**31, 2**31])).weights.tolist() == [2**32]


@pytest.mark.parametrize("largest", [1, 1000, 2**40, 2**49, 2**50, 2**53, 2**54, 2**61])
def test_sorting_is_stable_for_keys_of_any_width(largest):
    keys = np.random.default_rng(0).integers(-1, largest, 3000).repeat(2)
    ordered, order = sort_keys(keys)
    assert (order == np.argsort(keys, kind="stable")).all() and (ordered == np.sort(keys)).all()


def test_take_and_bincount_by_shuffling(monkeypatch):
    small_blocks(monkeypatch, 100)
    monkeypatch.setattr(workspace.Workspace, "fits", lambda *_: False)
    rng = np.random.default_rng(0)
    source, index = rng.random(900), (rng.zipf(1.2, 3000) % 900).astype(np.int32)
    with workspace.Workspace() as space:
        assert (take(space, Column.of(source), Column.of(index)).read() == source[index]).all()
        assert (
            bincount(space, Column.of(index), 900, np.dtype(np.int64)).read()
            == np.bincount(index, minlength=900)
        ).all()


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/memory.max").write_text("123456789\n")
    (tmp_path / "job/step/memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", write(tmp_path / "own", ["0::/job/step"]))
    assert memory.usable_memory() == 123456789
    assert [memory.parse_size(size) for size in ("1G", "1.5 MiB", "50%")] == [
        2**30,
        3 << 19,
        61728394,
    ]


def start_training(corpus, tmp_path, *flags):
    """Returns once the process has spilled something."""
    (spill := tmp_path / "spill").mkdir()
    (tmp_path / "model.safetensors").write_bytes(b"older")
    command = [
        sys.executable,
        "-m",
        "torchkn",
        "train",
        corpus,
        "-o",
        "4",
        "--out",
        tmp_path / "model.safetensors",
        "--temp-dir",
        spill,
    ]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # an ignored one is inherited
    process = subprocess.Popen([*command, *flags], cwd=ROOT, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, before)
    while sum(len(files) for _, _, files in os.walk(spill)) < 40:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    return process


def test_a_memory_limit_gives_the_same_file(large, tmp_path):
    process = start_training(large, tmp_path, "--memory", "420M")
    assert process.wait(300) == 0, process.stderr.read()
    assert (tmp_path / "model.safetensors").read_bytes() == trained(large, tmp_path / "whole")
    assert not list((tmp_path / "spill").iterdir())


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_harms_nothing(large, tmp_path, name):
    process = start_training(large, tmp_path, "--memory", "420M")
    process.send_signal(getattr(signal, name))
    assert process.wait(120) != 0 and "Traceback" not in process.stderr.read()
    assert (tmp_path / "model.safetensors").read_bytes() == b"older"
    assert name == "SIGKILL" or sorted(path.name for path in tmp_path.rglob("*")) == [
        "model.safetensors",
        "spill",
    ]


@posix
@pytest.mark.parametrize("flags", [[], ["--memory", "420M"]], ids=["the model", "temporary files"])
def test_a_full_disk_harms_nothing(large, tmp_path, flags):
    (tmp_path / "model.safetensors").write_bytes(b"older")
    limited = (
        "import resource as r, runpy; r.setrlimit(r.RLIMIT_FSIZE, (10**6,) * 2); "
        "runpy.run_module('torchkn', run_name='__main__')"
    )
    done = python(
        "-c",
        limited,
        "train",
        large,
        "--out",
        tmp_path / "model.safetensors",
        "--temp-dir",
        tmp_path,
        *flags,
    )
    assert (
        done.returncode == 1 and "File too large" in done.stderr and "Traceback" not in done.stderr
    )
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"older"]


@pytest.mark.slow
def test_local_workers_stay_on_loopback_and_survive_a_kill(large, tmp_path):
    pytest.importorskip("distributed")
    process = start_training(large, tmp_path, "--workers", "2")
    family = [parent := psutil.Process(process.pid), *parent.children()]
    listening = [c.laddr for each in family for c in each.net_connections() if c.status == "LISTEN"]
    assert {address.ip for address in listening} == {"127.0.0.1"} and 8787 not in {
        a.port for a in listening
    }
    next(child for child in family[1:] if "spawn_main" in " ".join(child.cmdline())).kill()
    assert process.poll() is None
    assert process.wait(400) == 0, process.stderr.read()
    assert (tmp_path / "model.safetensors").read_bytes() == trained(large, tmp_path / "whole")
    assert not list((tmp_path / "spill").iterdir())


@pytest.mark.slow
def test_a_scheduler_by_its_address(corpus, tmp_path, monkeypatch, cli, model_path):
    pytest.importorskip("distributed")
    from torchkn.runtime.dask import check_shared, connect

    expected = trained(corpus, tmp_path / "here", **OPTIONS[1])
    small_blocks(monkeypatch, 6000)
    with connect(2, None, tmp_path) as client:
        address = client.scheduler.address
        assert trained(corpus, tmp_path / "there", scheduler=address, **OPTIONS[1]) == expected
        with pytest.raises(torchkn.TorchknError, match="cannot see this"):
            check_shared(client, tmp_path / "absent", "")
        shards = [write(tmp_path / f"{k}.txt", make_text(k, 50)) for k in range(3)]
        flags = ["filter", "-m", model_path, *shards, "--percentile", 0, 50, "--json", "--out"]
        there = cli(*flags, tmp_path / "b", "--scheduler", address)
    assert json.loads(there.out) == json.loads(cli(*flags, tmp_path / "a").out)
    assert all(
        (tmp_path / "a" / s.name).read_bytes() == (tmp_path / "b" / s.name).read_bytes()
        for s in shards
    )
