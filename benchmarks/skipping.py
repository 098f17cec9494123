"""Skip n-gram models against modified Kneser-Ney, on test text that nothing was fitted on."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import torch

import torchkn
from benchmarks.harness import Bench, change, lines, megabytes, race, seconds, setting, table, times
from benchmarks.rescoring import summary, tuned
from torchkn.estimate.batches import read_held_out
from torchkn.estimate.corpus import read_corpus
from torchkn.estimate.options import Options
from torchkn.models.module.generate import states_at
from torchkn.models.module.language_model import core_of, from_checkpoint
from torchkn.models.skip.train import SkipOptions, train_skip_model
from torchkn.runtime.columns.workspace import Workspace

_WEIGHTS = ("uniform", "learned", "gated")
_PREDICTED = 6000  # tokens, evenly spaced


def _corpora(bench: Bench) -> dict[str, list[list[str]]]:
    import treebank

    parts = ("train", "valid", "test")
    french = [lines(bench.data / f"french/{part}.txt.xz") for part in parts]
    sizes = torch.tensor([len(line.encode()) + 1 for line in french[0]]).cumsum(0)
    first = {
        f"French, first {size // 1000:,} KB": [french[0][: int((sizes <= size).sum())], *french[1:]]
        for size in (200_000, 736_000)
    }
    penn = [treebank.penn[part].replace("<unk>", "UNK").splitlines() for part in parts]
    return {"French": french, "Penn Treebank": penn, **first}


def _accuracy(lm: torchkn.LanguageModel, test: list[str]) -> list[str]:
    batch = lm.encode(test)
    starts = batch.offsets[:-1].repeat_interleave(batch.offsets.diff())
    hits = []
    for at in torch.arange(0, len(batch.ids), len(batch.ids) // _PREDICTED).split(64):
        best = (
            lm.next_logprobs(states_at(core_of(lm), batch.ids, at, at - starts[at])).topk(5).indices
        )
        hits.append((best == batch.ids[at, None]) & (best != lm.vocab.unk_id))
    return [f"{100 * torch.cat(hits)[:, :k].any(1).float().mean():.1f}%" for k in (1, 5)]


def _last_words(lm: torchkn.LanguageModel, test: list[str]) -> float:
    """The perplexity of the words that have four others before them in their sentence."""
    found = lm.score_tokens(test, eos=False)
    starts = found.offsets[:-1].repeat_interleave(found.offsets.diff())
    return float((-found.logprob[torch.arange(len(starts)) - starts >= 4].double().mean()).exp())


def run(bench: Bench) -> None:
    corpora = _corpora(bench)

    @cache
    def model(corpus: str, order: int, weights: str) -> torchkn.LanguageModel:
        train, valid, _ = corpora[corpus]
        if weights == "mkn":
            return torchkn.train(train, order)
        with Workspace() as space:
            counted = read_corpus(space, train, Options())
            held_out = None if weights == "uniform" else read_held_out(counted.encoder, valid)
            options = (
                SkipOptions(order, weights)
                if weights in _WEIGHTS
                else SkipOptions(order, classes=0)
            )
            return from_checkpoint(train_skip_model(space, counted, options, held_out))

    def by_setting() -> Iterator[list[Any]]:
        for corpus, order in [
            *((name, 5) for name in corpora),
            *(("French", order) for order in (2, 3, 4)),
            ("French, first 736 KB", 7),
        ]:
            base, *found = (
                model(corpus, order, name).perplexity(corpora[corpus][2])
                for name in ("mkn", *_WEIGHTS)
            )
            changes = [change(each.perplexity, base.perplexity) for each in found]
            yield [
                corpus,
                order,
                base.perplexity,
                *changes,
                change(found[-1].perplexity_no_oov, base.perplexity_no_oov),
            ]

    def in_detail() -> Iterator[list[Any]]:
        for corpus in ("French", "Penn Treebank"):
            test = corpora[corpus][2]
            base = model(corpus, 5, "mkn").score_tokens(test)
            place = torch.arange(len(base.oov)) - base.offsets[:-1].repeat_interleave(
                base.offsets.diff()
            )
            seen = (base.order >= (place + 2).clamp(max=5)) & ~base.oov
            for name in ("mkn", *_WEIGHTS, "gated, patterns alone"):
                logprob = (lm := model(corpus, 5, name)).score_tokens(test).logprob.double()
                parts = (logprob, logprob[seen], logprob[~seen & ~base.oov])
                yield [
                    corpus,
                    name,
                    *(float((-part.mean()).exp()) for part in parts),
                    *_accuracy(lm, test),
                ]

    table(
        "Against modified Kneser-Ney",
        ["corpus", "order", "mkn", *_WEIGHTS, "gated, without OOV"],
        by_setting(),
    )
    table(
        "5-grams in detail",
        ["corpus", "model", "perplexity", "on seen", "on unseen", "top 1", "top 5"],
        in_detail(),
    )
    table(
        "The paper's protocol: the last word of each run of five words",
        ["corpus", "mkn", *_WEIGHTS],
        (
            [name, *(_last_words(model(name, 5, w), corpora[name][2]) for w in ("mkn", *_WEIGHTS))]
            for name in ("French", "Penn Treebank")
        ),
    )
    described = zip(
        *(
            model(name, 5, "uniform")._core.checkpoint.about["patterns"]
            for name in ("French", "Penn Treebank")
        ),
        strict=True,
    )
    table(
        "Entries seen once",
        ["pattern", "French", "Penn Treebank"],
        (
            [f"`{row[0]['pattern']}`", *(f"{each['singletons']:.0%}" for each in row)]
            for row in described
        ),
    )


def large(bench: Bench) -> None:
    path, valid = bench.path("glm.safetensors"), bench.plain(bench.arguments.valid)
    usage = bench.train_ours(
        bench.train, "--smoothing", "glm", "--lowercase", "--valid", valid, out=path
    )
    lm, base = torchkn.load(path, bench.device), torchkn.load(bench.ours())
    batch = lm.encode(bench.sentences).to(bench.device)
    with setting(1):
        ours, theirs = race(
            seconds(lambda: lm.score_tokens(batch)), bench.kenlm_benchmark(1), rounds=3
        )
    row = [
        f"{usage.seconds:.0f} s",
        megabytes(usage.memory),
        megabytes(path.stat().st_size),
        len(batch.ids) / ours / 1e6,
        times(theirs / ours),
    ]
    table(
        "The gated model of the whole corpus",
        ["training", "peak memory", "file", "M tokens/s, 1 thread", "over kenlm_benchmark"],
        [row],
    )
    tests = {"test": bench.test} | {
        name: bench.data / f"domains/{name}.txt.xz" for name in ("news", "medical")
    }
    pairs = {name: (base.perplexity(test), lm.perplexity(test)) for name, test in tests.items()}
    table(
        "Its perplexity",
        ["test", "mkn", "gated", "change", "without OOV"],
        (
            [
                name,
                a.perplexity,
                b.perplexity,
                change(b.perplexity, a.perplexity),
                change(b.perplexity_no_oov, a.perplexity_no_oov),
            ]
            for name, (a, b) in pairs.items()
        ),
    )
    table(
        "Its WER",
        ["list", "utterances", "first pass", "rescored", "oracle", "95% interval of the gain"],
        [summary("test_other", tuned(bench, lm))],
    )
