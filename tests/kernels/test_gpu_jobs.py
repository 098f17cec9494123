"""The table of jobs in docs/gpus.md, counted on meta tensors and run on CUDA if there is one."""

import warnings
from contextlib import contextmanager

import pytest
import torch
from gpu_cases import fusion_cases, models_of_each_kind, small_tokenizer, token_model
from support import ROOT, TEST, assert_close, write

import torchkn
from benchmarks import gpu
from benchmarks.launches import Traffic
from torchkn.kernels import triton_guard
from torchkn.runtime import devices
from torchkn.tasks.decode.search.transducer.search import Search

pytestmark = pytest.mark.filterwarnings("ignore:a model of unlimited order")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
PAGE = (ROOT / "docs/gpus.md").read_text("utf-8").partition("## What runs where")[2]
ROWS = [
    line[2:-2].split(" | ") for line in PAGE.partition("\n## ")[0].splitlines() if " | " in line
]
TABLE = {name: dict(zip(ROWS[0][1:], cells, strict=True)) for name, *cells in ROWS[1:]}


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return gpu.Workload(tmp_path_factory.mktemp("gpu"), 60, 300, 4, 12)


class OnDevice(Traffic):
    """The meta device stands for a GPU. What is read back from it is zeros."""

    waits = downloads = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if op is torch.ops.aten._to_copy.default and "device" in kwargs:
            if args[0].is_meta and kwargs["device"].type == "cpu":
                self.downloads, self.waits = self.downloads + 1, self.waits + 1
                self.launches += 1
                return torch.zeros(args[0].shape, dtype=kwargs.get("dtype", args[0].dtype))
            if args[0].is_cpu and kwargs["device"].type == "meta":
                self.waits += not kwargs.get("non_blocking")
        places = [each.device for each in args if torch.is_tensor(each)] + [kwargs.get("device")]
        if torch.device("meta") in places or op is torch.ops.aten.cat.default:
            return super().__torch_dispatch__(op, types, args, kwargs)
        return op(*args, **kwargs)


@pytest.fixture
def count(monkeypatch):
    """Gives what a job's second call does. Triton's kernels are counted, and not run."""
    triton, counters = pytest.importorskip("triton"), []

    def launch(*_, **__):
        counters[-1].launches += 1

    def count(job, kernel):
        monkeypatch.setenv("TORCHKN_KERNEL", kernel)
        for _ in range(2):
            counters.append(OnDevice())
            with counters[-1]:
                job()
        return counters[-1]

    monkeypatch.setattr(triton.JITFunction, "run", launch)
    monkeypatch.setattr(triton_guard, "_agree", lambda *_: True)
    monkeypatch.setattr(
        devices, "_upload", lambda tensor, to, wait=False: tensor.to(to, non_blocking=not wait)
    )
    return count


def transducer_steps(work):
    """Its networks do nothing, so that only the search is counted."""
    labels, zeros = [f"▁{word}" for word in list(work.lm.vocab)[3:]], torch.zeros(4, device="meta")
    tokens = torchkn.train([f"▁{line}".replace(" ", " ▁") for line in work.train], 4)
    frames = zeros.new_zeros(8, len(labels) + 1)
    for name, lm in (("tokens", tokens), ("words", work.lm)):
        decoder = torchkn.TransducerDecoder(["", *labels], lm, beam=4)
        networks = decoder._networks(lambda ids, _: (ids, None), lambda x, _: x, frames[:4])
        scorer = decoder._scorer([decoder._prepared(None)], 4, zeros.device)
        search = Search(decoder._limits(), networks, scorer, frames, (zeros[:1].long(),) * 2)
        yield f"A step of `TransducerDecoder` over {name}", search.step


@pytest.mark.filterwarnings("error:the Triton kernel")
def test_the_table_of_jobs_is_true(work, count):
    found = {}
    for name, job in [*work.jobs("meta").items(), *transducer_steps(work)]:
        fast, slow = count(job, "triton"), count(job, "torch")
        assert fast.waits == slow.waits
        found[name] = {
            "runs on": "CPU" if fast.downloads else "GPU",
            "launches with Triton": str(fast.launches),
            "launches without": str(slow.launches),
            "waits": str(fast.waits),
        }
    rows = "\n".join(f"| {name} | {' | '.join(row.values())} |" for name, row in found.items())
    assert found == TABLE, rows


@pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
@pytest.mark.parametrize("imported", [False, True])
@pytest.mark.parametrize("mode", ["log-linear", "linear"])
def test_a_step_of_token_fusion_takes_five_launches_at_most(count, imported, mode, tmp_path):
    pytest.importorskip("transformers")
    tokenizer = small_tokenizer()
    lm = token_model(tokenizer, 5, tmp_path / "m.arpa" if imported else None, nemo=True)
    fusion = torchkn.ShallowFusion(lm, tokenizer, 0.3, 1, mode=mode)
    ids = torch.empty(3, 40, dtype=torch.int64, device="meta")[:, :9]  # as beam search gives them
    scores = torch.empty(3, len(tokenizer) + 9, dtype=torch.float16, device="meta")
    found = count(lambda: fusion(ids, scores), "triton")
    assert (found.launches, found.waits) == (5 if imported else 3, 0)


def test_the_benchmark_has_a_row_for_each_job(capsys):
    with warnings.catch_warnings():
        assert (
            gpu.main(["--small", "--device", "cuda" if torch.cuda.is_available() else "cpu"]) == 0
        )
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if " ms" in line]
    assert [row[0][2:] for row in rows] == [name for name in TABLE if "Transducer" not in name]
    assert all(float(cell.strip("| ").split()[-1]) < 1e-2 for row in rows for cell in row[2:])


@pytest.fixture(params=[pytest.param(name, marks=needs_gpu) for name in ("torch", "triton")])
def on_gpu(request, monkeypatch):
    """A context that forces a kernel, and gives the device. Outside it, the CPU's is used."""
    pytest.importorskip(request.param)
    monkeypatch.delenv("TORCHKN_KERNEL", raising=False)

    @contextmanager
    def forced():
        with monkeypatch.context() as patch, warnings.catch_warnings():
            warnings.filterwarnings("error", "the Triton kernel")
            patch.setenv("TORCHKN_KERNEL", request.param)
            yield "cuda"

    return forced


def without_waiting(job):
    job()  # the first use may wait
    torch.cuda.set_sync_debug_mode("error")
    try:
        return job()
    finally:
        torch.cuda.set_sync_debug_mode("default")


def test_each_job_on_a_real_gpu(work, on_gpu):
    expected = {name: job() for name, job in work.jobs("cpu").items()}
    with on_gpu() as device:
        for name, job in work.jobs(device).items():
            found = without_waiting(job) if TABLE[name]["waits"] == "0" else job()
            torch.testing.assert_close(found.cpu(), expected[name], atol=1e-3, rtol=1e-5, msg=name)


@pytest.mark.parametrize("which", range(6))
def test_each_kind_of_model_on_a_real_gpu(which, on_gpu):
    lm, ids = models_of_each_kind()[which], torch.tensor([[3, 4, 5, 3], [7, 3, 3, 4]])

    def results():
        states = lm.states(ids)
        rows = lm.next_logprobs(lm.advance(lm.start(2), ids[:, 0]))
        return lm.score(batch), rows, lm.next_logprobs(states), lm.next_top(states, 5)[0]

    batch, perplexity = lm.encode(TEST), lm.perplexity(TEST * 300)
    expected, sample = results(), lm.sample(2, "w0", max_tokens=3, top_k=1)
    with on_gpu() as device:
        lm, batch, ids = lm.to(device), batch.to(device), ids.to(device)
        for found, wanted in zip(without_waiting(results), expected, strict=True):
            assert_close(found, wanted, 1e-3)
        assert lm.perplexity(TEST * 300).log10 == pytest.approx(perplexity.log10, rel=1e-4)
        assert lm.sample(2, "w0", max_tokens=3, top_k=1) == sample


def test_token_fusion_on_a_real_gpu(on_gpu, tmp_path):
    pytest.importorskip("transformers")
    for processor, ids, scores in fusion_cases(tmp_path):
        expected = processor(ids, scores)
        with on_gpu() as device:
            found = processor(ids.to(device), scores.to(device))
        assert_close(found, expected, 1e-3 if scores.dtype == torch.float32 else 2e-2)


@pytest.mark.parametrize("beam", [1, 4])
@pytest.mark.parametrize("text", [["▁a c ▁b", "▁b ▁b c", "▁a c c"], ["ac b", "b bc", "acc a"]])
def test_a_transducer_on_a_real_gpu(on_gpu, beam, text):
    decoder = torchkn.TransducerDecoder(["", "▁a", "▁b", "c"], torchkn.train(text, 3), beam=beam)
    frames = 3 * torch.randn(3, 9, 4, generator=torch.Generator().manual_seed(0))
    networks = (lambda ids, _: (ids[:, None], None)), (lambda frame, last: frame + 0.1 * last)
    expected = decoder(frames, [9, 5, 7], *networks)
    with on_gpu() as device:
        found = decoder(frames.to(device), [9, 5, 7], *networks)
    assert [each.text for each in found] == [each.text for each in expected]
    assert_close([each.score for each in found], [each.score for each in expected], 1e-3)


def test_the_commands_on_a_real_gpu(on_gpu, cli, model_path, tmp_path):
    arguments = "score", "-m", model_path, write(tmp_path / "text", TEST * 300), "--device"
    expected = cli(*arguments, "cpu").out.splitlines()
    with on_gpu() as device:
        found = cli(*arguments, device).out.splitlines()
    assert_close(*([float(line.split()[0]) for line in each] for each in (found, expected)), 1e-3)


def test_a_compiled_model_and_a_cuda_graph_on_a_real_gpu(on_gpu):
    lm, ids = models_of_each_kind()[0], torch.tensor([[3, 4, 5, 3], [7, 3, 3, 4]])

    def rows(ids):
        return lm.next_logprobs(lm.states(ids)) + lm(ids)[:, 1:, None]

    expected = rows(ids)
    with on_gpu() as device:
        lm, ids = lm.to(device), ids.to(device)
        rows(given := torch.zeros_like(ids))
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            found = rows(given)
        given.copy_(ids)
        graph.replay()
        assert_close(found, expected, 1e-3)
        pytest.importorskip("triton")  # which Inductor needs on a GPU
        assert_close(torch.compile(rows, fullgraph=True)(ids), expected, 1e-3)
