import copy
import math
import os
from collections import Counter

import numpy as np
import pytest
import torch
from gpu_cases import models_of_each_kind
from support import ROOT, TEST, TRAIN, assert_close, assert_coherent, make_text, python
from torch._subclasses import FakeTensorMode

import torchkn
from benchmarks.launches import calls
from torchkn.kernels import numba_kernel, torch_kernel, triton_guard
from torchkn.models.running import streams
from torchkn.runtime import devices


def test_long_batches_agree_across_blocks_threads_and_kernels(model, monkeypatch):
    text = [*make_text(3, 9000), " ".join(TRAIN * 4), "", ""]
    batch, threads = model.encode(text), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        found = model.score_tokens(batch)
    finally:
        torch.set_num_threads(threads)
    assert_close(
        found.logprob[: batch.offsets[50]],
        torch.cat([model.score_tokens([s]).logprob for s in text[:50]]),
        0,
    )
    tables = model._core.tables.map(torch.from_numpy)
    logprob, order = torch_kernel.score(tables, batch.ids, batch.offsets, model.vocab.bos_id)
    assert logprob.equal(found.logprob) and order.equal(found.order)


def test_fixed_shapes_fill_the_same_rows(model, monkeypatch):
    monkeypatch.setenv("TORCHKN_KERNEL", "torch")
    assert_coherent(model)


def test_no_input_crashes_a_kernel(model):
    rng, tables = np.random.default_rng(0), model._core.tables
    extremes = np.array([-(2**63), -(2**31), -1, 0, 5, 70, 2**31, 2**62, 2**63 - 1])
    tensors, kernels = tables.map(torch.from_numpy), model._core.kernels
    for _ in range(30):
        ids, offsets, state = (
            rng.choice(extremes, 40),
            rng.choice(extremes, 6),
            rng.choice(extremes, (40, 3)),
        )
        assert np.isfinite(numba_kernel.score(tables, ids, offsets, 1)[0]).all()
        ids, offsets, state = map(torch.from_numpy, (ids, offsets, state))
        assert torch_kernel.score(tensors, ids, offsets, 1)[0].isfinite().all()
        assert kernels.advance(state, ids).shape == torch_kernel.advance(tensors, state, ids).shape
        assert_close(
            kernels.next_logprobs(state),
            torch_kernel.next_logprobs(tensors, kernels.successors(), state),
        )


@pytest.fixture(scope="module")
def kinds():
    return models_of_each_kind()


def test_cuda_calls_stay_on_the_device_and_read_nothing_back(monkeypatch):
    """Fake CUDA tensors fail on a mix of devices, and on any shape or branch that needs data."""

    def fake(tensor):
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")

    models = models_of_each_kind()
    monkeypatch.setattr(devices, "_upload", lambda tensor, *_: fake(tensor))
    for lm in models:
        with FakeTensorMode(allow_non_fake_inputs=True):
            lm._apply(fake)
            ids, rows = fake(torch.empty(12).int()), fake(torch.empty(4, 3).long())
            batch, column = (
                torchkn.Batch(ids, fake(torch.empty(4).long())),
                fake(torch.empty(4).long()),
            )
            state = lm.advance(lm.start(4), column)
            results = [
                lm.score(batch),
                lm.score(batch, bos=False, eos=False),
                lm.score_tokens(batch).oov,
            ]
            results += [lm(rows, column), lm.score_ngrams(rows), lm.next_logprobs(state)]
            results += lm.score_ngrams(rows, column, return_order=True)
        assert [tuple(each.shape) for each in results] == [
            (3,),
            (3,),
            (12,),
            (4, 4),
            (4,),
            (4, len(lm.vocab)),
            (4,),
            (4,),
        ]
        assert {each.device.type for each in results} == {"cuda"}


def test_the_model_compiles_into_one_graph(model):
    ids, lengths = torch.tensor([[3, 4, 5], [6, 9999, 0], [7, 7, -100]]), torch.tensor([3, 2, 2])
    found = torch.compile(model, backend="eager", fullgraph=True)(ids, lengths)
    assert_close(found[::2], model(ids[::2], lengths[::2]))
    assert found[1, 1].isnan()


@pytest.mark.parametrize("which", range(6))
def test_the_first_calls_compile_into_one_graph(which, kinds):
    lm = kinds[which]
    batch, ids = lm.encode(TEST[:3]), torch.tensor([3, 4])

    def step(lm, state, ids, batch):
        state = lm.advance(state, ids)
        return lm.next_logprobs(state), state, lm.score(batch)

    torch.compiler.reset()
    compiled = torch.compile(step, backend="eager", fullgraph=True)
    for each in (lm, copy.deepcopy(lm))[: 1 + (which == 0)]:  # a copy has no index either
        found = compiled(each, lm.start(2), ids, batch)
        for one, other in zip(found, step(each, lm.start(2), ids, batch), strict=True):
            assert_close(one, other)


def test_the_fixed_shapes_keep_their_budget():
    counts = {name: (n, moved) for name, n, moved, _ in calls(torchkn.train(TRAIN, 4))}
    assert counts["score"][0] <= 125 and counts["score"][1] <= 1900 and counts["advance"][0] <= 75


@pytest.mark.parametrize("check", ["interpreted", "fusion", "compiled", "large"])
def test_triton(check, tmp_path):
    if check == "fusion":
        pytest.importorskip("transformers")
    if not hasattr(pytest.importorskip("triton.language"), "gather"):
        pytest.skip("needs Triton 3.3")
    environment = {
        "TRITON_INTERPRET": str(int(check != "compiled")),
        "TRITON_CACHE_DIR": str(tmp_path),
    }
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    done = python(ROOT / "tests/kernels/triton_checks.py", check, env=os.environ | environment)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize(
    "cause", ["Failed to find C compiler", "results differ", "needs Triton 3.3"]
)
def test_a_faulty_triton_kernel_is_replaced(cause, monkeypatch):
    class Faulty:
        @staticmethod
        def score(plan, *arguments):
            if "compiler" in cause:
                raise RuntimeError(cause)
            logprob, order = torch_kernel.score(*arguments)
            return logprob + 0.01 * (order == 4), order

    if "3.3" not in cause:
        Faulty.gather = None
    lm = torchkn.train(TRAIN, 4)
    expected = lm.score(TEST)
    monkeypatch.setenv("TORCHKN_KERNEL", "triton")
    monkeypatch.setattr(triton_guard, "find_spec", lambda _: True)
    monkeypatch.setattr(triton_guard, "import_module", lambda _: Faulty)
    with pytest.warns(torchkn.TorchknWarning, match=cause) as caught:
        assert lm.score(TEST).equal(expected) and lm.score(TEST).equal(expected)
    assert len(caught) == 1


def test_a_model_that_does_not_fit_gives_both_sizes(monkeypatch):
    monkeypatch.setattr(devices, "gpu_count", lambda: 1)
    monkeypatch.setattr(devices, "free_memory", lambda _: 2048)
    lm = torchkn.train(TRAIN, 4)
    with (
        FakeTensorMode(),
        pytest.raises(torchkn.TorchknError, match=r"needs [\d.]+ KiB, but cuda:0 has 2.0 KiB free"),
    ):
        lm._apply(lambda tensor: torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda"))
    assert (
        streams.block_bytes(1 << 28, 4)
        < streams.block_bytes(1 << 32, 4)
        <= streams.block_bytes(1 << 40, 4)
        == 8 << 20
    )


@pytest.mark.parametrize("options", [{}, {"smoothing": "katz"}, {"order": "inf"}])
def test_samples_follow_the_models_distribution(options):
    lm, prompt, draws = torchkn.train(TRAIN, **{"order": 3} | options), "w0 w0", 20000
    counts = Counter(lm.sample(draws, prompt, max_tokens=2, seed=0))
    for sentence, count in counts.most_common(25):
        expected = draws * math.exp(
            lm.score(sentence, eos=len(sentence.split()) < 4) - lm.score(prompt, eos=False)
        )
        assert abs(count - expected) < 5 * math.sqrt(expected)
    assert lm.sample(5, seed=1) == lm.sample(5, seed=1) != lm.sample(5, seed=2)
