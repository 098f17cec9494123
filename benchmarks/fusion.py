"""An n-gram model over GPT-2's tokens, alone and with distilgpt2."""

from collections.abc import Iterator
from functools import partial
from itertools import accumulate
from typing import Any

import kenlm
import torch
import transformers

import torchkn
from benchmarks.harness import (
    NEURAL,
    Bench,
    change,
    lines,
    process,
    race,
    seconds,
    setting,
    table,
    times,
)
from torchkn.models.module.generate import state_after
from torchkn.models.module.language_model import core_of

_TEST_TOKENS, _VALID_TOKENS = 21_000, 5_000


def _spread(lm: torchkn.LanguageModel, text: list[str], tokens: int) -> list[str]:
    """Evenly spaced sentences, of at least that many tokens if the text has them."""
    step = max(len(lm.encode(text).ids) // tokens, 1)
    while step > 1 and len(lm.encode(text[::step]).ids) < tokens:
        step -= 1
    return text[::step]


def _rows_of_scores(bench: Bench, lm: torchkn.LanguageModel) -> Iterator[list[Any]]:
    if not (binary := bench.path("gpt2.bin")).exists():
        lm.save(arpa := bench.path("gpt2.arpa"))
        process([bench.program("build_binary"), arpa, binary])
        arpa.unlink()
    peer, words = kenlm.Model(str(binary)), list(lm.vocab)
    prefixes = [" ".join(line.split()[: 1 + k % 8]) for k, line in enumerate(bench.sentences[:64])]
    batch = lm.encode(prefixes, eos=False)
    state, contexts = state_after(core_of(lm), prefixes), []
    for ids in batch.ids.split(batch.offsets.diff().tolist()):
        peer.BeginSentenceWrite(context := kenlm.State())
        for word in ids.tolist():
            peer.BaseScore(context, words[word], after := kenlm.State())
            context = after
        contexts.append(context)
    first, shape = seconds(lambda: lm.next_logprobs(state))(), (len(state), len(words))
    after, score = kenlm.State(), peer.BaseScore
    with setting(1):
        sides = (
            seconds(lambda: lm.next_logprobs(state)),
            seconds(lambda: torch.full(shape, 1.0, device=lm.device)),
        )
        ours, filling = race(*sides, rounds=201)
        (theirs,) = race(
            seconds(lambda: [[score(each, word, after) for word in words] for each in contexts]),
            rounds=3,
        )
    yield ["`next_logprobs`", ours * 1e3, ""]
    yield [f"writing a {list(shape)} tensor", filling * 1e3, f"{times(ours / filling)} its time"]
    yield ["a kenlm `BaseScore` loop", theirs * 1e3, f"{times(theirs / ours)} as fast"]
    yield ["the first call, which builds the index", first * 1e3, ""]


def _generation(
    bench: Bench, lm: torchkn.LanguageModel, model: Any, tokenizer: Any
) -> Iterator[list[Any]]:
    prompts = [
        " ".join(line.split()[:5]) for line in bench.sentences[100:108] or bench.sentences[:8]
    ]
    inputs = tokenizer(prompts, return_tensors="pt", padding=True).to(lm.device)
    generate = partial(
        model.generate,
        **inputs,
        min_new_tokens=24,
        max_new_tokens=24,
        pad_token_id=tokenizer.pad_token_id,
    )
    fusion = torchkn.ShallowFusion(lm, tokenizer, 0.3, 0.5)
    plain, fused = race(
        seconds(generate), seconds(partial(generate, logits_processor=[fusion])), rounds=41
    )
    yield [f"batch {len(prompts)}, 24 tokens, greedy", plain, fused, change(fused, plain)]


def _perplexities(
    bench: Bench, lm: torchkn.LanguageModel, model: Any, tokenizer: Any
) -> Iterator[list[Any]]:
    test, fused = (
        _spread(lm, bench.sentences, _TEST_TOKENS),
        torchkn.FusedModel(lm, model, tokenizer, weight=0),
    )
    for name, found in (
        ("the n-gram model", lm.perplexity(test)),
        (NEURAL, fused.perplexity(test)),
    ):
        yield [name, found.tokens, found.perplexity]
    if bench.arguments.valid:
        weight = fused.fit(_spread(lm, lines(bench.arguments.valid), _VALID_TOKENS))
        yield [
            f"their linear mixture, n-gram weight {weight:.2f}",
            found.tokens,
            fused.perplexity(test).perplexity,
        ]


def _tokens_model(bench: Bench) -> torchkn.LanguageModel:
    if not (path := bench.path("gpt2.safetensors")).exists():
        bench.train_ours(bench.train, "--tokenizer", NEURAL, out=path)
    return torchkn.load(path, bench.device)


def top(bench: Bench) -> None:
    lm = _tokens_model(bench)
    ids = lm.encode(bench.sentences[:1000]).ids[:4096].view(4, -1)
    states = lm.states(ids)
    first = seconds(lambda: lm.next_top(states, 64))()
    sides = {
        "`states`": lambda: lm.states(ids),
        "a loop of `advance`": lambda: list(accumulate(ids.t(), lm.advance, initial=lm.start(4))),
        "`next_top`, k = 64": lambda: lm.next_top(states, 64),
        "`next_logprobs` and `topk`": lambda: lm.next_logprobs(states).topk(64),
    }
    with setting(1):
        found = race(*map(seconds, sides.values()), rounds=3)
    rows = [[name, 1e3 * each] for name, each in zip(sides, found, strict=True)]
    table(
        f"{list(ids.shape)} positions, 1 thread",
        ["", "ms"],
        [*rows, ["the first `next_top`", 1e3 * first]],
    )


def run(bench: Bench) -> None:
    lm = _tokens_model(bench)
    model = transformers.AutoModelForCausalLM.from_pretrained(NEURAL).to(lm.device)
    tokenizer = transformers.AutoTokenizer.from_pretrained(NEURAL, padding_side="left")
    tokenizer.pad_token = tokenizer.eos_token
    table(
        "Next-token distributions, 1 thread",
        ["", "ms", "`next_logprobs` beside it"],
        _rows_of_scores(bench, lm),
    )
    table(
        "Generation",
        ["", "plain, s", "fused, s", "change"],
        _generation(bench, lm, model, tokenizer),
    )
    table(
        "Perplexity over GPT-2's tokens",
        ["model", "tokens", "perplexity"],
        _perplexities(bench, lm, model, tokenizer),
    )
