"""Training within a limit on memory, and on a local cluster."""

import filecmp
from collections.abc import Iterator

from benchmarks.harness import Bench, megabytes, table, times


def _rows(bench: Bench) -> Iterator[list[str]]:
    (spill := bench.work / "spill").mkdir(exist_ok=True)
    whole, out = bench.ours(), bench.work / "limited.safetensors"
    estimating, building = bench.lmplz(bench.train, "1G"), bench.build_binary(bench.train)
    theirs = estimating.seconds + building.seconds
    yield [
        "`lmplz -S 1G`, build_binary",
        f"{theirs:.1f} s",
        "",
        megabytes(max(estimating.memory, building.memory)),
        "",
        "",
    ]
    for flags in (["--memory", "1G"], ["--memory", "500M"], ["--workers", "2"]):
        ours = bench.train_ours(bench.train, *flags, "--temp-dir", spill, out=out, watch=spill)
        same = "yes" if filecmp.cmp(whole, out, shallow=False) else "NO"
        yield [
            f"`{' '.join(flags)}`",
            f"{ours.seconds:.1f} s",
            times(theirs / ours.seconds),
            megabytes(ours.memory),
            megabytes(ours.disk),
            same,
        ]
    out.unlink()


def run(bench: Bench) -> None:
    table(
        "Training in less memory",
        ["", "time", "speed ratio", "peak memory (of the client)", "temporary files", "same file"],
        _rows(bench),
    )
