"""The entry point: one place turns every failure into a line and an exit status."""

import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from torchkn.cli.flags import build_parser
from torchkn.cli.output import say
from torchkn.errors import TorchknError, TorchknWarning
from torchkn.runtime.progress import show_progress
from torchkn.runtime.threads import set_thread_count


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _interrupt(number: int, _: Any) -> None:
    raise KeyboardInterrupt(number)


def _run(arguments: Any) -> None:
    module, name = arguments.run.split(":")
    gc.disable()  # importing makes many objects, none of them garbage
    try:
        command = getattr(import_module(f"torchkn.cli.{module}"), name)
    finally:
        gc.freeze()
        gc.enable()
    command(arguments)


def guarded(work: Callable[[], None], arguments: Any) -> int:
    """Run a command, and return its exit status."""
    if arguments.threads is not None:
        set_thread_count(arguments.threads)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _interrupt)  # so that temporary files are removed
    with suppress(AttributeError):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")  # type: ignore[union-attr]
    logger = logging.getLogger("torchkn")
    logger.handlers, logger.propagate = [_Notices()], False
    logger.setLevel(logging.INFO)
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", TorchknWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            work()
            sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt as stop:
        say("interrupted")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    except TorchknError as error:
        say(error)
    except OSError as error:
        say(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and type(error).__name__ != "OutOfMemoryError":
            raise
        say(
            "out of memory"
            + "; give --memory a limit that this machine has" * (arguments.command == "train")
        )
    else:
        show_progress("")
        return 0
    return 1


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    return guarded(lambda: _run(arguments), arguments)
