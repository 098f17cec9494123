"""The command `warm`."""

from argparse import Namespace

from torchkn.cli import flags
from torchkn.cli.output import say

SUMMARY = "compile any kernel that the install lacks for this processor"
EXAMPLE = "torchkn warm"


def add_flags(add: flags.Add) -> None:
    """It has only the flags that every command has."""


def run(arguments: Namespace) -> None:
    from torchkn.runtime.compiler import package, store, targets
    from torchkn.runtime.progress import progress

    if not (missing := [name for name in package.every_kernel() if store.find(name) is None]):
        say("every kernel is compiled already")
        return
    with progress("compiling", len(missing), " kernels") as advance:
        package.compile_kernels(missing, [targets.host()], store.cache_folder(), advance)
    say(f"the compiled code is in {store.cache_folder()}")
