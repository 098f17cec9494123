"""What earlier releases offered and stored still works. The files in data/v* never change."""

import json
import pickle
from importlib import import_module

import pytest
import surface
import torch
from speech import LETTERS, misheard, spoken
from support import ROOT, assert_close

import torchkn
from torchkn.cli.main import build_parser

RELEASED = ROOT / "tests/data/v1"
SURFACES = {
    version: json.loads((ROOT / f"tests/data/{version}/surface.json").read_text("utf-8"))
    for version in ("v1", "v2", "v3")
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


def third(name):
    return pickle.loads((ROOT / f"tests/data/v3/pickles/{name}.pickle").read_bytes())


def with_a_new_pickle(old):
    return old, pickle.loads(pickle.dumps(old))


def test_the_third_releases_models_open_whole():
    pytest.importorskip("tokenizers")
    old = third("models")
    saved = torchkn.load(ROOT / "tests/data/v3/imported-tokens.safetensors", verify=True)
    for name, lm in [*old["models"].items(), ("imported-tokens", saved)]:
        assert_close(lm.score(old["sentences"]), old["scores"][name], 1e-4)


@pytest.mark.parametrize("name", ["boost", "word-fusion", "token-fusion", "imported-fusion"])
def test_the_third_releases_logits_processors_open_whole(name):
    pytest.importorskip("tokenizers")
    old = third(name)
    for processor in with_a_new_pickle(old["processor"]):
        assert_close(processor(old["ids"], old["scores"]), old["expected"])


def test_the_third_releases_decoders_open_whole():
    logits = spoken(LETTERS, misheard("the c", "a", "u", "t sat"))
    for old in with_a_new_pickle(third("speech")):
        again = old["decoder"](logits, hotwords=old["hotwords"], nbest=2)[0]
        for found in (old["transcript"], again):
            assert (found.text, found.score) == ("the cut SAT-1", pytest.approx(8.37098, abs=1e-4))
            assert [word.end for word in found.words] == [5, 13, 21] and len(found.nbest) == 2
        assert (old["word"].text, old["word"].start) == ("cut", 8)
        networks = (lambda ids, _: (ids[:, None], None)), (lambda frames, _: frames)
        found = old["transducer"](torch.from_numpy(logits)[None], None, *networks)[0]
        assert (found.text, found.score) == ("the cat sat", pytest.approx(-3.74104, abs=1e-4))


def test_the_third_releases_results_open_whole(tmp_path):
    old, weights = third("results"), torchkn.Weights((0.7,), 0.0, 0.5, 1.0)
    assert old["weights"] == torchkn.Weights.load(ROOT / "tests/data/v3/weights.json") == weights
    texts, totals = zip(*old["rescored"].ranked()["u"], strict=True)
    assert texts == ("the cat sat", "the cut sat") and "WER" in str(old["rescored"])
    assert_close(totals, [-4.64331, -8.22122])
    old["rescored"].write(tmp_path / "best")
    assert (tmp_path / "best").read_text() == "u the cat sat\nv a dog\n"
    assert old["counts"].counts[0].sum() == 8 and old["counts"].vocab[3] == "the"
    assert old["tokens"].text[1] == "cat" and len(old["batch"]) == 2
    assert old["perplexity"].tokens == len(old["tokens"].logprob)


@pytest.mark.filterwarnings("ignore:.*by these costs")
def test_the_third_releases_results_still_write_their_own_formats(tmp_path):
    for number, old in enumerate(third("lists")):
        old.write(out := tmp_path / str(number), full=True)
        assert [text for text, _ in torchkn.read_nbest(out)["u"] if "cat" in text] == [
            old.best["u"]
        ]
        assert old.columns["text"] == ["the cut sat", "the cat sat"]
