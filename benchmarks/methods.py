"""The time that each smoother takes to train, and that `compare` takes for twelve."""

from collections.abc import Iterator
from typing import Any

from benchmarks.harness import TORCHKN, Bench, process, race, table, times
from benchmarks.scale import corpus_of
from torchkn.tasks.compare.settings import TWELVE

_WORDS = 4_000_000


def _training(bench: Bench) -> Iterator[list[Any]]:
    corpus, out, names = (
        corpus_of(bench, _WORDS),
        bench.work / "method.safetensors",
        [*TWELVE, "stupid"],
    )
    flags = [["--smoothing", *name.replace("-backoff", " --backoff").split()] for name in names]
    bench.train_ours(bench.small, out=out)
    found = [
        min(bench.train_ours(corpus, *each, out=out).seconds for _ in range(2)) for each in flags
    ]
    return (
        [name, taken, times(taken / found[0])] for name, taken in zip(names, found, strict=True)
    )


def run(bench: Bench) -> None:
    table(f"Training on {_WORDS:,} words", ["smoother", "s", "over mkn"], _training(bench))
    if bench.data:
        train, test = (
            bench.plain(bench.data / f"french/{name}.txt.xz") for name in ("train", "test")
        )
        ours, theirs = race(
            lambda: process([*TORCHKN, "compare", train, "--test", test]).seconds,
            lambda: bench.lmplz(train, "1G", order=3).seconds,
            rounds=3,
        )
        table(
            "Twelve smoothers on French trigrams",
            ["`compare`, s", "twelve runs of lmplz, s"],
            [[ours, 12 * theirs]],
        )
