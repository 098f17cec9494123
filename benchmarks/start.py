"""What a new install gets: whole processes, first with no compiled code on the disk, then again."""

import shutil
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import psutil

from benchmarks.harness import ROOT, TORCHKN, Bench, process, race, table, times

_WARM_UP = """
import sys, time, kenlm, torch, torchkn
def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
torch.set_num_threads(1)
lm, peer, lines = torchkn.load(sys.argv[1]), kenlm.Model(sys.argv[2]), sys.stdin.readlines()
lines = [line.rstrip("\\n") for line in lines]
sides = lambda: lm.score(lines), lambda: [peer.score(line) for line in lines]
first, *later = ([seconds(side) for side in sides] for _ in range(6))
print(first[0], *(sorted(each)[2] for each in zip(*later)))
"""
SPEECH = ROOT / "examples/speech"


def _wait_for_compiler() -> None:
    for each in psutil.process_iter():
        with suppress(psutil.Error):
            while each.cmdline()[-1:] == ["torchkn.runtime.compiler.child"]:
                time.sleep(0.05)


class _Install:
    def __init__(self, bench: Bench) -> None:
        self.bench, self.cache = bench, bench.work / "compiled"

    def later(self, command: list[Any], **files: Any) -> float:
        took = process(command, TORCHKN_CACHE=self.cache, TORCHKN_COMPILE="", **files).seconds
        _wait_for_compiler()
        return took

    def first(self, command: list[Any], **files: Any) -> float:
        shutil.rmtree(self.cache, ignore_errors=True)
        shutil.rmtree(self.bench.work / "kept", ignore_errors=True)
        return self.later(command, **files)

    def text(self, words: int) -> Path:
        """The test text, cut or repeated to about so many words."""
        lines = self.bench.sentences
        count = max(words * len(lines) // sum(len(line.split()) for line in lines), 1)
        path = self.bench.work / f"{words}-words.txt"
        path.write_text("\n".join([*islice(cycle(lines), count), ""]), "utf-8")
        return path


def _commands(bench: Bench, install: _Install) -> Iterator[list[Any]]:
    query = [bench.program("query"), "-l", "lazy", "-v", "sentence", bench.theirs()]
    for words in (20_000, 600_000, 2_200_000, 20_000_000):
        ours = [*TORCHKN, "score", "-m", bench.ours(), text := install.text(words)]
        first, later, theirs = race(
            lambda c=ours: install.first(c),
            lambda c=ours: install.later(c),
            lambda t=text: process(query, t).seconds,
            rounds=3,
        )
        yield [words, theirs, first, times(theirs / first), later, times(theirs / later)]


def _warm_ups(bench: Bench, install: _Install) -> Iterator[list[Any]]:
    files = {"stdin": install.text(600_000), "stdout": (report := bench.work / "report")}
    for name, model in (("checkpoint", bench.ours()), ("KenLM binary", bench.theirs())):
        install.first([sys.executable, "-c", _WARM_UP, model, bench.theirs()], **files)
        first, ours, theirs = map(float, report.read_text().split())
        yield [name, first, 1e3 * ours, 1e3 * theirs, times(theirs / ours)]


def _other_jobs(bench: Bench, install: _Install) -> Iterator[list[Any]]:
    out, kept = bench.work / "first.safetensors", bench.work / "kept"
    logits = [SPEECH / "test.safetensors", "--labels", SPEECH / "vocab.json"]
    jobs = {
        "`train`, 2.2M words": ["train", install.text(2_200_000), "--out", out],
        "`train`, the whole corpus": ["train", bench.train, "--out", out],
        "`decode`, 16 short clips": ["decode", "-m", bench.ours(), *logits],
    }
    if bench.data:
        folder = bench.data / "documents"
        recipe = ["--tokenizer", folder / "en.sp.model", "--recipe", "ccnet", "--out", kept]
        given = ["-m", folder / "en.arpa.bin", folder / "novels.jsonl.xz", *recipe]
        jobs["`filter`, 1.8M words"] = ["filter", *given]
    for name, words in jobs.items():
        runs = []
        for _ in range(3):
            first = install.first([*TORCHKN, *words])
            shutil.rmtree(kept, ignore_errors=True)
            runs.append((first, install.later([*TORCHKN, *words])))
        yield [name, *map(statistics.median, zip(*runs, strict=True))]


def run(bench: Bench) -> None:
    install = _Install(bench)
    headings = ["words", "`query`, s", "first run, s", "over `query`", "later, s", "over `query`"]
    table("`torchkn score`", headings, _commands(bench, install))
    headings = ["model", "first call, s", "next calls, ms", "kenlm.Model.score, ms", "ratio"]
    table("`lm.score` on 600,000 words, 1 thread", headings, _warm_ups(bench, install))


def others(bench: Bench) -> None:
    table(
        "Other jobs", ["job", "first run, s", "second run, s"], _other_jobs(bench, _Install(bench))
    )
