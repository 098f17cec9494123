"""KenLM's own files of the same model: querying a probing one, unpacking a trie, and recovery."""

from collections.abc import Iterator
from typing import Any

import torchkn
from benchmarks.bench import (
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


def _queries(bench: Bench) -> Iterator[list[Any]]:
    lm, peer, text = torchkn.load(bench.theirs()), bench.kenlm_model(), bench.sentences
    batch, loop = lm.encode(text), seconds(lambda: [peer.score(line) for line in text])
    for name, against, *sides in (
        (
            "ids",
            "kenlm_benchmark",
            seconds(lambda: lm.score_tokens(batch)),
            bench.kenlm_benchmark(1),
        ),
        ("strings", "kenlm.Model.score", seconds(lambda: lm.score(text)), loop),
    ):
        with setting(1):
            ours, theirs = (len(batch.ids) / each / 1e6 for each in race(*sides, rounds=15))
        yield [f"{name} to scores", ours, against, theirs, times(ours / theirs)]


def _conversions(bench: Bench) -> Iterator[list[Any]]:
    french, out = bench.plain(bench.data / "french/train.txt.xz"), bench.work / "out.safetensors"
    for name, corpus in (("French", french), ("novels", bench.train)):
        probing, trie = bench.theirs(corpus), bench.path("trie", corpus)
        command = [bench.program("build_binary"), "-T", bench.work, "trie"]
        building = process([*command, bench.path("arpa", corpus), trie]).seconds
        for kind, path, peer in (("trie", trie, building), ("probing", probing, "")):
            for _ in range(1 + (corpus == french)):  # the first compiles
                found = process([*TORCHKN, "convert", path, out], TORCHKN_COMPILE="always")
            yield [name, kind, found.seconds, megabytes(found.memory), peer]


def run(bench: Bench) -> None:
    headings = ["work", "M tokens/s", "peer", "its M tokens/s", "ratio"]
    table("A probing file, queried in place on one thread", headings, _queries(bench))
    [opening] = race(seconds(lambda: torchkn.load(bench.theirs()).score(["the"])), rounds=3)
    print(f"\nOpening it and scoring a first sentence takes {opening:.3f} s.")
    headings = ["model", "file", "convert, s", "peak memory", "build_binary made it in, s"]
    table("Converting to a checkpoint", headings, _conversions(bench))
