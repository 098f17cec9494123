"""Scoring the test text, beside KenLM's probing model and the limit of random memory access."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import torchkn
from benchmarks.harness import Bench, race, seconds, setting, table, times
from torchkn.runtime.arrays import LN10, Int64s
from torchkn.runtime.compiler.intrinsics import load_i64, prefetch
from torchkn.runtime.compiler.jit import jit

AHEAD = 128  # how many reads the prefetching runs in front


@jit
def _touch(addresses: Int64s) -> int:
    total = 0
    for at in range(len(addresses) - AHEAD):
        prefetch(addresses[np.uint64(at + AHEAD)])
        total += load_i64(addresses[np.uint64(at)])
    return total


def memory_limit(lm: Any, batch: torchkn.Batch) -> tuple[Callable[[], float], float]:
    """(a side that only reads one random cache line of the tables for each probe, probes a token).

    An order is probed where the token and the one before it both matched the order below.
    """
    matched, random, addresses = lm.score_tokens(batch).order.numpy(), np.random.default_rng(0), []
    before = np.roll(matched, 1)
    before[batch.offsets[:-1]] = 1
    for n, each in enumerate(lm._core.tables.higher, 2):
        probes = np.count_nonzero(np.minimum(matched, before) >= n - 1)
        addresses.append(
            each.data.ctypes.data + 64 * random.integers(each.layout.buckets, size=probes)
        )
    every = np.concatenate([np.zeros(0, np.int64), *addresses])
    return seconds(lambda: _touch(every)), len(every) / len(matched)


def _rows(bench: Bench) -> Iterator[list[Any]]:
    lm, peer, text = torchkn.load(bench.ours()), bench.kenlm_model(), bench.sentences
    batch = lm.encode(text)

    def row(name: str, against: str, ours: float, theirs: float) -> list[Any]:
        return [
            name,
            len(batch.ids) / ours / 1e6,
            against,
            len(batch.ids) / theirs / 1e6,
            times(theirs / ours),
        ]

    by_ids, loop = (
        seconds(lambda: lm.score_tokens(batch)),
        seconds(lambda: [peer.score(line) for line in text]),
    )
    with setting(1):
        limit, probes = memory_limit(lm, batch)
        ours, fastest, theirs = race(by_ids, limit, bench.kenlm_benchmark(1), rounds=31)
        yield row("ids to scores, 1 thread", "kenlm_benchmark", ours, theirs)
        yield row(
            f"the limit: {probes:.2f} random cache lines a token",
            "kenlm_benchmark",
            fastest,
            theirs,
        )
        ours, theirs = race(seconds(lambda: lm.score(text)), loop, rounds=15)
        bench.headlines["Scoring sentences\nover kenlm.Model.score"] = theirs / ours
        yield row("strings to scores, 1 thread", "kenlm.Model.score", ours, theirs)
    with setting(2):
        ours, theirs = race(seconds(lambda: lm.score(text)), loop, rounds=7)
        yield row("strings to scores, 2 threads", "kenlm.Model.score", ours, theirs)
        yield row(
            "ids to scores, 2 threads",
            "kenlm_benchmark, 2 threads",
            *race(by_ids, bench.kenlm_benchmark(2), rounds=31),
        )
    with setting(1, "torch"):
        yield row(
            "PyTorch kernel on the CPU, 1 thread",
            "kenlm_benchmark",
            *race(by_ids, bench.kenlm_benchmark(1), rounds=15),
        )
    expected = np.array([token[:2] for line in text for token in peer.full_scores(line)])
    if bench.device != "cpu":
        batch = batch.to(lm.to(bench.device).device)
        for kernel in ("torch", None):
            with setting(bench.cores, kernel):
                name = f"{bench.device}, {'PyTorch' if kernel else 'default'} kernel"
                yield row(
                    f"ids to scores, {name}",
                    "kenlm_benchmark",
                    *race(by_ids, bench.kenlm_benchmark(1)),
                )
                yield row(
                    f"file to perplexity, {name}",
                    "kenlm.Model.score",
                    *race(seconds(lambda: lm.perplexity(bench.test)), loop),
                )
    found = lm.score_tokens(batch)
    error = np.abs(found.logprob.cpu().numpy() / LN10 - expected[:, 0]).max()
    differing = np.count_nonzero(found.order.cpu().numpy() != expected[:, 1])
    print(
        f"\nAgainst KenLM's own model, over {len(expected):,} tokens: log10 differs by at "
        f"most {error:.1e}, and {differing} matched lengths differ."
    )


def run(bench: Bench) -> None:
    table("Scoring", ["work", "M tokens/s", "peer", "its M tokens/s", "ratio"], _rows(bench))
