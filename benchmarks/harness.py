"""What the topics share: the files, KenLM's programs, timing and printing."""

import hashlib
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch

import torchkn
from torchkn.runtime.devices import choose_device
from torchkn.runtime.files import replacing
from torchkn.text.normaliser import Normaliser
from torchkn.text.reader import read_blocks, read_text

ROOT = Path(__file__).resolve().parents[1]
NEURAL = "distilbert/distilgpt2"
TORCHKN = [sys.executable, "-m", "torchkn"]


def processor_name() -> str:
    with suppress(OSError, TypeError):
        return re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]  # type: ignore[index]
    return platform.processor() or platform.machine()


class Usage(NamedTuple):
    seconds: float
    memory: int  # the peak, in bytes
    disk: int  # the peak in a watched folder
    cpu: float  # seconds, on all threads


def _folder_bytes(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += os.path.getsize(os.path.join(parent, name))
    return total


def _peak_memory(pid: int) -> int:
    with suppress(OSError, TypeError):  # Linux keeps the peak; elsewhere it is sampled
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) << 10  # type: ignore[index]
    with suppress(psutil.Error):
        return psutil.Process(pid).memory_info().rss
    return 0


def process(
    command: Sequence[Any],
    stdin: Path | None = None,
    stdout: Path | None = None,
    watch: Path | None = None,
    **variables: Any,
) -> Usage:
    """Run a whole process, from start to exit. `variables` are added to its environment."""
    if hasattr(os, "sync"):  # or it would wait for the disk to take the last one's files
        os.sync()
    with ExitStack() as stack:
        files = [
            stack.enter_context(open(p or os.devnull, mode))
            for p, mode in ((stdin, "rb"), (stdout, "wb"))
        ]
        errors = stack.enter_context(tempfile.TemporaryFile())
        start, memory, disk, looked = time.perf_counter(), 0, 0, 0.0
        used = sum(os.times()[2:4])
        child = subprocess.Popen(
            list(map(str, command)),
            stdin=files[0],
            stdout=files[1],
            stderr=errors,
            cwd=ROOT,
            env=os.environ
            | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
            | {name: str(value) for name, value in variables.items()},
        )
        while child.poll() is None:
            memory, now = max(memory, _peak_memory(child.pid)), time.perf_counter()
            if watch and now > looked + 0.5:
                disk, looked = max(disk, _folder_bytes(watch)), now
            time.sleep(min(0.002 + (now - start) / 200, 0.05))
        if child.returncode:
            errors.seek(0)
            raise torchkn.TorchknError(
                f"{command[0]} failed: {errors.read()[-300:].decode(errors='replace')}"
            )
        return Usage(time.perf_counter() - start, memory, disk, sum(os.times()[2:4]) - used)


def seconds(work: Callable[[], Any]) -> Callable[[], float]:
    def timed() -> float:
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - start

    return timed


def race(*sides: Callable[[], float], rounds: int = 7) -> list[float]:
    """Each side's median time: all are warmed, then run in turn. 0 rounds times the first run."""
    times = [[side() for side in sides] for _ in range(rounds + 1)][-max(rounds, 1) :]
    return [statistics.median(each) for each in zip(*times, strict=True)]


@contextmanager
def setting(threads: int, kernel: str | None = None) -> Iterator[None]:
    before = torch.get_num_threads(), os.environ.get("TORCHKN_KERNEL", "")
    torch.set_num_threads(threads)
    os.environ["TORCHKN_KERNEL"] = kernel or ""
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        os.environ["TORCHKN_KERNEL"] = before[1]


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        cells = (
            f"{x:,.2f}" if isinstance(x, float) else f"{x:,}" if isinstance(x, int) else x
            for x in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def times(ratio: float) -> str:
    places = 3 if ratio < 0.1 else 2 if ratio < 2 else 1 if ratio < 100 else 0
    return f"{ratio:,.{places}f}×"


def change(new: float, old: float) -> str:
    return f"{100 * (new / old - 1):+.1f}%"


def megabytes(size: int) -> str:
    return f"{size / 1e6:,.0f} MB"


def lines(path: Path) -> list[str]:
    return [line for line in read_text(path).split("\n") if line.strip()]


class Bench:
    def __init__(self, arguments: Namespace, work: Path) -> None:
        self.arguments, self.order, self.data = (
            arguments,
            arguments.order,
            arguments.data and arguments.data.resolve(),
        )
        self.work, self.device = work.resolve(), choose_device(arguments.device)
        self.cores = torch.get_num_threads()
        self.headlines: dict[str, float] = {}  # speed ratios, for the README's chart
        self.kenlm_training: list[Usage] = []  # of lmplz and build_binary, once they have run
        self.work.mkdir(parents=True, exist_ok=True)
        self.train, self.test = self.plain(arguments.train), self.plain(arguments.test)

    def plain(self, path: Path) -> Path:
        """A copy in NFC UTF-8 with no blank lines, so that both sides count the same words."""
        stamp = hashlib.sha256(
            repr((path.resolve(), path.stat().st_mtime_ns)).encode()
        ).hexdigest()[:8]
        if not (copy := self.work / f"{path.name.split('.')[0]}-{stamp}.txt").exists():
            with replacing(copy) as file:
                for block in read_blocks(path):
                    composed = Normaliser()(block.data).splitlines(keepends=True)
                    file.writelines(line for line in composed if line.strip())
        return copy

    def program(self, name: str) -> str:
        if not (found := shutil.which(name, path=self.arguments.kenlm)):
            raise torchkn.TorchknError(
                f"KenLM's {name} was not found; docs/benchmarks.md says how to get it for --kenlm"
            )
        return os.path.abspath(found)

    def path(self, suffix: str, corpus: Path | None = None) -> Path:
        return (corpus or self.train).with_suffix(f".{self.order}.{suffix}")

    def lmplz(self, corpus: Path, memory: str = "50%", order: int | None = None) -> Usage:
        flags = ["-o", order or self.order, "-S", memory, "-T", self.work, "--discount_fallback"]
        return process(
            [self.program("lmplz"), *flags], corpus, None if order else self.path("arpa", corpus)
        )

    def build_binary(self, corpus: Path) -> Usage:
        return process(
            [self.program("build_binary"), self.path("arpa", corpus), self.path("bin", corpus)]
        )

    def train_ours(
        self, corpus: Path, *flags: Any, out: Path | None = None, watch: Path | None = None
    ) -> Usage:
        command = [
            *TORCHKN,
            "train",
            corpus,
            "-o",
            self.order,
            "--out",
            out or self.path("safetensors", corpus),
            *flags,
        ]
        return process(command, watch=watch)

    def ours(self, corpus: Path | None = None) -> Path:
        if not (path := self.path("safetensors", corpus)).exists():
            self.train_ours(corpus or self.train)
        return path

    def theirs(self, corpus: Path | None = None) -> Path:
        """KenLM's probing model."""
        if not (path := self.path("bin", corpus)).exists():
            self.lmplz(corpus or self.train)
            self.build_binary(corpus or self.train)
        return path

    @cached_property
    def sentences(self) -> list[str]:
        return lines(self.test)

    @cached_property
    def small(self) -> Path:
        """The corpus's first sentences, whose model fits in the processor's cache."""
        with open(self.train, "rb") as file:
            (path := self.train.with_suffix(".small.txt")).write_bytes(
                b"".join(file.readlines(100_000))
            )
        return path

    def kenlm_model(self, corpus: Path | None = None) -> Any:
        import kenlm

        return kenlm.Model(str(self.theirs(corpus)))

    def kenlm_benchmark(self, threads: int, corpus: Path | None = None) -> Callable[[], float]:
        """A side for `race`: KenLM's own time for the test text's ids, without loading."""
        program, model, ids = (
            self.program("kenlm_benchmark"),
            self.theirs(corpus),
            self.path("ids", corpus),
        )
        process([program, "-v", "-m", model], self.test, ids)

        def side() -> float:
            process(
                [program, "-q", "-t", threads, "-m", model], ids, report := self.work / "report"
            )
            return float(re.findall(r"Excluding load.*Wall: (\S+)", report.read_text())[0])

        return side
