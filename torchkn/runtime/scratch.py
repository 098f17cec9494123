"""Temporary files and folders that a later run removes if their own run was killed.

A run holds a lock on each for as long as it lives, and the system drops the lock when the run
dies. Some network disks keep locks apart for each machine, so the name also tells the machine.
"""

import os
import re
import shutil
import stat
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from torchkn.runtime import locks

_NAME = re.compile(r"(?s)(.*)torchkn-([0-9a-f]{8})-[0-9a-f]{8}\.partial")
_FOREIGN_SECONDS = 7 * 24 * 3600  # how long another machine's file must have been left alone
_CROWD = 1000  # a folder with more entries than this is searched only once
_crowded: set[Path] = set()
_own: set[Path] = set()  # what this process has now
_turns: dict[Path, int] = {}  # the thread that holds each


def _machine() -> str:
    name = os.environ.get("COMPUTERNAME", "") if sys.platform == "win32" else os.uname().nodename
    return f"{zlib.crc32(os.fsencode(name)):08x}"


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _remove_if_dead(path: Path, least_age: float) -> None:
    with suppress(OSError), ExitStack() as stack:  # it is another user's, or the disk has no locks
        with suppress(FileNotFoundError):  # on Windows, its lock's file may be all that is left
            found = path.lstat()
            if not (stat.S_ISDIR(found.st_mode) or stat.S_ISREG(found.st_mode)):
                return
            if least_age and time.time() - found.st_mtime < least_age:
                return
        if locks.try_holding(stack, path) is not None:
            _remove(path)


def remove_dead(folder: Path, prefix: str | None = None) -> None:
    """Remove what dead runs left in a folder. `prefix` selects some, from any machine."""
    if prefix is None and folder in _crowded:
        return
    try:
        names = os.listdir(folder)
    except OSError:
        return
    if len(names) > _CROWD:
        _crowded.add(folder)
    for name in (each.removesuffix(locks.SUFFIX) for each in names):
        match = name.endswith(".partial") and _NAME.fullmatch(name)
        if match and prefix in (None, match[1]):
            trusted = prefix is not None or match[2] == _machine()
            _remove_if_dead(folder / name, 0 if trusted else _FOREIGN_SECONDS)


def remove_own() -> None:
    """For a process that is about to end without unwinding."""
    own = list(_own)  # a thread may add a file while its folder is being removed
    for path in [*own, *filter(os.path.isdir, own)]:
        with suppress(OSError):
            _remove(path)


def _name(folder: Path, prefix: str) -> Path:
    return folder / f"{prefix}torchkn-{_machine()}-{os.urandom(4).hex()}.partial"


def _owned(stack: ExitStack, path: Path) -> Path:
    """The same name, whose file or folder is removed when the stack closes."""
    _own.add(path)
    stack.callback(_own.discard, path)
    stack.callback(_remove, path)
    return path


@contextmanager
def taking_turns(folder: Path, prefix: str) -> Iterator[None]:
    """Wait until no other run or thread is inside this with the same arguments."""
    path = folder / f"{prefix}torchkn-00000000-00000000.partial"  # the same on every machine
    with ExitStack() as stack:
        if _turns.get(path) != threading.get_ident():
            stack.enter_context(locks.locked_name(path))
            _turns[path] = threading.get_ident()
            stack.callback(_turns.pop, path, None)
            _owned(stack, path)
        yield


def put_in_place(partial: Path, target: Path) -> None:
    """Give a closed scratch file its lasting name, even if a model is loaded from that name."""
    if sys.platform == "win32":
        from torchkn.runtime import windows

        windows.replace(partial, target, aside=_name(target.parent, ".replaced."))
    else:
        os.replace(partial, target)


@contextmanager
def scratch_file(folder: Path, prefix: str) -> Iterator[tuple[Path, IO[bytes]]]:
    """A new file, open for writing. It is removed at the end unless it was renamed."""
    remove_dead(folder)
    while True:
        with ExitStack() as stack:
            path = _owned(stack, _name(folder, prefix))
            file = stack.enter_context(open(path, "xb"))
            locks.hold(stack, path, file)
            if path.exists():  # or another run took it for dead just before it was locked
                yield path, file
                return


@contextmanager
def scratch_folder(folder: Path, prefix: str = "", mode: int = 0o700) -> Iterator[Path]:
    """A new folder, which is removed at the end unless it was renamed."""
    remove_dead(folder)
    while True:
        with ExitStack() as stack:
            path = _owned(stack, _name(folder, prefix))
            path.mkdir(mode)
            locks.hold(stack, path)
            if path.exists():
                yield path
                return


@contextmanager
def spill_folder(parent: str | os.PathLike[str] | None) -> Iterator[str | os.PathLike[str] | None]:
    """A scratch folder in `parent`, or in the system's temporary folder.

    If none can be made this gives `parent`, since work that fits in memory needs no folder.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            parent = stack.enter_context(scratch_folder(Path(parent or tempfile.gettempdir())))
        yield parent
