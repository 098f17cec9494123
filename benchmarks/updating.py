"""Adding text to a model, the counts that come back from one, and writing KenLM's binaries."""

from pathlib import Path
from typing import Any

import torchkn
from benchmarks.harness import Bench, lines, megabytes, table, times
from torchkn.runtime.files import write_lines


def _parts(corpus: Path) -> tuple[Path, Path]:
    """All but the last 1% of the lines, and that."""
    every, paths = lines(corpus), (corpus.with_suffix(".old.txt"), corpus.with_suffix(".new.txt"))
    write_lines(paths[0], every[: len(every) * 99 // 100])
    write_lines(paths[1], every[len(every) * 99 // 100 :])
    return paths


def _row(bench: Bench, name: str, corpus: Path, test: Path, suffix: str) -> list[Any]:
    (old, new), out = _parts(corpus), bench.work / "updated.safetensors"
    whole, model = bench.train_ours(corpus), bench.path(suffix, old)
    bench.lmplz(old) if suffix == "arpa" else bench.train_ours(old)
    update = bench.train_ours(new, "--update", model, out=out)
    found, expected = (
        torchkn.load(each).perplexity(test).perplexity for each in (out, bench.theirs(corpus))
    )
    pairs = zip(
        torchkn.count(model=model).counts, torchkn.count(old, bench.order).counts, strict=True
    )
    wrong = sum(int((one != other).sum()) for one, other in pairs)
    cost = times(update.seconds / whole.seconds), times(update.memory / whole.memory)
    return [name, f"{100 * abs(found / expected - 1):.5f}%", wrong, *cost]


def run(bench: Bench) -> None:
    french = [bench.plain(bench.data / f"french/{name}.txt.xz") for name in ("train", "test")]
    table(
        "Adding 1% to a model",
        [
            "model",
            "perplexity differs from lmplz's by",
            "wrong counts",
            "time over training",
            "memory over training",
        ],
        [
            _row(bench, "French, lmplz's ARPA", french[0], french[1], "arpa"),
            _row(bench, "novels, a checkpoint", bench.train, bench.test, "safetensors"),
        ],
    )
    if not bench.kenlm_training:
        bench.kenlm_training = [bench.lmplz(bench.train), bench.build_binary(bench.train)]
    theirs = sum(each.seconds for each in bench.kenlm_training)
    ours = bench.train_ours(bench.train, "--format", "probing", out=bench.work / "ours.bin")
    table(
        "From text to a probing binary",
        ["", "torchkn", "lmplz + build_binary", "ratio"],
        [
            [
                "time",
                f"{ours.seconds:.1f} s",
                f"{theirs:.1f} s",
                times(theirs / ours.seconds) + " as fast",
            ],
            [
                "peak memory",
                megabytes(ours.memory),
                megabytes(max(each.memory for each in bench.kenlm_training)),
                "",
            ],
        ],
    )
