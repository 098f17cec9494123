"""Training as the corpus grows. Text beyond the corpus's own is sampled from its model."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchkn
from benchmarks.harness import TORCHKN, Bench, megabytes, process, table
from torchkn.models.module.generate import sample_batches
from torchkn.models.module.language_model import core_of
from torchkn.runtime.files import replacing
from torchkn.text.reader import read_blocks

_MEMORY = "4G"


def _text(bench: Bench) -> Iterator[bytes]:
    yield from (block.data for block in read_blocks(bench.train, size=1 << 16))
    for sentences in sample_batches(
        core_of(torchkn.load(bench.ours())),
        2**62,
        "",
        max_tokens=200,
        temperature=1.0,
        top_k=None,
        seed=0,
    ):
        yield "\n".join([*sentences, ""]).encode()


def corpus_of(bench: Bench, words: int) -> Path:
    if not (path := bench.train.with_suffix(f".{words}.txt")).exists():
        with replacing(path) as file:
            for data in _text(bench):
                file.write(data)
                if (words := words - data.count(b" ") - data.count(b"\n")) <= 0:
                    break
    return path


def _rows(bench: Bench) -> Iterator[list[Any]]:
    (spill := bench.work / "spill").mkdir(exist_ok=True)
    out, report = bench.work / "scale.safetensors", bench.work / "report"
    bench.train_ours(bench.small)
    for words in bench.arguments.words:
        found = bench.train_ours(
            corpus_of(bench, words), "--memory", _MEMORY, "--temp-dir", spill, out=out, watch=spill
        )
        process([*TORCHKN, "info", out, "--json"], stdout=report)
        info = json.loads(report.read_text())
        out.unlink()
        yield [
            words,
            sum(info["ngrams"]),
            f"{found.seconds:.1f} s",
            found.seconds / words * 1e6,
            *map(megabytes, (found.memory, found.disk, info["size"])),
        ]


def run(bench: Bench) -> None:
    table(
        f"Scale, with --memory {_MEMORY}",
        ["words", "n-grams", "time", "µs a word", "peak memory", "temporary files", "model"],
        _rows(bench),
    )
