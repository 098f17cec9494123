"""The choice of device, on a mocked GPU."""

import logging
import sys
import threading
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import TEST, TRAIN, python, write

import torchkn
from torchkn.models import loader
from torchkn.models.module import language_model
from torchkn.models.module.language_model import core_of
from torchkn.models.running import streams
from torchkn.runtime import devices

BUILT = ["sm_75", "sm_80", "sm_86", "sm_90a", "sm_100", "compute_120"]
BUSY = "CUDA error: CUDA-capable device(s) is/are busy or unavailable\nCUDA kernel errors might be"


@pytest.fixture
def gpu(monkeypatch, caplog):
    """GPUs whose tables stay in the CPU's memory. `placed` lists the models sent to them."""
    gpu = SimpleNamespace(count=1, capability=(8, 9), free=1 << 30, tried=[], placed=[])
    gpu.driver = gpu.fault = gpu.copy_fault = None
    on_cpu = language_model.core_on

    def available():
        if gpu.driver:
            warnings.warn(gpu.driver, stacklevel=1)
        return not gpu.driver

    def try_gpu(index):
        gpu.tried.append(index)
        if gpu.fault:
            raise RuntimeError(gpu.fault)

    def core_on(checkpoint, device):
        if str(device) != "cpu":
            size = sum(each.nbytes for each in checkpoint.tensors.values())
            devices.check_room(size, torch.device(device), "the model")
            if gpu.copy_fault:
                raise gpu.copy_fault
            gpu.placed.append(device)
        return on_cpu(checkpoint, "cpu")

    monkeypatch.setattr(torch.cuda, "is_available", available)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpu.count)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: gpu.capability)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: BUILT)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(devices, "_has_driver", lambda: True)
    monkeypatch.setattr(devices, "_try_gpu", try_gpu)
    monkeypatch.setattr(devices, "free_memory", lambda _: gpu.free)
    monkeypatch.setattr(devices, "_said", set())
    monkeypatch.setattr(language_model, "core_on", core_on)
    monkeypatch.setattr(logging.getLogger("torchkn"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("torchkn"), "propagate", True)
    caplog.set_level(logging.INFO, "torchkn")
    return gpu


FAULTS = [
    ("capability", (7, 0), "no code for cuda:0, which is sm_70"),
    ("driver", "The NVIDIA driver on your system is too old. Please update it", "too old)"),
    ("fault", BUSY, "busy or unavailable)"),
    ("free", 1024, "has 1.0 KiB free"),
    ("copy_fault", torch.OutOfMemoryError("CUDA out of memory. Tried to"), "out of memory"),
    ("copy_fault", RuntimeError("CUDA error: unknown error\nmore"), "unknown error)"),
]


@pytest.mark.parametrize(("name", "value", "cause"), FAULTS)
def test_auto_uses_the_cpu_and_says_why_once(gpu, name, value, cause, model, model_path, caplog):
    setattr(gpu, name, value)
    for lm in (torchkn.load(model_path, "auto"), torchkn.train(TRAIN, 4, device="auto")):
        assert lm.score(TEST).equal(model.score(TEST))
    said = [line for line in caplog.messages if line.startswith("using the CPU: ")]
    assert said and all(cause in line and "--device" not in line for line in said)
    assert len(set(said)) == len(said) and not gpu.placed


@pytest.mark.parametrize("command", ["score", "perplexity", "next", "sample"])
@pytest.mark.parametrize(("name", "value", "cause"), FAULTS)
def test_a_named_gpu_fails_in_one_line(gpu, name, value, cause, command, cli, model_path):
    setattr(gpu, name, value)
    cli(command, "-m", model_path, "--device", "cuda", stdin=b"w0\n", fails=cause)


@pytest.mark.parametrize(
    ("capability", "runs"),
    [((6, 1), False), ((7, 5), True), ((8, 9), True), ((11, 0), False), ((13, 0), True)],
)
def test_which_gpus_have_code(gpu, capability, runs):
    gpu.capability = capability
    assert devices.choose_device("auto") == ("cuda" if runs else "cpu")


def test_a_choice_stays_automatic_and_tries_only_its_own_gpu(gpu, model_path):
    gpu.count = 2
    assert isinstance(devices.choose_device(devices.choose_device("auto")), devices.Automatic)
    assert not isinstance(devices.choose_device("cuda:1"), devices.Automatic)
    chosen = devices.choose_device("auto", 3)
    assert chosen == "cuda:1" and gpu.tried == [1, 1]
    torchkn.load(model_path, chosen)
    gpu.free = 0
    torchkn.load(model_path, chosen)
    assert gpu.placed == ["cuda:1"]


@pytest.mark.parametrize("command", ["score", "perplexity", "next", "sample"])
def test_short_jobs_and_sampling_leave_the_gpu_alone(gpu, command, cli, model_path):
    given = [command, "-m", model_path, *["--seed", "0"] * (command == "sample")]
    expected, found = (cli(*given, "--device", each, stdin=b"w0\n") for each in ("cpu", "auto"))
    assert found.out == expected.out and "using the CPU" in found.err and not expected.err
    assert not gpu.tried and not gpu.placed


def test_auto_imports_no_pytorch_for_a_short_job(gpu, model_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "torch")
    monkeypatch.setattr(sys, "meta_path", [SimpleNamespace(find_spec=refuse_torch), *sys.meta_path])
    engine = loader.open_engine(model_path, "auto")
    assert (engine.score(*engine.encoder.encode_sentences(TRAIN * 3)[:2]).logprob < 0).all()


def refuse_torch(name, *_):
    assert name != "torch"


def test_unlimited_order_stays_on_the_cpu(gpu, model, tmp_path, caplog):
    unlimited = torchkn.train(TRAIN, "inf", device="auto")
    torchkn.mix([unlimited, model], [0.5, 0.5]).save(tmp_path / "m")
    torchkn.load(tmp_path / "m", "auto")
    assert not gpu.placed and "unlimited order" in caplog.text


def test_a_model_that_auto_placed_samples_on_the_cpu(gpu, model):
    lm = language_model.from_checkpoint(core_of(model).checkpoint).to("meta")
    lm._automatic = True
    assert lm.sample(3, seed=0) == model.sample(3, seed=0) and lm.device.type == "meta"


@pytest.mark.parametrize(("name", "value", "cause"), [("count", 1, "long job"), *FAULTS])
def test_a_long_job_moves_to_a_gpu_that_can_run_it(
    gpu, name, value, cause, cli, model_path, tmp_path, monkeypatch
):
    setattr(gpu, name, value)
    monkeypatch.setattr(loader, "_HOST_TOKENS", 5000)
    given = ["score", "-m", model_path, "--threads", 1, *[write(tmp_path / "t", TRAIN * 3)] * 4]
    threads = torch.get_num_threads()
    found, expected = cli(*given), cli(*given, "--device", "cpu")
    torch.set_num_threads(threads)
    assert found.out == expected.out and cause in found.err
    assert gpu.placed == ["cuda"] * (name == "count")


def test_a_gpu_that_fails_midway_hands_the_job_back(gpu, model, model_path, monkeypatch, caplog):
    calls = []

    def kernel(ids, *_):
        calls.append(len(ids))
        if len(calls) > 1:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return np.zeros(len(ids), np.float32), np.ones(len(ids), np.int32)

    monkeypatch.setattr(loader, "_HOST_TOKENS", 0)
    monkeypatch.setattr(loader, "_tensor_engine", lambda *_: SimpleNamespace(kernel=kernel))
    engine = loader.open_engine(model_path, "auto")
    text, expected = engine.encoder.encode_sentences(TRAIN * 3)[:2], model.score_tokens(TRAIN * 3)
    first, *rest = (engine.score(*text).logprob for _ in range(3))
    assert not first.any() and all((each == expected.logprob.numpy()).all() for each in rest)
    assert len(calls) == 2 and "out of memory" in caplog.text


def test_other_errors_are_not_blamed_on_the_gpu():
    for error in (RuntimeError("shape mismatch"), KeyError("CUDA error"), AssertionError()):
        assert devices.describe_fault(error) is None


def test_workers_touch_only_their_models_gpu(model, monkeypatch):
    local, touched, core = threading.local(), [], core_of(model)

    def touch(*_):
        touched.append(getattr(local, "index", 0))

    @contextmanager
    def device(chosen):
        before, local.index = getattr(local, "index", 0), chosen.index
        yield
        local.index = before

    @contextmanager
    def stream(_):  # it reads the current device's stream, and restores that
        touch()
        yield
        touch()

    for name, mock in [
        ("device", device),
        ("stream", stream),
        ("Stream", lambda _: touch() or SimpleNamespace(synchronize=touch)),
        ("synchronize", lambda chosen: touched.append(chosen.index)),
    ]:
        monkeypatch.setattr(torch.cuda, name, mock)
    monkeypatch.setattr(streams, "free_memory", lambda _: 1 << 30)
    monkeypatch.setattr(streams, "on_device", lambda array, _: touch() or torch.from_numpy(array))
    expected = model.perplexity(TEST)
    monkeypatch.setattr(core, "device", torch.device("cuda:1"))
    assert model.perplexity(TEST) == expected  # on worker threads
    streams.engine_of(core).score(*core.encoder.encode_sentences(TEST)[:2])  # on this one
    assert set(touched) == {1} and local.index == 0


@pytest.mark.parametrize(("hip", "found"), [("'6.4.43482'", True), ("None", False)])
def test_rocm_is_found_without_importing_pytorch(hip, found, tmp_path, monkeypatch):
    def no_library(name):
        raise OSError(name)

    write(tmp_path / "version.py", ["cuda: Optional[str] = None", f"hip: Optional[str] = {hip}"])
    spec = SimpleNamespace(origin=str(tmp_path / "__init__.py"))
    monkeypatch.setattr(devices, "find_spec", lambda _: spec)
    monkeypatch.setattr(devices, "_ROCM_DEVICES", [tmp_path])
    monkeypatch.setattr(devices.ctypes, "CDLL", no_library)
    for name in ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    assert devices._has_driver() == found
    monkeypatch.setenv("HIP_VISIBLE_DEVICES", "-1")
    assert not devices._has_driver()


def test_a_named_gpu_is_looked_for_by_pytorch_whoever_made_it():
    done = python(
        "-c",
        "import sys; from torchkn.runtime import devices as d; d._has_driver = lambda: False; "
        "d._obstacle = lambda _: None; d.gpu_count = lambda: int('torch' in sys.modules); "
        "print(d.choose_device('auto'), d.choose_device('cuda'))",
    )
    assert done.stdout.split() == ["cpu", "cuda"], done.stderr


def test_an_amd_gpu_has_code(gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["gfx90a", "gfx1100"])
    gpu.capability = (11, 0)
    assert devices.choose_device("cuda") == "cuda" and gpu.tried == [0]


def test_mps_is_for_neural_models_and_tables_stay_on_the_cpu(cli, model, model_path, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    cli("score", "-m", model_path, "--device", "mps", fails="cannot use Apple's MPS")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert devices.choose_device("mps") == devices.choose_device(torch.device("mps:0")) == "mps"
    for command in (["score"], ["next"], ["sample", "--seed", 1]):
        found = [
            cli(*command, "-m", model_path, "--device", device, stdin=b"w0\n").out
            for device in ("cpu", "mps")
        ]
        assert found[0] == found[1] != ""
    parent = torch.nn.ModuleList([lm := torchkn.load(model_path, "mps")])
    parent._apply(lambda tensor: SimpleNamespace(dtype=tensor.dtype, device=torch.device("mps")))
    assert lm.device.type == "cpu" and lm.score(TEST).equal(model.score(TEST))
