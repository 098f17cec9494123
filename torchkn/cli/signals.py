"""How a command stops on Ctrl-C, SIGTERM and SIGHUP, and on Windows' Ctrl-Break.

A signal raises `KeyboardInterrupt`, which unwinds the command and removes its temporary files.
That cannot happen during one long call into NumPy or the compiler, and some libraries swallow the
exception. So a watching thread ends the process if the command has not stopped in good time.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_STOPPING = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_CLEAR_LINE = b"\r\n" if sys.platform == "win32" else b"\r\x1b[K"
_GRACE_SECONDS = 0.5


def tidy_up() -> None:
    """Leave no temporary file behind. This imports nothing."""
    if remove := getattr(sys.modules.get("torchkn.runtime.scratch"), "remove_own", None):
        remove()


def _end_now(number: int) -> None:
    tidy_up()
    with suppress(OSError):  # after SIGHUP there is no terminal to write to
        os.write(2, _CLEAR_LINE * os.isatty(2) + b"torchkn: interrupted\n")
    os._exit(128 + number)


def _is_importing(frame: FrameType | None) -> bool:
    """An exception during an import can abort the process, or be printed and ignored."""
    while frame is not None and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None


def _watch(pipe: int, ended: threading.Event) -> None:
    with open(pipe, "rb", buffering=0) as numbers:
        while number := numbers.read(1):
            if number[0] in _STOPPING and not ended.wait(_GRACE_SECONDS):
                _end_now(number[0])


def _start_watching(stack: ExitStack) -> None:
    """Python writes each signal's number to a pipe at once, whatever the main thread is doing."""
    (reading, writing), ended = os.pipe(), threading.Event()
    if sys.platform != "win32":
        os.set_blocking(writing, False)
    stack.callback(os.close, writing)
    stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writing))
    stack.callback(ended.set)
    threading.Thread(target=_watch, args=(reading, ended), daemon=True).start()


@contextmanager
def interruptible(patient: bool) -> Iterator[None]:
    """After a signal, the work ends in `KeyboardInterrupt` with the signal's number.

    Args:
        patient: Wait however long the unwinding takes, as when it must stop a cluster.
    """
    received: list[int] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if not patient and _is_importing(frame):
            _end_now(number)
        raise KeyboardInterrupt(number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in _STOPPING:
                if (before := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    stack.callback(signal.signal, number, before)
                    signal.signal(number, interrupt)
            stack.callback(setattr, sys, "unraisablehook", report := sys.unraisablehook)
            sys.unraisablehook = lambda lost: None if received else report(lost)
            if not patient:
                _start_watching(stack)
        try:
            yield
        except Exception:  # a library may have turned the interrupt into an error of its own
            if not received:
                raise
        if received:
            raise KeyboardInterrupt(received[0])
