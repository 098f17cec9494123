"""Ids in the public calls are the tokenizer's, wherever the model came from."""

import copy
import math
import pickle

import pytest
import torch
from speech import CORPUS
from support import ROOT, assert_close, assert_coherent, write

import torchkn

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
TEXT = [*CORPUS[:3], "a zebra sat on new york", "quiz"]
RELEASED = ROOT / "tests/data/v3"


@pytest.fixture(scope="module", params=["two markers", "one marker"])
def tokenizer(request, tmp_path_factory):
    wrap = pytest.importorskip("transformers").PreTrainedTokenizerFast
    opening = "<go>" if request.param == "two markers" else "</s>"
    described = (RELEASED / "tokenizer.json").read_text("utf-8").replace("<s>", "<go>")
    file = write(tmp_path_factory.mktemp("tokenizer") / "file", [described])
    return wrap(tokenizer_file=str(file), bos_token=opening, eos_token="</s>", unk_token="<unk>")


def through(form, lm, tokenizer, folder):
    path = folder / ("m.bin" if form in ("probing", "trie") else "m.arpa")
    lm.save(
        path,
        nemo=form != "arpa" and path.suffix == ".arpa",
        format=form if path.suffix == ".bin" else None,
    )
    found = torchkn.load(path, tokenizer=tokenizer)
    if form == "saved":
        found.save(folder / "m.safetensors")
        return torchkn.load(folder / "m.safetensors")
    if form == "mixed":
        return torchkn.mix([found, copy.deepcopy(found)], [0.3, 0.7])
    return pickle.loads(pickle.dumps(found)) if form == "pickled" else found


@pytest.mark.parametrize("form", ["arpa", "nemo", "probing", "trie", "saved", "pickled", "mixed"])
def test_a_round_trip_changes_no_call(form, tokenizer, tmp_path):
    own = torchkn.train(CORPUS, 3, tokenizer=tokenizer)
    lm = through(form, own, tokenizer, tmp_path)
    assert lm.vocab == own.vocab and lm.encode(TEXT).ids.equal(own.encode(TEXT).ids)
    ids = own.encode(TEXT).ids.long()[:36].view(3, 12)  # with sentences packed in each row
    logits = torch.randn(3, len(tokenizer) + 1, generator=torch.Generator().manual_seed(0))

    def results(model):
        state = model.start(3)
        for column in ids.T[:7]:
            state = model.advance(state, column)
        fusion = torchkn.ShallowFusion(model, tokenizer)
        return (
            model(ids),
            model(ids, bos=False),
            model.score(TEXT),
            model.score(model.encode(TEXT)),
            model.score_ngrams(ids.view(-1, 3)),
            model.next_logprobs(state).clamp(min=-50),
            model.fuse(logits, state, 0.5, blank=len(tokenizer)).clamp(min=-20),
            fusion(ids[:, :5], logits[:, :-1]).clamp(min=-10),
            model.predict(["the cat", "a"], 2)[0],
        )

    for found, expected in zip(results(lm), results(own), strict=True):
        assert_close(found, expected, 1e-4)
    assert set(lm.sample(20, seed=0, top_k=1)) == set(own.sample(20, seed=0, top_k=1))


@pytest.mark.parametrize("nemo", [True, False])
def test_the_tokens_that_a_file_lacks_share_the_unknown_words_probability(
    nemo, tokenizer, tmp_path
):
    ids = [tokenizer.encode(line, add_special_tokens=False) for line in CORPUS]
    spell = (lambda k: chr(k + 100)) if nemo else tokenizer.convert_ids_to_tokens
    spelled = [" ".join(map(spell, row)) for row in ids]
    (plain := torchkn.train(spelled, 3, nfc=False)).save(tmp_path / "m.arpa")
    lm = torchkn.load(tmp_path / "m.arpa", tokenizer=tokenizer)
    markers = {tokenizer.bos_token_id, tokenizer.eos_token_id}
    lacking = sorted(set(range(len(tokenizer))) - {k for row in ids for k in row} - markers)
    whole = plain.score_tokens(["unheard"]).logprob[0]
    assert_close(
        lm(torch.tensor(lacking)[:, None])[:, 0], [whole - math.log(len(lacking))] * len(lacking)
    )
    found = lm.score_tokens(batch := lm.encode(TEXT))
    assert (
        found.oov.tolist() == [each in lacking for each in batch.ids.tolist()] and found.oov.any()
    )
    assert_coherent(lm, TEXT if nemo else CORPUS)
    if not nemo:  # text has KenLM's score, in which every unknown piece is <unk>
        assert_close(lm.score(TEXT), plain.score([" ".join(tokenizer.tokenize(s)) for s in TEXT]))


def test_a_checkpoint_that_was_saved_with_the_files_ids_gives_the_right_scores():
    tokenizers = pytest.importorskip("tokenizers")
    tokenizer = tokenizers.Tokenizer.from_file(str(RELEASED / "tokenizer.json"))
    own = torchkn.train(CORPUS, 3, tokenizer=tokenizer)
    ids = torch.tensor([tokenizer.encode(TEXT[3]).ids])
    assert_close(torchkn.load(RELEASED / "imported-tokens.safetensors")(ids), own(ids), 1e-4)


def test_a_state_dict_knows_which_model_it_came_from(model, model_path, tmp_path):
    def parent(lm):
        return torch.nn.ModuleDict({"lm": lm, "layer": torch.nn.Linear(1, 1)})

    torch.save(parent(model).state_dict(), tmp_path / "state")
    state = torch.load(tmp_path / "state")
    assert list(state) == ["layer.weight", "layer.bias"]
    parent(torchkn.load(model_path)).load_state_dict(state)
    for other in (torchkn.train(CORPUS, 4), torchkn.quantize(model)):
        with pytest.raises(RuntimeError, match=r"lm\.\(another n-gram model"):
            parent(other).load_state_dict(state)
        assert parent(other).load_state_dict(state, strict=False).unexpected_keys
