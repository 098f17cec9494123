"""Progress bars. They appear only on a terminal or in a notebook."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 0.5  # seconds before a bar appears
_allowed = True
_bars: list[Any] = []  # those that are open, outermost first
_status: list[Any] = []  # the line of `show_progress`, if there is one
_lock = threading.RLock()


def allow_progress(allowed: bool) -> None:
    global _allowed
    _allowed = allowed


def is_watched() -> bool:
    """Whether someone would see a bar, and wants one."""
    if not _allowed or os.environ.get("TORCHKN_PROGRESS", "1") == "0":
        return False
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _bar(**settings: Any) -> Any:
    from tqdm.auto import tqdm

    return tqdm(leave=False, dynamic_ncols=True, **settings)


@contextmanager
def progress(what: str, total: float | None, unit: str = "B") -> Iterator[Callable[[float], Any]]:
    """A bar with a rate and the time left. Yields a function that takes each amount of work done.

    Work inside another bar's work gets no bar of its own.
    """
    if not is_watched() or _bars:
        yield lambda _: None
        return
    show_progress("")
    scaled = total is None or total >= 10_000
    _bars.append(bar := _bar(desc=what, total=total, unit=unit, unit_scale=scaled, delay=_DELAY))

    def advance(amount: float) -> None:
        with _lock:
            bar.update(amount)

    try:
        yield advance
    finally:
        _bars.remove(bar)
        bar.close()


def show_progress(message: str) -> None:
    """Name the step that is running. An empty message clears the line, so that text can follow."""
    with _lock:
        for bar in _bars:
            bar.set_postfix_str(message, refresh=False) if message else bar.clear()
        if _status and not message:
            _status.pop().close()
        elif _status:
            _status[0].set_description_str(message)
        elif message and not _bars and is_watched():
            _status.append(_bar(desc=message, bar_format="{desc}"))


def notice(message: str) -> None:
    """Something worth knowing before a long step. Commands print it; programs can log it."""
    logging.getLogger("torchkn").info(message)


@contextmanager
def progress_line() -> Iterator[None]:
    """Clear the line when the work ends, however it ends."""
    try:
        yield
    finally:
        show_progress("")
