"""The stand-ins for SRILM's programs, and torchkn's own mixing and pruning, beside SRILM."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT, TORCHKN, Bench, process, race, table, times
from torchkn.errors import TorchknError

_HEADINGS = ["job", "torchkn, s", "SRILM, s", "speed ratio"]
_PATH = os.pathsep.join(map(str, [ROOT, ROOT / "compat"]))


def _theirs(name: str) -> str:
    if found := shutil.which("ngram"):
        version = subprocess.run([found, "-version"], capture_output=True, text=True)
        if "SRILM release" in version.stdout + version.stderr and (found := shutil.which(name)):
            return found
    raise TorchknError(f"SRILM's own {name} must come first on the PATH")


def _ours(name: str) -> list[str]:
    start = f"import sys, torchkn_programs; sys.exit(torchkn_programs.main({name!r}))"
    return [sys.executable, "-c", start]


def _row(title: str, command: list[Any], rounds: int, own: list[Any] | None = None) -> list[Any]:
    """`own` is a command of torchkn's, to time in place of the stand-in."""
    name, *flags = command
    first = [*_ours(name), *flags] if own is None else [*TORCHKN, *own]
    ours, theirs = race(
        lambda: process(first, PYTHONPATH=_PATH).seconds,
        lambda: process([_theirs(name), *flags]).seconds,
        rounds=rounds,
    )
    return [title, ours, theirs, times(theirs / ours)]


def _head(bench: Bench, text: Path, size: int) -> Path:
    with open(text, "rb") as file:
        (path := bench.work / f"{text.stem}-{size}.txt").write_bytes(b"".join(file.readlines(size)))
    return path


def _vosk(bench: Bench, text: Path, extra: Path, threshold: float) -> dict[str, list[Any]]:
    """The commands with which Vosk adapts a model. Their inputs are made here."""
    base, new, mixed, out = (bench.work / f"{name}.arpa" for name in ("base", "new", "mix", "out"))
    count = ["-order", 4, "-text", extra, "-wbdiscount", "-lm"]
    mix = ["-order", 4, "-lm", base, "-mix-lm", new, "-lambda", 0.95, "-write-lm"]
    kneser_ney = ["-order", 4, "-text", text, "-kndiscount", "-interpolate", "-lm", base]
    for name, flags in (
        ("ngram-count", kneser_ney),
        ("ngram-count", [*count, new]),
        ("ngram", [*mix, mixed]),
    ):
        process([*_ours(name), *flags], PYTHONPATH=_PATH)
    return {
        "`ngram-count -wbdiscount`": ["ngram-count", *count, out],
        "`ngram -mix-lm`": ["ngram", *mix, out],
        "`ngram -prune`": [
            "ngram",
            "-order",
            4,
            "-lm",
            mixed,
            "-prune",
            threshold,
            "-write-lm",
            out,
        ],
        "`ngram -prune-lowprobs`": ["ngram", "-lm", mixed, "-prune-lowprobs", "-write-lm", out],
        "`ngram -ppl`": ["ngram", "-lm", mixed, "-ppl", extra],
        "`ngram -debug 2 -ppl`": ["ngram", "-lm", mixed, "-debug", 2, "-ppl", extra],
    }


def count(bench: Bench) -> None:
    flags = ["-text", bench.train, "-kndiscount", "-interpolate", "-lm", bench.work / "out.arpa"]
    table("Training", _HEADINGS, [_row("`ngram-count -kndiscount`", ["ngram-count", *flags], 0)])


def large(bench: Bench) -> None:
    jobs = list(_vosk(bench, bench.train, bench.test, 3e-8).items())[1:3]
    table("Mixing and pruning", _HEADINGS, (_row(*job, rounds=0) for job in jobs))


def small(bench: Bench) -> None:
    jobs = _vosk(bench, _head(bench, bench.train, 300_000), _head(bench, bench.test, 50_000), 1e-6)
    table("A small model", _HEADINGS, (_row(*job, rounds=5) for job in jobs.items()))


def _own(bench: Bench) -> Iterator[list[Any]]:
    jobs = _vosk(
        bench, _head(bench, bench.train, 6_000_000), _head(bench, bench.test, 300_000), 3e-7
    )
    base, new, mixed, out = (bench.work / f"{name}.arpa" for name in ("base", "new", "mix", "out"))
    mix = ["mix", base, new, "--weights", 0.95, 0.05, "--merge", "--out", out]
    yield _row("`torchkn mix --merge`", jobs["`ngram -mix-lm`"], 3, mix)
    prune = ["prune", mixed, out, "--entropy", 3e-7]
    yield _row("`torchkn prune --entropy`", jobs["`ngram -prune`"], 3, prune)


def own(bench: Bench) -> None:
    table("About half a million n-grams", _HEADINGS, _own(bench))


def run(bench: Bench) -> None:
    for part in (count, large, small, own):
        part(bench)
