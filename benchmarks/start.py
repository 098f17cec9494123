"""Whole processes on small input, with no compiled code on the disk and with it."""

import shutil
import sys
from collections.abc import Iterator
from typing import Any

from benchmarks.bench import ROOT, TORCHKN, Bench, Usage, process, race, table, times

_FIRST_SCORE = "import sys, torchkn.kenlm as k; k.Model(sys.argv[1]).score('it was late')"
_DEMO = "import sys, pathlib, torchkn.cli.demo as d; d.score_or_demo([], pathlib.Path(sys.argv[1]))"
SPEECH = ROOT / "examples/speech"


def run(bench: Bench) -> None:
    cache, text = bench.work / "compiled", bench.work / "few.txt"
    text.write_text("\n".join([*bench.sentences[:100], ""]), "utf-8")
    score = [*TORCHKN, "score", "-m", bench.ours(), text]

    def cold(command: list[Any], **variables: Any) -> Usage:
        shutil.rmtree(cache, ignore_errors=True)
        return process(command, TORCHKN_CACHE=cache, **variables)

    def compiling() -> Iterator[list[Any]]:
        logits = [SPEECH / "test.safetensors", "--labels", SPEECH / "vocab.json"]
        for name, command in (
            ("`score`", score),
            ("`train`", [*TORCHKN, "train", text, "--out", bench.work / "few.safetensors"]),
            ("`decode`", [*TORCHKN, "decode", "-m", bench.ours(), *logits]),
            ("`warm`", [*TORCHKN, "warm"]),
        ):
            first = cold(command, TORCHKN_COMPILE="always").cpu
            yield [name, first, process(command, TORCHKN_CACHE=cache, TORCHKN_COMPILE="always").cpu]

    small = {
        "`score`, 100 lines": score,
        "`perplexity`, 100 lines": [*TORCHKN, "perplexity", "-m", bench.ours(), text],
        "`torchkn.kenlm`, one sentence": [sys.executable, "-c", _FIRST_SCORE, bench.ours()],
    }
    importing = [sys.executable, "-c", "import torch"]
    torch, *firsts = race(*(lambda c=c: cold(c).seconds for c in [importing, *small.values()]))
    (bench.work / "checkpoints").mkdir(exist_ok=True)
    demo = cold([sys.executable, "-c", _DEMO, bench.work / "checkpoints"]).cpu
    shutil.rmtree(bench.work / "checkpoints")
    table("Compiling, in CPU seconds", ["command", "first run", "later runs"], compiling())
    sides = (lambda c=c: process(c, TORCHKN_CACHE=cache).seconds for c in small.values())
    table(
        f"Small jobs with the whole model, beside `import torch`, which takes {torch:.2f} s",
        ["job", "first run, s", "beside it", "after `warm`, s", "beside it"],
        (
            [name, first, times(first / torch), later, times(later / torch)]
            for name, first, later in zip(small, firsts, race(*sides), strict=True)
        ),
    )
    print(f"\nThe README's demo trains and scores in {demo:.1f} CPU seconds on its first run.")
