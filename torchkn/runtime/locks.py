"""Locks on files and folders. The system drops a lock when its process dies.

Windows cannot lock a folder, and can neither rename a locked file nor let others read it. So there
the lock is on an empty file beside the one that it stands for.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

SUFFIX = ".lock"  # of that empty file

if sys.platform == "win32":

    def _release(descriptor: int, name: str) -> None:
        os.close(descriptor)
        with suppress(OSError):  # Windows refuses while another run has it open
            os.unlink(name)

    def _open(stack: ExitStack, path: Path, file: IO[bytes] | None) -> int:
        descriptor = os.open(name := f"{path}{SUFFIX}", os.O_RDWR | os.O_CREAT)
        stack.callback(_release, descriptor, name)
        return descriptor

    def _lock(descriptor: int, wait: bool) -> bool:
        from filelock import lock_descriptor

        return lock_descriptor(descriptor, blocking=wait)

    def _hold_name(stack: ExitStack, path: Path) -> bool:
        hold(stack, path)
        return True

else:
    import fcntl

    def _open(stack: ExitStack, path: Path, file: IO[bytes] | None) -> int:
        mode = os.O_RDONLY if path.is_dir() else os.O_RDWR
        descriptor = os.open(path, mode) if file is None else os.dup(file.fileno())
        stack.callback(os.close, descriptor)
        return descriptor

    def _lock(descriptor: int, wait: bool) -> bool:
        """filelock makes this same call, but importing it would slow every small command."""
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            return True
        return False

    def _hold_name(stack: ExitStack, path: Path) -> bool:
        """False if the last holder removed the file while this run waited for it."""
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except PermissionError:  # it is another user's
            descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        stack.callback(os.close, descriptor)
        with suppress(OSError):  # the disk has no locks
            _lock(descriptor, wait=True)
        with suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(descriptor), path.stat())
        return False


def try_holding(stack: ExitStack, path: Path) -> int | None:
    """The descriptor that holds a file or folder until the stack closes, or None if it is taken.

    Raises:
        OSError: The disk has no locks.
    """
    return descriptor if _lock(descriptor := _open(stack, path, None), wait=False) else None


def hold(stack: ExitStack, path: Path, file: IO[bytes] | None = None) -> None:
    """Wait for a file or folder, and hold it until the stack closes, if the disk has locks.

    Give `file` if it is open already. Some network disks let only the lock's holder write to it.
    """
    with suppress(OSError):
        _lock(_open(stack, path, file), wait=True)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other run holds this file, and hold it. The file is made if need be."""
    with ExitStack() as stack:
        hold(stack, path, stack.enter_context(open(path, "ab")))
        yield


@contextmanager
def locked_name(path: Path) -> Iterator[None]:
    """`locked`, for a file that its holder removes before it lets go."""
    while True:
        with ExitStack() as stack:
            if _hold_name(stack, path):
                yield
                return
