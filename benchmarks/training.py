"""Text to a saved model: whole processes."""

import torchkn
from benchmarks.harness import Bench, megabytes, seconds, table, times


def run(bench: Bench) -> None:
    before = bench.train_ours(bench.train)
    estimating, building = bench.lmplz(bench.train), bench.build_binary(bench.train)
    bench.kenlm_training = [estimating, building]
    ours = sorted([before, bench.train_ours(bench.train), bench.train_ours(bench.train)])[1]
    theirs, sizes = (
        estimating.seconds + building.seconds,
        [p.stat().st_size for p in (bench.ours(), bench.theirs())],
    )
    bench.headlines["Training\nover lmplz and build_binary"] = theirs / ours.seconds
    binary = bench.train_ours(bench.train, "--format", "probing", out=bench.work / "ours.bin")
    (bench.work / "ours.bin").unlink()
    table(
        "Training",
        ["", "torchkn", "lmplz + build_binary", "ratio"],
        [
            [
                "time",
                f"{ours.seconds:.1f} s",
                f"{estimating.seconds:.1f} + {building.seconds:.1f} s",
                times(theirs / ours.seconds) + " as fast",
            ],
            [
                "peak memory",
                megabytes(ours.memory),
                megabytes(max(estimating.memory, building.memory)),
                "",
            ],
            [
                "time, with `--format probing`",
                f"{binary.seconds:.1f} s",
                "",
                times(theirs / binary.seconds) + " as fast",
            ],
            ["its peak memory", megabytes(binary.memory), "", ""],
            ["file", *map(megabytes, sizes), times(sizes[0] / sizes[1])],
            [
                "loading and a first sentence",
                f"{seconds(lambda: torchkn.load(bench.ours()).score(['the']))():.3f} s",
                "",
                "",
            ],
        ],
    )
