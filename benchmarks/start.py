"""What a new install gets: the time to install, and each job's first and later runs."""

import lzma
import shutil
import sys
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT, Bench, process, race, table, times

_CALLS = """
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


class _Install:
    """A new install of the checkout, in a folder of its own."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.site = bench, bench.work / "site"
        self.seconds = None
        if not self.site.exists():
            left_out = shutil.ignore_patterns(".*", "build", "_compiled", "__pycache__")
            source = shutil.copytree(ROOT, bench.work / "source", ignore=left_out)
            command = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", self.site]
            self.seconds = process([*command, source]).seconds
            shutil.rmtree(source)

    def run(self, words: list[Any], **files: Any) -> float:
        shutil.rmtree(self.bench.work / "kept", ignore_errors=True)
        cache = self.bench.work / "cache"
        variables = {"PYTHONPATH": self.site, "PYTHONSAFEPATH": 1, "TORCHKN_CACHE": cache}
        took = process([sys.executable, *words], **files, **variables).seconds
        assert not cache.exists(), "the install lacks a kernel"
        return took

    def text(self, words: int) -> Path:
        """The test text, cut or repeated to about so many words."""
        lines = self.bench.sentences
        count = max(words * len(lines) // sum(len(line.split()) for line in lines), 1)
        path = self.bench.work / f"{words}-words.txt"
        path.write_text("\n".join([*islice(cycle(lines), count), ""]), "utf-8")
        return path


def _jobs(bench: Bench, install: _Install) -> Iterator[list[Any]]:
    model, text = ["-m", bench.ours()], install.text(2_200_000)
    jobs = {
        "`score`, 2.2M words": ["score", *model, text],
        "`train`, 2.2M words": ["train", text, "--out", bench.work / "first.safetensors"],
    }
    if data := bench.data:
        folder, speech = data / "documents", data / "speech/audiobooks"
        recipe = ["--tokenizer", folder / "en.sp.model", "--recipe", "ccnet"]
        given = ["-m", folder / "en.arpa.bin", shard := bench.work / "novels.jsonl", *recipe]
        shard.write_bytes(lzma.decompress((folder / "novels.jsonl.xz").read_bytes()))
        jobs["`filter`, 1.8M words"] = ["filter", *given, "--out", bench.work / "kept"]
        logits = [speech / "logits.safetensors", "--labels", speech / "vocab.json"]
        jobs["`decode`, 200 clips of logits"] = ["decode", *model, *logits]
        jobs["`rescore`, 29,390 hypotheses"] = ["rescore", *model, data / "librispeech/test_other"]
    for name, words in jobs.items():
        first = install.run(command := ["-m", "torchkn", *words])
        (later,) = race(lambda own=command: install.run(own), rounds=3)
        yield [name, first, later, times(first / later)]


def _scores(bench: Bench, install: _Install) -> Iterator[list[Any]]:
    query = [bench.program("query"), "-l", "lazy", "-v", "sentence", bench.theirs()]
    for words in (17, 600_000, 2_200_000, 20_000_000):
        command = ["-m", "torchkn", "score", "-m", bench.ours(), text := install.text(words)]
        ours, theirs = race(
            lambda c=command: install.run(c), lambda t=text: process(query, t).seconds, rounds=3
        )
        yield [words, ours, theirs, times(theirs / ours)]


def _calls(bench: Bench, install: _Install) -> Iterator[list[Any]]:
    files = {"stdin": install.text(2_200_000), "stdout": (report := bench.work / "report")}
    for name, model in (("checkpoint", bench.ours()), ("KenLM binary", bench.theirs())):
        install.run(["-c", _CALLS, model, bench.theirs()], **files)
        first, ours, theirs = (1e3 * float(each) for each in report.read_text().split())
        yield [name, first, ours, times(first / ours), theirs, times(theirs / ours)]


def run(bench: Bench) -> None:
    if (install := _Install(bench)).seconds is not None:
        print(f"\n`pip install --no-deps` took {install.seconds:.0f} s.")
    for model in (bench.theirs(), bench.ours()):  # so that no side waits for the disk
        model.read_bytes()
    table("First runs", ["job", "first run, s", "later, s", "ratio"], _jobs(bench, install))
    headings = ["words", "`torchkn score`, s", "`query`, s", "speed over `query`"]
    table("`torchkn score`", headings, _scores(bench, install))
    headings = ["model", "first call, ms", "later, ms", "ratio", "kenlm, ms", "speed over kenlm"]
    table("`lm.score` on 2.2M words, 1 thread", headings, _calls(bench, install))
