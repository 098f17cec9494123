"""Compiling every kernel of the package, on all cores.

The build runs `python -m torchkn.runtime.compiler.package FOLDER [portable]`, with only numba and
NumPy installed. So a module that defines a kernel imports no other library at its top.
"""

import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from torchkn.errors import TorchknError
from torchkn.runtime.compiler import store, targets
from torchkn.runtime.compiler.jit import KERNELS, Compiled
from torchkn.runtime.compiler.signature import TupleOf, declared
from torchkn.runtime.compiler.targets import Target
from torchkn.runtime.threads import usable_cores

_DEFINES_KERNELS = re.compile(
    r"^from torchkn\.runtime\.compiler\.jit import .*\b(jit|brief)\b", re.M
)


@cache
def every_kernel() -> dict[str, tuple[Compiled, TupleOf]]:
    """Each kernel with each signature that it declares, by the name of its file."""
    package = store.BUILT.parent
    for path in sorted(package.rglob("*.py")):
        if _DEFINES_KERNELS.search(path.read_text("utf-8")):
            import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
    own = [each for each in KERNELS if each.py_func.__module__.startswith("torchkn.")]
    slowest_first = sorted(own, key=lambda kernel: -len(kernel.callees()))
    return {k.file_name(each): (k, each) for k in slowest_first for each in declared(k.py_func)}


def _compile(name: str, wanted: list[Target]) -> list[bytes]:
    kernel, signature = every_kernel()[name]
    return kernel.compile(signature, wanted)


def compile_kernels(
    names: list[str], wanted: list[Target], folder: Path, advance: Callable[[float], Any]
) -> None:
    """Store some of `every_kernel` in a folder. One that fails does not stop the others."""
    faults = []
    with ProcessPoolExecutor(min(usable_cores(), 60), get_context("spawn")) as pool:
        try:
            tasks = {pool.submit(_compile, name, wanted): name for name in names}
            for task in as_completed(tasks):
                advance(1)
                if fault := task.exception():
                    faults.append(f"{tasks[task]}: {type(fault).__name__}: {fault}")
                    continue
                for target, code in zip(wanted, task.result(), strict=True):
                    if not store.write(folder, target, tasks[task], code):
                        raise TorchknError(
                            f"{folder}: compiled code cannot be written here; set TORCHKN_CACHE "
                            "to a writable folder with room"
                        )
        finally:
            pool.shutdown(cancel_futures=True)
    if faults:
        raise TorchknError(
            f"{len(faults)} kernels cannot be compiled ahead with this release of numba, such as "
            f"{faults[0].splitlines()[0]}; install an older numba, or a newer torchkn"
        )


def build(folder: Path, wanted: list[Target]) -> None:
    """Make a folder hold the code for these targets, and nothing else."""
    needed = {folder / target.folder / name for target in wanted for name in every_kernel()}
    for stale in set(folder.glob("*/*")) - needed:
        stale.unlink()
    for emptied in {each for each in folder.glob("*") if not any(each.iterdir())}:
        emptied.rmdir()
    missing = [n for n in every_kernel() if not all(store.read(folder, t, n) for t in wanted)]
    compile_kernels(missing, wanted, folder, lambda _: None)


if __name__ == "__main__":
    try:
        build(Path(sys.argv[1]), targets.portable() if sys.argv[2:] else [targets.host()])
    except TorchknError as error:
        sys.exit(str(error))
