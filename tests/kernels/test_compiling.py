"""A model inside a network, under `torch.compile` with its default back end and `torch.export`."""

import shutil

import pytest
import torch
from support import ROOT, TEST, TRAIN, VALID, assert_close
from torch._inductor import list_options

import torchkn


class Network(torch.nn.Module):
    def __init__(self, lm):
        super().__init__()
        self.lm = lm

    def forward(self, ids):
        lm, states = self.lm, self.lm.states(ids)
        after = lm.advance(states[:, -1], ids[:, -1])
        return lm(ids), after, lm.next_logprobs(states), lm.next_top(after, 3)[0]


def batch(rows, length):
    return torch.randint(3, 9, (rows, length), generator=torch.Generator().manual_seed(rows))


def assert_same_results(traced, network, shapes):
    for shape in shapes:
        for found, expected in zip(traced(batch(*shape)), network(batch(*shape)), strict=True):
            assert_close(found, expected)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
def test_inductor_compiles_the_first_calls_for_any_shape():
    network = Network(torchkn.train(TRAIN, 2))
    torch.compiler.reset()
    options = {"cpp.vec_isa_ok": True, "cpp_cache_precompile_headers": False}  # to start sooner
    options = {name: each for name, each in options.items() if name in list_options()}
    with torch._dynamo.config.patch(error_on_recompile=True):
        compiled = torch.compile(network, fullgraph=True, dynamic=True, options=options)
        assert_same_results(compiled, network, [(5, 9), (2, 30)])


def model_of(kind, folder):
    if kind == "gated":
        return torchkn.train(VALID, 2, smoothing="glm", skip_weights=kind)
    lm = torchkn.train(TRAIN, 3 if kind == "plain" else 2)
    if kind == "probing":
        lm.save(folder / "m.bin", format="probing")
        return torchkn.load(folder / "m.bin")
    if kind == "imported":
        pytest.importorskip("tokenizers")
        return torchkn.load(ROOT / "tests/data/v3/imported-tokens.safetensors")
    if kind == "mixture":
        parts = [torchkn.quantize(lm, 6), torchkn.train(VALID, 1)]
        return torchkn.mix(parts, valid=TEST, by_context=True, cache=2)
    return lm


@pytest.mark.parametrize(
    ("kind", "strict"),
    [("bigram", True), ("probing", True)]
    + [(kind, False) for kind in ("plain", "probing", "imported", "mixture", "gated")],
)
def test_a_new_model_is_exported_for_any_shape(kind, strict, tmp_path, monkeypatch):
    network = Network(model_of(kind, tmp_path))
    sizes = {0: torch.export.Dim("B"), 1: torch.export.Dim("T")}
    exported = torch.export.export(network, (batch(3, 7),), dynamic_shapes=[sizes], strict=strict)
    assert_same_results(exported.module(), network, [(5, 9), (2, 30), (1, 1)])
    monkeypatch.setenv("TORCHKN_KERNEL", "torch")  # it reads the indexes that the export built
    assert_same_results(exported.module(), network, [(4, 4)])
