"""Temporary files and folders that a later run removes if their own run was killed.

A run holds a lock on each for as long as it lives, and the system drops the lock when the run
dies. Some network disks keep locks apart for each machine, so the name also tells the machine.
"""

import os
import platform
import re
import shutil
import stat
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

if sys.platform != "win32":
    import fcntl

_NAME = re.compile(r"(?s)(.*)torchkn-([0-9a-f]{8})-[0-9a-f]{8}\.partial")
_FOREIGN_SECONDS = 7 * 24 * 3600  # how long another machine's file must have been left alone
_CROWD = 1000  # a folder with more entries than this is searched only once
_crowded: set[Path] = set()
_own: set[Path] = set()  # what this process has now


def _machine() -> str:
    return f"{zlib.crc32(os.fsencode(platform.node())):08x}"


def _lock(descriptor: int, wait: bool) -> None:
    if sys.platform == "win32":
        raise OSError("there are no locks here")
    fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _remove_if_dead(path: Path, least_age: float) -> None:
    with suppress(OSError):  # it is in use, or another user's, or the disk has no locks
        found = path.lstat()
        folder = stat.S_ISDIR(found.st_mode)
        if not (folder or stat.S_ISREG(found.st_mode)):
            return
        if least_age and time.time() - found.st_mtime < least_age:
            return
        descriptor = os.open(path, os.O_RDONLY if folder else os.O_RDWR)
        try:
            _lock(descriptor, wait=False)
            _remove(path)
        finally:
            os.close(descriptor)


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
    for name in names:
        match = name.endswith(".partial") and _NAME.fullmatch(name)
        if match and prefix in (None, match[1]):
            trusted = prefix is not None or match[2] == _machine()
            _remove_if_dead(folder / name, 0 if trusted else _FOREIGN_SECONDS)


def remove_own() -> None:
    """For a process that is about to end without unwinding."""
    for path in list(_own) * 2:  # a thread may add a file while its folder is being removed
        with suppress(OSError):
            _remove(path)


def _new_name(stack: ExitStack, folder: Path, prefix: str) -> Path:
    """A name whose file or folder is removed when the stack closes."""
    _own.add(path := folder / f"{prefix}torchkn-{_machine()}-{os.urandom(4).hex()}.partial")
    stack.callback(_own.discard, path)
    stack.callback(_remove, path)
    return path


def _hold(stack: ExitStack, descriptor: int) -> None:
    """Keep a lock until the stack closes. Where locks fail, so do other runs' tests of them."""
    stack.callback(os.close, descriptor)
    with suppress(OSError):
        _lock(descriptor, wait=True)


def try_locking(stack: ExitStack, folder: Path) -> list[int] | None:
    """The descriptors that hold a folder until the stack closes; None if another run has it."""
    try:
        stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
        _lock(descriptor, wait=False)
    except BlockingIOError:
        return None
    except OSError:  # there are no locks here
        return []
    return [descriptor]


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other run holds this file, and hold it. The file is made if need be."""
    with ExitStack() as stack:
        _hold(stack, os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        yield


@contextmanager
def scratch_file(folder: Path, prefix: str) -> Iterator[tuple[Path, IO[bytes]]]:
    """A new file, open for writing. It is removed at the end unless it was renamed."""
    remove_dead(folder)
    while True:
        with ExitStack() as stack:
            path = _new_name(stack, folder, prefix)
            file = stack.enter_context(open(path, "xb"))
            if sys.platform != "win32":
                _hold(stack, os.dup(file.fileno()))
            if path.exists():  # or another run took it for dead just before it was locked
                yield path, file
                return


@contextmanager
def scratch_folder(folder: Path, prefix: str = "", mode: int = 0o700) -> Iterator[Path]:
    """A new folder, which is removed at the end unless it was renamed."""
    remove_dead(folder)
    while True:
        with ExitStack() as stack:
            path = _new_name(stack, folder, prefix)
            path.mkdir(mode)
            with suppress(OSError):
                _hold(stack, os.open(path, os.O_RDONLY))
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
