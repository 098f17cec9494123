"""A neural model in rescoring, and a small network that is trained with an n-gram model."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

import torchkn
from benchmarks.harness import NEURAL, Bench, lines, setting, table
from benchmarks.rescoring import summary

_EVERY_UTTERANCE, _EVERY_SENTENCE, _LONGEST = 5, 40, 40
_WORDS, _WIDTH, _FOLDS, _STEPS, _BATCH = 4000, 128, 5, 600, 64


def _subset(bench: Bench, name: str) -> tuple[dict[str, Any], dict[str, str]]:
    """Evenly spaced utterances' lists, and their references."""
    lists = torchkn.read_nbest(folder := bench.data / "librispeech" / name)
    references = dict(line.split(" ", 1) for line in lines(folder / "reference.txt"))
    keys = sorted(references)[::_EVERY_UTTERANCE]
    return {key: lists[key] for key in keys}, {key: references[key] for key in keys}


def _tuned(bench: Bench, lm: Any, neural: Any) -> torchkn.Rescored:
    (test, truth), (dev, dev_truth) = _subset(bench, "test_other"), _subset(bench, "dev_other")
    given: dict[str, Any] = {"reference": truth, "tune": dev, "tune_reference": dev_truth}
    return torchkn.rescore(test, lm, neural=neural, device=bench.device, **given)


def run(bench: Bench) -> None:
    if not (path := bench.path("lowercase.safetensors")).exists():
        bench.train_ours(bench.train, "--lowercase", out=path)
    lm = torchkn.load(path, bench.device)
    choices = {"the n-gram model": (lm, None), NEURAL: ([], NEURAL), "both": (lm, NEURAL)}
    table(
        f"Rescoring every {_EVERY_UTTERANCE}th utterance of test_other",
        ["models", "utterances", "first pass", "rescored", "oracle", "95% interval of the gain"],
        (
            summary(name, _tuned(bench, models, neural))
            for name, (models, neural) in choices.items()
        ),
    )


class Network(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.embed, self.out = nn.Embedding(size, _WIDTH), nn.Linear(_WIDTH, size)
        self.gru = nn.GRU(_WIDTH, _WIDTH, batch_first=True)
        self.strength = nn.Parameter(torch.ones(()))

    def forward(self, sentences: list[str], lm: torchkn.LanguageModel, prior: bool) -> Tensor:
        """The log-probability of each word and each `</s>`."""
        text = lm.encode(sentences)
        lengths, targets = text.offsets.diff(), text.ids.long()
        ids = nn.utils.rnn.pad_sequence(list(targets.split(lengths.tolist())), batch_first=True)
        real = torch.arange(ids.shape[1]) < lengths[:, None]
        inputs = nn.functional.pad(ids[:, :-1], (1, 0), value=lm.vocab.bos_id)
        logits = self.out(self.gru(self.embed(inputs))[0][real])
        if prior:
            logits = logits + self.strength * lm.next_logprobs(lm.states(ids)[real]).clamp(min=-30)
        return -nn.functional.cross_entropy(logits, targets, reduction="none")


def _trained(
    folds: list[list[str]], models: list[torchkn.LanguageModel], prior: bool
) -> tuple[Network, float]:
    """Every run has the same first weights and the same batches."""
    torch.manual_seed(0)
    network, start = Network(len(models[0].vocab)), time.process_time()
    optimiser = torch.optim.AdamW(network.parameters(), 1e-2, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, _STEPS)
    for step in range(_STEPS):
        fold = folds[step % _FOLDS]
        batch = [fold[at] for at in torch.randint(len(fold), (_BATCH,)).tolist()]
        optimiser.zero_grad()
        (-network(batch, models[step % _FOLDS], prior).mean()).backward()
        optimiser.step()
        schedule.step()
    return network, time.process_time() - start


def _perplexities(train: list[str], valid: list[str], test: list[str]) -> Iterator[list[Any]]:
    @torch.no_grad()
    def scores(network: Network, text: list[str], prior: bool) -> Tensor:
        starts = range(0, len(text), _BATCH)
        return torch.cat([network(text[at : at + _BATCH], lm, prior) for at in starts])

    def perplexity(logprobs: Tensor) -> float:
        return float((-logprobs.mean()).exp())

    def mixture(network: Network, text: list[str]) -> Callable[[float], float]:
        neural, ngram = scores(network, text, False).exp(), lm.score_tokens(text).logprob.exp()
        return lambda weight: perplexity(neural.lerp(ngram, weight).log())

    lm, size = torchkn.train(train, 5, vocab_size=_WORDS), -(-len(train) // _FOLDS)
    folds = [train[at : at + size] for at in range(0, len(train), size)]
    others = [
        torchkn.train(train[:at] + train[at + size :], 5, vocab=lm.vocab)
        for at in range(0, len(train), size)
    ]
    yield ["the 5-gram", perplexity(lm.score_tokens(test).logprob), ""]
    network, seconds = _trained(folds, others, False)
    yield ["the network", perplexity(scores(network, test, False)), seconds]
    weight = min((each / 20 for each in range(21)), key=mixture(network, valid))
    yield [f"their linear mixture, n-gram weight {weight}", mixture(network, test)(weight), ""]
    for name, models in (("on folds", others), ("on the 5-gram's own text", [lm] * _FOLDS)):
        network, seconds = _trained(folds, models, True)
        yield [f"a residual prior, {name}", perplexity(scores(network, test, True)), seconds]


def training(bench: Bench) -> None:
    valid = bench.plain(bench.arguments.valid)
    texts = [
        [line for line in lines(path)[::_EVERY_SENTENCE] if len(line.split()) <= _LONGEST]
        for path in (bench.train, valid, bench.test)
    ]
    words = ", ".join(f"{sum(len(line.split()) for line in text):,}" for text in texts)
    with setting(1):
        table(
            f"{_STEPS} steps on one thread; {words} words to train, validate and test",
            ["model", "test perplexity", "training, s"],
            _perplexities(*texts),
        )
