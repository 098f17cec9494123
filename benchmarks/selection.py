"""Finding a domain's documents in a pool, beside DSIR and Moore and Lewis; and completing words."""

import json
import random
import shutil
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import torchkn
from benchmarks.harness import (
    TORCHKN,
    Bench,
    lines,
    megabytes,
    process,
    race,
    seconds,
    table,
    times,
)
from torchkn.runtime.files import write_lines

_HIDDEN, _LONG = 600, 20  # lines; and those in a long document


def _methods(bench: Bench) -> Iterator[tuple[str, Callable[[list[str], list[str]], Any]]]:
    def one_model(sample: list[str], pool: list[str]) -> Any:
        return torchkn.document_perplexities(torchkn.train(sample, 3), pool)

    def moore_lewis(sample: list[str], pool: list[str]) -> Any:
        good, text = torchkn.train(sample, 3, min_count=2), "\n".join(pool).split("\n")
        bad = torchkn.train(
            random.Random(0).sample(text, min(len(sample), len(text))),
            3,
            vocab=list(good.vocab)[3:],
        )
        return torchkn.document_perplexities(good, pool) / torchkn.document_perplexities(bad, pool)

    def dsir(sample: list[str], pool: list[str]) -> Any:
        from data_selection import HashedNgramDSIR

        paths = [str(bench.work / f"{name}.jsonl") for name in ("pool", "sample")]
        for path, texts in zip(paths, (pool, sample), strict=True):
            write_lines(path, [json.dumps({"text": text}) for text in texts])
        shutil.rmtree(cache := bench.work / "dsir", ignore_errors=True)
        chooser = HashedNgramDSIR(
            paths[:1], paths[1:], str(cache), num_proc=1, min_example_length=0
        )
        chooser.fit_importance_estimator(num_tokens_to_fit="all")
        chooser.compute_importance_weights()
        return -np.load(cache / "log_importance_weights/0.npy")

    yield from (("one model", one_model), ("DSIR", dsir), ("Moore and Lewis", moore_lewis))
    yield "`--like`", torchkn.document_likeness


def _rows(bench: Bench) -> Iterator[list[Any]]:
    names = "domains/news", "domains/medical", "novels/valid", "french/valid", "french/test"
    news, medical, *rest = (
        [x for x in lines(bench.data / f"{n}.txt.xz") if len(x.split()) >= 6] for n in names
    )
    for name, own, other, size in (
        ("news", news, medical, 1),
        ("medical", medical, news, 1),
        ("long news", news, medical, _LONG),
    ):
        half = len(own) // 2
        sample, test, parts = (
            own[:half],
            own[half + _HIDDEN :],
            (own[half : half + _HIDDEN], other, *rest),
        )
        pool = [
            "\n".join(part[at : at + size]) for part in parts for at in range(0, len(part), size)
        ]
        words = sorted({word for line in sample for word in line.split()})
        for method, score in _methods(bench):
            score(sample, pool[::9])
            start, best = time.perf_counter(), np.argsort(score(sample, pool))[: _HIDDEN // size]
            took = time.perf_counter() - start
            kept = torchkn.train("\n".join(pool[k] for k in best).split("\n"), 3, vocab=words)
            yield [
                name,
                method,
                float((best < len(best)).mean()),
                took,
                kept.perplexity(test).perplexity,
            ]


def _keystrokes(lm: Any, sentences: list[str], offered: int) -> float:
    """The share that is saved if choosing an offered word takes one key, and writes its space."""
    typed = 0
    for words in map(str.split, sentences):
        for at, word in enumerate(words):
            texts = [" ".join([*words[:at], word[:size]]) for size in range(len(word))]
            found = [word in dict(each) for each in lm.complete(texts, offered)]
            typed += [*found, True].index(True) + 1
    return 1 - typed / sum(len(line) + 1 for line in sentences)


def run(bench: Bench) -> None:
    table("Selection", ["domain", "method", "share found", "s", "test perplexity"], _rows(bench))
    sample, text, pool = (
        bench.plain(bench.data / "domains/news.txt.xz"),
        lines(bench.train),
        bench.work / "large.jsonl",
    )
    write_lines(
        pool,
        (
            json.dumps({"text": "\n".join(text[at : at + _LONG])})
            for at in range(0, len(text), _LONG)
        ),
    )
    bench.train_ours(sample, out=(model := bench.work / "sample.safetensors"))
    usages = {}
    for name, flags in (
        ("`-m`", ["-m", model]),
        ("`--like`", ["--like", sample]),
        ("`--against`", ["-m", model, "--against", bench.ours()]),
    ) * 2:
        shutil.rmtree(out := bench.work / "kept", ignore_errors=True)
        usages[name] = process(
            [*TORCHKN, "filter", pool, *flags, "--percentile", 0, 10, "--out", out],
        )
    rows = (
        [name, own.seconds, times(own.seconds / usages["`-m`"].seconds), megabytes(own.memory)]
        for name, own in usages.items()
    )
    table("Filtering the novels", ["scores", "s", "over one model", "peak memory"], rows)
    lm = torchkn.load(bench.ours())
    first = seconds(lambda: lm.complete("he went to the ho"))()
    [later] = race(seconds(lambda: lm.complete("he went to the ho")), rounds=99)
    saved = _keystrokes(lm, bench.sentences[:: len(bench.sentences) // 100], 3)
    table(
        "Completing",
        ["first call, s", "later calls, ms", "keystrokes saved with 3 offers"],
        [[first, 1e3 * later, f"{saved:.1%}"]],
    )
