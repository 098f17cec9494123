"""What `rescore` takes as `neural`, and that sharing prefixes does not change a score."""

import math
import random

import pytest
import torch
from support import assert_close, pretrained, python

import torchkn
from torchkn.tasks.neural import network
from torchkn.tasks.neural.scorers import text_scorers

transformers, tokenizers = map(pytest.importorskip, ("transformers", "tokenizers"))

WORDS = ["</s>", "<unk>", *(f"w{number}" for number in range(38))]
SMALL = {"vocab_size": len(WORDS), "hidden_size": 16, "num_hidden_layers": 2}
SMALL |= {"bos_token_id": 0, "eos_token_id": 0, "pad_token_id": None, "initializer_range": 0.2}
HEADS = {"num_attention_heads": 2}
LLAMA = HEADS | {"num_key_value_heads": 1, "intermediate_size": 24, "head_dim": 8}
NEO = {"num_heads": 2, "attention_types": [[["global", "local"], 1]]}
# The kind of model, its options, and whether it can share the prefixes of texts of 20 to 24 words.
ARCHITECTURES = {
    "learned positions": ("gpt2", HEADS, True),
    "eager attention": ("gpt2", HEADS | {"attn_implementation": "eager"}, True),
    "offset positions": ("opt", HEADS | {"ffn_dim": 24, "word_embed_proj_dim": 16}, True),
    "rotary positions": ("llama", LLAMA, True),
    "experts": ("mixtral", LLAMA, True),
    "capped logits": ("gemma2", LLAMA, True),
    "a wide window": ("mistral", LLAMA | {"sliding_window": 30}, True),
    "a sliding window": ("mistral", LLAMA | {"sliding_window": 18}, False),
    "a window in some layers": ("gemma2", LLAMA | {"sliding_window": 18}, False),
    "a window over the row": ("gpt_neo", NEO | {"window_size": 40}, False),
    "ALiBi from the mask": ("bloom", HEADS, False),
    "ALiBi over the row": ("mpt", HEADS, False),
    "a state space": ("mamba", {"state_size": 4}, False),
    "recurrence": ("rwkv", {}, False),
    "convolutions": ("lfm2", LLAMA | {"layer_types": ["conv", "full_attention"]}, False),
}


@pytest.fixture(scope="module")
def tokenizer():
    ids = {word: number for number, word in enumerate(WORDS)}
    backend = tokenizers.Tokenizer(tokenizers.models.WordLevel(ids, "<unk>"))
    backend.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=backend, bos_token="</s>", eos_token="</s>", unk_token="<unk>"
    )


def tiny(kind="gpt2", options=HEADS):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **SMALL, **options)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def hypotheses(utterances=8, length=24):
    """Lists of ten, with repeats, texts that begin others, and an empty one."""
    chance, texts = random.Random(0), [""]
    for _ in range(utterances):
        best = chance.choices(WORDS[2:], k=length)
        for _ in range(10):
            words = best[: length - chance.randrange(5)]
            words[chance.randrange(length // 3, len(words))] = chance.choice(WORDS[2:5])
            texts.append(" ".join(words))
        texts += [texts[-1], texts[-1].rpartition(" ")[0]]
    return texts


def ids_of(text):
    return [0, *map(WORDS.index, text.split()), 0]


@torch.no_grad()
def plainly(logits_of, texts, limit=math.inf):
    """One text at a time. Past the limit, a window predicts only its second half."""
    scores = []
    for ids in map(ids_of, texts):
        size, total = len(ids) - 1, 0.0
        step = size if size <= limit else limit // 2
        for at in range(0, size, step):
            end = min(at + step, size)
            rows = logits_of(torch.tensor([ids[max(end - limit, 0) : end]]))[0, at - end :]
            total += rows.double().log_softmax(1)[range(end - at), ids[at + 1 : end + 1]].sum()
        scores.append(float(total))
    return scores


def scored(model, tokenizer, texts):
    """The scores, and the shape of each batch that went through the output layer."""
    shapes = []
    hook = model.get_output_embeddings().register_forward_hook(
        lambda _, inputs, output: shapes.append(output.shape[:2])
    )
    (scorer,) = text_scorers((model, tokenizer), "cpu")
    scores = scorer(texts)
    hook.remove()
    return scores, shapes


def prefixes(texts):
    return {tuple(ids[:end]) for ids in map(ids_of, texts) for end in range(1, len(ids))}


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_every_architecture_gets_its_plain_scores(name, tokenizer):
    kind, options, shares = ARCHITECTURES[name]
    model, texts = tiny(kind, options), hypotheses(12)
    scores, shapes = scored(model, tokenizer, texts)
    assert_close(scores[::4], plainly(lambda ids: model(ids).logits, texts[::4]), 1e-4)
    assert (shapes[-1][1] > 25) == shares


def test_each_prefix_is_computed_once(tokenizer):
    texts = hypotheses(4)
    assert scored(tiny(), tokenizer, texts)[1][-1] == (1, len(prefixes(texts)))


@pytest.mark.parametrize("nodes", [1, 70, 200])
def test_a_list_that_is_split_over_rows_and_batches(nodes, tokenizer, monkeypatch):
    monkeypatch.setattr(network, "_TREE_NODES", nodes)
    monkeypatch.setattr(network, "_BATCH_TOKENS", 400)
    model, texts = tiny(), hypotheses()
    scores, shapes = scored(model, tokenizer, texts)
    assert_close(scores, plainly(lambda ids: model(ids).logits, texts), 1e-4)
    assert 25 < max(width for _, width in shapes) <= max(nodes, 50)


@pytest.mark.parametrize("limit", [2, 9, 23, 25, 40])
def test_texts_around_the_models_limit(limit, tokenizer):
    model = tiny("gpt2", HEADS | {"n_positions": limit})
    texts = hypotheses(2) + hypotheses(2, 10)
    expected = plainly(lambda ids: model(ids).logits, texts, limit)
    assert_close(scored(model, tokenizer, texts)[0], expected, 1e-4)


def test_half_precision_shares_too(tokenizer):
    model, texts = tiny("llama", LLAMA).bfloat16(), hypotheses()
    scores, shapes = scored(model, tokenizer, texts)
    assert_close(scores, plainly(lambda ids: model(ids).logits, texts), 0.2)
    assert shapes[-1][1] > 25


def test_a_model_in_training_is_scored_without_dropout_and_left_so(tokenizer):
    model, texts = tiny(), hypotheses(4)
    expected = plainly(lambda ids: model(ids).logits, texts)
    assert_close(scored(model.train(), tokenizer, texts)[0], expected, 1e-4)
    assert model.training


def test_a_trained_model_shares_its_prefixes():
    name = "distilbert/distilgpt2"
    model, tokenizer = pretrained("AutoModelForCausalLM", name), pretrained("AutoTokenizer", name)
    texts = [f"he said that it was a long way to the {end}" for end in "abcdefgh"]
    ids = torch.tensor([[50256, *each, 50256] for each in tokenizer(texts).input_ids])
    with torch.no_grad():
        expected = model(ids[:, :-1]).logits.log_softmax(2).gather(2, ids[:, 1:, None]).sum((1, 2))
    scores, shapes = scored(model, tokenizer, texts)
    assert_close(scores, expected, 1e-3)
    assert shapes[-1] == (1, 11 + len(texts))


class Recurrent(torch.nn.Module):
    def __init__(self, width=40, wrap=lambda logits: logits):
        super().__init__()
        self.embed, self.wrap = torch.nn.Embedding(len(WORDS), 8), wrap
        self.gru, self.out = torch.nn.GRU(8, 8, batch_first=True), torch.nn.Linear(8, width)

    def forward(self, ids):
        return self.wrap(self.out(self.gru(self.embed(ids))[0]))


def test_a_plain_module(tokenizer):
    module, texts = Recurrent(), hypotheses(2)
    (scorer,) = text_scorers((module, tokenizer), "cpu")
    assert_close(scorer(texts), expected := plainly(module, texts), 1e-4)
    module.wrap = lambda logits: (logits, None)
    assert_close(scorer(texts), expected, 1e-4)
    module.wrap, module.max_position_embeddings = lambda logits: logits, 8
    assert_close(scorer(texts), plainly(module, texts, 8), 1e-4)


def test_every_kind_of_scorer_in_one_list(tokenizer, tmp_path):
    model, texts = tiny(), hypotheses(1)
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path)
    lm = torchkn.train(hypotheses(), 2, tokenizer=tokenizer, smoothing="witten-bell")
    fused = torchkn.FusedModel(lm, model, tokenizer)
    named = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    given = [tmp_path, str(tmp_path), named, (model, tokenizer), (model, tmp_path), fused, sorted]
    *networks, mixture, function = text_scorers(given, "cpu")
    expected = plainly(lambda ids: model(ids).logits, texts)
    for scorer in networks:
        assert_close(scorer(texts), expected, 1e-4)
    assert_close(mixture([f" {text}" for text in texts]), fused.score(texts))
    assert function is sorted
    pairs = [(tmp_path, tmp_path), (model, tokenizer), [model, tokenizer], (named, sorted), None]
    assert [len(text_scorers(each, "cpu")) for each in pairs] == [2, 1, 1, 2, 0]


def test_a_network_sees_no_space_around_a_text_and_no_list_in_capitals():
    name = "distilbert/distilgpt2"
    (scorer,) = text_scorers(pretrained("AutoModelForCausalLM", name), "cpu")
    lower, spaced, mixed = scorer(["go home", " go home ", "GO HOME"])
    assert lower == spaced != mixed
    assert scorer(["GO HOME"])[0] == pytest.approx(lower, abs=1e-3)


def test_what_is_no_scorer_gets_one_line(tokenizer, model):
    for given, cause in [
        (3, "neural must be .* not int"),
        ([len, None], "not NoneType"),
        ({"a": len}, "not dict"),
        (tokenizer, "neural must be"),
        ((len, tokenizer), "neural must be"),
        (Recurrent(), "Recurrent has no name, so give its tokenizer"),
        (tiny(), "has no name"),
        (model, "n-gram model"),
        ((tiny().transformer, tokenizer), r"to \[B, T, V\] logits"),
        ((Recurrent(wrap=lambda logits: logits[:, -1]), tokenizer), r"to \[B, T, V\] logits"),
        ((Recurrent(5000), tokenizer), "5,000 logits"),
        ((Recurrent(10), tokenizer), "cannot score the token 'w30'"),
    ]:
        with pytest.raises(torchkn.TorchknError, match=cause):
            text_scorers(given, "cpu")[0](["w1 w30"])


def test_a_function_needs_no_neural_library():
    code = """
import sys
from torchkn.tasks.neural.scorers import text_scorers
assert text_scorers([len, len], "cpu") == [len, len]
assert not {"torch", "transformers"} & set(sys.modules)
"""
    assert python("-c", code).returncode == 0


def random_texts(seed, count, words=WORDS[2:]):
    chance = random.Random(seed)
    return [" ".join(chance.choices(words, k=12)) for _ in range(count)]


@pytest.mark.filterwarnings("error:.*has seen")
@pytest.mark.parametrize(("order", "suffix"), [(2, ""), (3, ""), (5, ".arpa"), ("inf", "")])
def test_fitting_on_the_models_own_text_warns(order, suffix, tokenizer, tmp_path):
    own, new = random_texts(0, 100), random_texts(1, 20)
    torchkn.train(own, order, tokenizer=tokenizer).save(path := tmp_path / f"model{suffix}")
    fused = torchkn.FusedModel(torchkn.load(path, tokenizer=tokenizer), tiny(), tokenizer)
    with pytest.warns(torchkn.TorchknWarning, match="has seen 100% .* not trained on"):
        too_high = fused.fit(own[:20])
    assert fused.fit(new) < too_high
    fused.fit(new + own[:20])
    fused.fit(own[:1])  # new text may well repeat one sentence


@pytest.mark.filterwarnings("error:.*has seen")
@pytest.mark.parametrize("order", [1, 3])
def test_a_model_that_has_every_ngram_does_not_take_new_text_for_its_own(order, tokenizer):
    lm = torchkn.train(random_texts(0, 2000, WORDS[2:6]), order, tokenizer=tokenizer)
    new = random_texts(1, 40, WORDS[2:6])
    assert lm.score_tokens(new).order.view(40, -1)[:, 1:].eq(order).all()
    assert torchkn.FusedModel(lm, tiny(), tokenizer).fit(new) > 0.9


def test_a_plain_module_is_fused_too(tokenizer):
    lm, module = torchkn.train(random_texts(0, 100), 3, tokenizer=tokenizer), Recurrent()
    fused = torchkn.FusedModel(lm, module, tokenizer, mode="log-linear", weight=0.5)
    texts = random_texts(1, 5)
    assert_close(
        fused.score(texts), torch.tensor(plainly(module, texts)) + lm.score(texts) / 2, 1e-4
    )
