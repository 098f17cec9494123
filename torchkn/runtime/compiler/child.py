"""The program that `background.py` starts. Each line of its input names a function to compile."""

import os
import queue
import signal
import sys
import threading
from contextlib import suppress
from importlib import import_module

from torchkn.runtime.compiler import cache
from torchkn.runtime.compiler.jit import FUNCTIONS

_IDLE_SECONDS = 1.0  # it then ends, and gives its memory back


def _read(lines: queue.SimpleQueue[str]) -> None:
    for line in sys.stdin:
        lines.put(line.strip())
    lines.put("")


def main() -> int:
    for each in (signal.SIGINT, signal.SIGTERM):  # so that a half-written file is removed
        signal.signal(each, lambda *_: sys.exit(1))
    lines = queue.SimpleQueue[str]()
    threading.Thread(target=_read, args=[lines], daemon=True).start()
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


if __name__ == "__main__":
    status = 1
    try:
        status = main()
    finally:
        os._exit(status)  # tidying numba's objects would take a quarter of a second
