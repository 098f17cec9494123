"""KenLM's own files of the same model: querying a probing one, unpacking a trie, and recovery."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchkn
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


def _forget(path: Path) -> None:
    """Drop a file from the page cache, so that it is read as a model from another day would be."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _queries(bench: Bench) -> Iterator[list[Any]]:
    _forget(path := bench.theirs())
    (lm := torchkn.load(path)).score(text := bench.sentences)
    copy, peer, batch = torchkn.load(path, mmap=False), bench.kenlm_model(), lm.encode(text)
    program = "kenlm_benchmark", bench.kenlm_benchmark(1)
    module = "kenlm.Model.score", seconds(lambda: [peer.score(line) for line in text])
    for name, work, (against, side) in (
        ("ids, mapped", lambda: lm.score_tokens(batch), program),
        ("ids, with `mmap=False`", lambda: copy.score_tokens(batch), program),
        ("strings, mapped", lambda: lm.score(text), module),
    ):
        sides = seconds(work), side
        with setting(1):
            ours, theirs = (len(batch.ids) / each / 1e6 for each in race(*sides, rounds=15))
        yield [name, ours, against, theirs, times(ours / theirs)]


def _conversions(bench: Bench) -> Iterator[list[Any]]:
    french, out = bench.plain(bench.data / "french/train.txt.xz"), bench.work / "out.safetensors"
    for name, corpus in (("French", french), ("novels", bench.train)):
        probing, trie = bench.theirs(corpus), bench.path("trie", corpus)
        command = [bench.program("build_binary"), "-T", bench.work, "trie"]
        building = process([*command, bench.path("arpa", corpus), trie]).seconds
        for kind, path, peer in (("trie", trie, building), ("probing", probing, "")):
            for _ in range(1 + (corpus == french)):  # the first compiles
                found = process([*TORCHKN, "convert", path, out])
            yield [name, kind, found.seconds, megabytes(found.memory), peer]


def run(bench: Bench) -> None:
    headings = ["work", "M tokens/s", "peer", "its M tokens/s", "ratio"]
    table("A probing file, queried on one thread", headings, _queries(bench))
    [opening] = race(seconds(lambda: torchkn.load(bench.theirs()).score(["the"])), rounds=3)
    print(f"\nOpening it and scoring a first sentence takes {opening:.3f} s.")
    headings = ["model", "file", "convert, s", "peak memory", "build_binary made it in, s"]
    table("Converting to a checkpoint", headings, _conversions(bench))
