"""The command `warm`."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

from torchkn.cli import flags
from torchkn.cli.output import say
from torchkn.errors import TorchknError

SUMMARY = "compile everything now, so that no later command has to"
EXAMPLE = "torchkn warm"


def add_flags(add: flags.Add) -> None:
    """It has only the flags that every command has."""


@contextmanager
def _silence() -> Iterator[None]:
    with open(os.devnull, "w") as null, redirect_stdout(null), redirect_stderr(null):
        yield


def run(arguments: Namespace) -> None:
    from torchkn.cli.warm.exercises import EXERCISES, Examples
    from torchkn.runtime.compiler import cache
    from torchkn.runtime.compiler.jit import always_compiling, uncacheable, unsaved
    from torchkn.runtime.progress import progress
    from torchkn.runtime.scratch import scratch_folder

    os.environ.pop("TORCHKN_COMPILE", None)
    with scratch_folder(Path(tempfile.gettempdir())) as folder, always_compiling():
        examples = Examples(folder)
        with progress("compiling", len(EXERCISES), "step") as advance:
            for exercise in EXERCISES:
                with _silence():
                    exercise(examples)
                if uncacheable:
                    raise TorchknError(
                        "this release of numba works, but its code cannot be kept; install an "
                        "older one, or a newer torchkn"
                    )
                if unsaved:
                    raise TorchknError(
                        f"{cache.folders()[-1]}: compiled code cannot be written here; set "
                        "TORCHKN_CACHE to a writable folder with room"
                    )
                advance(1)
    say(f"the compiled code is in {' and '.join(map(str, cache.used_folders()))}")
