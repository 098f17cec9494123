"""The child process that compiles while NumPy does a job's work.

It has a low priority, and there is at most one for each cache folder. It may outlive a job that
ends normally by a few seconds, so that the next run finds the code. An interrupted job stops it.
"""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import ExitStack, suppress

from torchkn.runtime.compiler import cache
from torchkn.runtime.locks import try_holding

_NICENESS = 10
_GRACE_SECONDS = 0.2  # for the child to finish writing a file, before it is killed
_child: subprocess.Popen[str] | None = None
_sent: set[str] = set()
_lock = threading.RLock()  # a signal's handler may call `stop` in the middle of `request`
# In a frozen or embedding program, `sys.executable` would start that program again.
_usable = os.path.basename(sys.executable or "").lower().startswith("python")


def _start() -> subprocess.Popen[str] | None:
    """None if another process's child is at work in the cache."""
    if (folder := next(cache.writable_folders(), None)) is None:
        raise OSError("there is nowhere to keep compiled code")
    with ExitStack() as stack:
        held = []
        with suppress(OSError):  # the disk has no locks
            if (descriptor := try_holding(stack, folder)) is None:
                return None
            held = [descriptor]
        if sys.platform == "win32":  # a lock cannot be handed on, so the child takes its own
            held = []
            stack.close()
        settings = {
            "TORCHKN_CACHE": str(folder.absolute()),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
        }
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", "torchkn.runtime.compiler.child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=os.path.abspath(os.sep),
            env=os.environ | settings,
            pass_fds=held,  # the child keeps the lock
            creationflags=getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
            encoding="utf-8",
        )
    with suppress(AttributeError, OSError):
        os.setpriority(os.PRIO_PROCESS, child.pid, _NICENESS)
    threading.Thread(target=child.wait, daemon=True).start()  # so that it leaves no zombie
    return child


def _close() -> None:
    global _child
    if _child is not None and _child.stdin is not None:
        with suppress(OSError):
            _child.stdin.close()
    _child = None
    _sent.clear()


def request(names: Iterable[str]) -> None:
    """Have these functions compiled, if that is possible. Each is named as `child.py` reads it."""
    global _child, _usable
    with _lock:
        if _child is not None and _child.returncode is not None:
            _usable = _child.returncode == 0
            _close()
        if not _usable or not (new := [name for name in names if name not in _sent]):
            return
        try:
            _child = _child or _start()
        except OSError:
            _usable = False
        if _child is not None and _child.stdin is not None:
            _sent.update(new)
            with suppress(OSError):  # it has just ended, and the next request will start another
                print(*new, sep="\n", file=_child.stdin, flush=True)


def stop() -> None:
    """End the child, and start no other."""
    global _usable
    with _lock:
        _usable = False
        if _child is not None:
            _child.terminate()
            with suppress(subprocess.TimeoutExpired):
                _child.wait(_GRACE_SECONDS)
            _child.kill()
            _child.wait()


@atexit.register
def _at_exit() -> None:
    if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        stop()
    _close()


def _forget() -> None:
    global _lock
    _lock = threading.RLock()
    _close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
