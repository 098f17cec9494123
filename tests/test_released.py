"""What earlier releases offered and stored still works. The files in data/v* never change."""

import json
import pickle
from importlib import import_module

import pytest
import surface
import torch
from support import ROOT, assert_close

import torchkn
from torchkn.cli.main import build_parser

RELEASED = ROOT / "tests/data/v1"
SURFACES = {
    version: json.loads((ROOT / f"tests/data/{version}/surface.json").read_text("utf-8"))
    for version in ("v1", "v2")
}
EXPECTED = json.loads((RELEASED / "scores.json").read_text("utf-8"))
SENTENCES = EXPECTED["sentences"]


def assert_still_called_alike(old, new):
    """Every argument keeps its name, default and place, and every new one is optional."""
    required = {name for name, _, default in old if default is None}
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    places = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(places)] == places
    assert all(each in new for each in old)
    assert all(each in old or each[2] is not None or "VAR" in each[1] for each in new)


@pytest.mark.parametrize(
    ("version", "module", "name"),
    [
        (v, m, name)
        for v, own in SURFACES.items()
        for m in own
        if m != "commands"
        for name in own[m]
    ],
)
def test_names_keep_their_arguments_and_members(version, module, name):
    holder = import_module(module)
    assert name in holder.__all__
    old, new = SURFACES[version][module][name], surface.describe(getattr(holder, name))
    assert_still_called_alike(old["arguments"], new["arguments"])
    for member, arguments in old.get("members", {}).items():
        assert_still_called_alike(arguments or [], new["members"][member] or [])


@pytest.mark.parametrize(
    ("version", "command"), [(v, name) for v, own in SURFACES.items() for name in own["commands"]]
)
def test_commands_keep_their_flags(version, command):
    flags = surface.flags(build_parser())[command]
    for flag, old in SURFACES[version]["commands"][command].items():
        new = flags.pop(flag)
        assert (new["default"], new["repeats"]) == (old["default"], old["repeats"]), flag
        assert new["required"] <= old["required"], flag
        assert new["nargs"] == old["nargs"] or (old["nargs"] in (0, "+") and new["nargs"] == "*")
    assert not any(new["required"] for new in flags.values())


def unpickle(name):
    return pickle.loads((RELEASED / f"pickles/{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_pickled_models_open_whole(name):
    if name == "tokenizer":
        pytest.importorskip("tokenizers")
    parent = torch.load(RELEASED / "pickles/parent.pt", weights_only=False)
    for lm in (unpickle(name), parent[name]):
        assert isinstance(lm, torchkn.LanguageModel)
        assert_close(lm.score(SENTENCES), EXPECTED["models"][name]["scores"], 1e-4)
        assert list(lm.vocab) == EXPECTED["models"][name]["words"]


def test_pickled_results_open_whole():
    old, lm = unpickle("results"), torchkn.load(RELEASED / "backoff.safetensors")
    assert_close(lm.score(old["batch"]), EXPECTED["models"]["backoff"]["scores"], 1e-4)
    assert_close(old["tokens"].logprob, lm.score_tokens(SENTENCES).logprob)
    assert old["perplexity"].log10 == pytest.approx(lm.perplexity(SENTENCES).log10)
    assert old["vocab"] == lm.vocab and old["weights"] == torchkn.Weights((0.2,), word_bonus=1.0)
    assert [text for text, _ in old["rescored"].ranked()["u"]] == [SENTENCES[4], SENTENCES[3]]
    peer, state = torchkn.kenlm.Model(RELEASED / "backoff.safetensors"), torchkn.kenlm.State()
    assert peer.BaseScore(old["state"], "w0", state) == pytest.approx(peer.score("w0", eos=False))


def test_pickled_fusions_open_whole():
    pytest.importorskip("transformers")
    old = unpickle("fusion")
    scores = torch.zeros_like(old["expected"])
    assert_close(old["fusion"](torch.tensor([[5, 6]]), scores), old["expected"])
    old = unpickle("fused")  # its neural model was taken out, to keep the file small
    assert (old["fused"].mode, old["fused"].weight) == ("linear", 1.0)
    assert_close(old["fused"]._lm.score(SENTENCES), old["expected"])
