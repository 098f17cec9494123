"""The program that `background.py` starts. Each line of its input names a function to compile."""

import os
import queue
import signal
import sys
import threading
from contextlib import ExitStack, suppress
from importlib import import_module

from torchkn.runtime.compiler import cache
from torchkn.runtime.compiler.jit import FUNCTIONS
from torchkn.runtime.locks import try_holding

_IDLE_SECONDS = 1.0  # it then ends, and gives its memory back


def _read(pipe: int, lines: queue.SimpleQueue[str]) -> None:
    with open(pipe, encoding="utf-8") as names:
        for line in names:
            lines.put(line.strip())
    lines.put("")


def _compile() -> int:
    # On Windows, a library that looks at standard input as it loads waits for any read to end.
    pipe, lines = os.dup(0), queue.SimpleQueue[str]()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_read, args=[pipe, lines], daemon=True).start()
    with suppress(queue.Empty):
        while name := lines.get(timeout=_IDLE_SECONDS):
            import_module(name.partition(":")[0])
            function = next(each for each in FUNCTIONS if each.name == name)
            codes = function.build_declared()
            if not cache.folders()[0].is_dir():  # its owner has removed it in the meantime
                return 1
            if not all(function.entry.write(*each) for each in codes.items()):
                return 1
    return 0


def main() -> int:
    for each in (signal.SIGINT, signal.SIGTERM):  # so that a half-written file is removed
        signal.signal(each, lambda *_: sys.exit(1))
    with ExitStack() as stack:
        with suppress(OSError):  # the disk has no locks
            if sys.platform == "win32" and try_holding(stack, cache.folders()[0]) is None:
                return 0
        return _compile()


if __name__ == "__main__":
    status = 1
    try:
        status = main()
    finally:
        os._exit(status)  # tidying numba's objects would take a quarter of a second
