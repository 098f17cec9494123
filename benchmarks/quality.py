"""Perplexity: more discounts, tuned discounts, unlimited order, and mixing."""

from collections.abc import Iterator
from typing import Any

import torchkn
from benchmarks.harness import Bench, change, lines, megabytes, table


def _discounts(bench: Bench, halves: dict[str, list[list[str]]]) -> Iterator[list[Any]]:
    plain, more = torchkn.load(bench.ours()), torchkn.train(bench.train, bench.order, discounts=10)
    for name, (valid, test) in halves.items():
        whole = test if name == "novels" else valid + test
        old, new = (lm.perplexity(whole).perplexity for lm in (plain, more))
        yield [name, old, new, change(new, old)]


def _tuning(bench: Bench, halves: dict[str, list[list[str]]]) -> Iterator[list[Any]]:
    plain = torchkn.load(bench.ours())
    for name, k in (("novels", 3), ("news", 3), ("medical", 3), ("medical", 10)):
        valid, test = halves[name]
        old, new = (
            lm.perplexity(test)
            for lm in (plain, torchkn.train(bench.train, bench.order, discounts=k, valid=valid))
        )
        yield [
            name,
            k,
            old.perplexity,
            change(new.perplexity, old.perplexity),
            old.perplexity_no_oov,
            change(new.perplexity_no_oov, old.perplexity_no_oov),
        ]


def _mixing(bench: Bench, first: list[str], test: list[str]) -> Iterator[list[Any]]:
    """The weights are fitted on the last fifth of the first half, which its model does not see."""
    cut = len(first) * 4 // 5
    parts, valid = [torchkn.load(bench.ours()), torchkn.train(first[:cut], 3)], first[cut:]
    known = ~parts[0].score_tokens(test).oov & ~parts[1].score_tokens(test).oov
    for name, make in (
        ("novels alone", lambda: parts[0]),
        ("medical alone", lambda: parts[1]),
        ("mixture", lambda: torchkn.mix(parts, valid=valid)),
        ("merged", lambda: torchkn.mix(parts, valid=valid, merge=True)),
        ("by context", lambda: torchkn.mix(parts, valid=valid, by_context=True)),
        (
            "by context, with a cache of 200",
            lambda: torchkn.mix(parts, valid=valid, by_context=True, cache=200),
        ),
    ):
        found = (lm := make()).perplexity(test)
        yield [
            name,
            found.oov,
            found.perplexity,
            found.perplexity_no_oov,
            float((-lm.score_tokens(test).logprob[known].double().mean()).exp()),
        ]


def _unbounded(bench: Bench) -> Iterator[list[Any]]:
    torchkn.train(bench.train, "inf", out=(out := bench.work / "unbounded.safetensors"))
    for order, path in ((bench.order, bench.ours()), ("inf", out)):
        yield [
            str(order),
            megabytes(path.stat().st_size),
            torchkn.load(path).perplexity(bench.test).perplexity,
        ]


def run(bench: Bench) -> None:
    halves = {"novels": [lines(bench.arguments.valid), bench.sentences]}
    for name in ("news", "medical"):
        text = lines(bench.data / f"domains/{name}.txt.xz")
        halves[name] = [text[: len(text) // 2], text[len(text) // 2 :]]
    table("Ten discounts", ["test", "K = 3", "K = 10", "change"], _discounts(bench, halves))
    headings = [
        "domain",
        "K",
        "formula (K = 3)",
        "tuned",
        "formula, without OOV",
        "tuned, without OOV",
    ]
    table(
        "Tuned discounts, on other text of the validation text's domain",
        headings,
        _tuning(bench, halves),
    )
    headings = ["model", "OOV", "perplexity", "without OOV", "on words that both know"]
    table(
        "Novels and half of medical, on the other half",
        headings,
        _mixing(bench, *halves["medical"]),
    )
    table("Unlimited order", ["order", "file", "perplexity"], _unbounded(bench))
