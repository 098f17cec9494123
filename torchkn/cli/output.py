"""What commands print: results on standard output, remarks on standard error."""

import errno
import io
import json
import os
import sys
from contextlib import suppress
from typing import Any

from torchkn.runtime.progress import show_progress
from torchkn.text.records import finite

STANDARD_OUTPUT = "standard output"


class _Named(io.FileIO):
    """Its errors, such as a full disk, say which file they are about."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            closed = sys.platform == "win32" and error.errno == errno.EINVAL  # as a pipe reports it
            number = errno.EPIPE if closed else error.errno
            raise OSError(number, error.strerror, STANDARD_OUTPUT) from None


def prepare_standard_output() -> None:
    """Write UTF-8 and line feeds on any system, and name a redirected output in its errors."""
    out: Any = sys.stdout
    own = out is not None and out is sys.__stdout__
    if own and not out.isatty():
        out.flush()
        buffered = io.BufferedWriter(_Named(out.fileno(), "w", closefd=False))
        sys.stdout = out = io.TextIOWrapper(
            buffered, newline="\n", line_buffering=out.write_through
        )
    with suppress(AttributeError):
        out.reconfigure(encoding="utf-8", errors="surrogateescape")


def abandon_standard_output() -> None:
    """Drop what could not be written, or Python would try again as it exits, and complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def visible(text: object) -> str:
    """With the control characters of users' text spelled out, so that it stays on one line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(message: object) -> None:
    show_progress("")
    print(f"torchkn: {visible(message)}", file=sys.stderr)


def print_json(value: Any) -> None:
    show_progress("")
    print(json.dumps(finite(value), ensure_ascii=False))
