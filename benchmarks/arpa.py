"""Taking over from KenLM: its ARPA file, its sizes, and its calls."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import kenlm

import torchkn
import torchkn.kenlm
from benchmarks.harness import (
    TORCHKN,
    Bench,
    megabytes,
    process,
    race,
    seconds,
    setting,
    table,
    times,
)
from torchkn.runtime.arrays import LN10


def _converting(bench: Bench) -> Iterator[list[str]]:
    out = bench.work / "converted.safetensors"
    for corpus in (bench.small, bench.train):  # the first compiles the reader
        bench.theirs(corpus)
        ours = process([*TORCHKN, "convert", bench.path("arpa", corpus), out])
    theirs = bench.build_binary(bench.train)
    out.unlink()
    name = f"{megabytes(bench.path('arpa').stat().st_size)} of ARPA"
    yield [
        name,
        f"{ours.seconds:.1f} s",
        megabytes(ours.memory),
        f"{theirs.seconds:.1f} s",
        times(theirs.seconds / ours.seconds),
    ]


def _quantising(bench: Bench) -> Iterator[list[Any]]:
    lm = torchkn.load(bench.ours())
    batch, ngrams = lm.encode(bench.sentences), sum(lm._core.tables.counts)
    exact = lm.score_tokens(batch).logprob
    for bits in (32, 8, 4):
        path = bench.ours() if bits == 32 else bench.work / "quantised.safetensors"
        if bits < 32:
            torchkn.quantize(lm, bits).save(path)
        small = torchkn.load(path)
        with setting(1):
            ours, theirs = race(
                seconds(partial(small.score_tokens, batch)), bench.kenlm_benchmark(1), rounds=15
            )
        error = float((small.score_tokens(batch).logprob - exact).abs().mean()) / LN10
        yield [
            bits,
            path.stat().st_size / ngrams,
            f"{error:.5f}",
            small.perplexity(bench.test).perplexity,
            times(theirs / ours),
        ]


def _calls(bench: Bench) -> Iterator[list[Any]]:
    text = bench.sentences[:20_000]
    words = [line.split() for line in text]

    def by_word(module: Any, model: Any, name: str) -> None:
        call, state, after = getattr(model, name), module.State(), module.State()
        for sentence in words:
            model.BeginSentenceWrite(state)
            for word in sentence:
                call(state, word, after)
                state, after = after, state

    sides = [(torchkn.kenlm, torchkn.kenlm.Model(bench.ours())), (kenlm, bench.kenlm_model())]
    for name, calls, work in (
        ("score", len(text), lambda _, model: [model.score(line) for line in text]),
        (
            "full_scores",
            len(text),
            lambda _, model: [sum(1 for _ in model.full_scores(line)) for line in text],
        ),
        ("BaseScore", sum(map(len, words)), partial(by_word, name="BaseScore")),
        ("BaseFullScore", sum(map(len, words)), partial(by_word, name="BaseFullScore")),
        (
            "in",
            sum(map(len, words)),
            lambda _, model: [word in model for line in words for word in line],
        ),
    ):
        ours, theirs = race(*(seconds(partial(work, *side)) for side in sides), rounds=3)
        yield [f"`{name}`", ours / calls * 1e6, theirs / calls * 1e6, times(ours / theirs)]


def run(bench: Bench) -> None:
    table(
        "Converting",
        ["", "torchkn convert", "its peak memory", "build_binary", "speed ratio"],
        _converting(bench),
    )
    table(
        "Quantising",
        [
            "bits",
            "bytes an n-gram",
            "mean error, log10",
            "perplexity",
            "speed over KenLM's probing",
        ],
        _quantising(bench),
    )
    table(
        "One call at a time",
        ["call", "torchkn.kenlm, µs", "kenlm, µs", "time ratio"],
        _calls(bench),
    )
