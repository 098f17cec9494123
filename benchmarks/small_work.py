"""Where torchkn is likely to lose: nothing to prefetch, or little to batch."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torchkn
from benchmarks.harness import (
    Bench,
    megabytes,
    race,
    seconds,
    setting,
    table,
    times,
)


def _each(score: Any, items: list[Any]) -> None:
    for item in items:
        score(item)


def _rows(bench: Bench) -> Iterator[list[str]]:
    def row(
        name: str, against: str, unit: str, scale: float, ours: float, theirs: float
    ) -> list[str]:
        return [
            name,
            f"{ours * scale:,.1f} {unit}",
            against,
            f"{theirs * scale:,.1f} {unit}",
            times(theirs / ours),
        ]

    with setting(1):
        small = torchkn.load(bench.ours(bench.small))
        batch = small.encode(bench.sentences)
        found = race(
            seconds(lambda: small.score_tokens(batch)), bench.kenlm_benchmark(1, bench.small)
        )
        yield row(
            f"ids, a model of {megabytes(bench.ours(bench.small).stat().st_size)}",
            "kenlm_benchmark",
            "ns a token",
            1e9 / len(batch.ids),
            *found,
        )
        lm, peer, text = (
            torchkn.load(bench.ours(), bench.device),
            bench.kenlm_model(),
            bench.sentences[:10_000],
        )
        for size in (1, 10, 100):
            batches = [text[at : at + size] for at in range(0, len(text), size)]
            found = race(
                seconds(partial(_each, lm.score, batches)),
                seconds(partial(_each, peer.score, text)),
                rounds=3,
            )
            yield row(
                f"`lm.score`, batches of {size}",
                "kenlm.Model.score",
                "µs a sentence",
                1e6 / len(text),
                *found,
            )


def run(bench: Bench) -> None:
    table(
        "Small work",
        ["work", "torchkn", "peer", "its time", "speed ratio"],
        _rows(bench),
    )
