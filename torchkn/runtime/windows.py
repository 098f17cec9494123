"""Replacing a file that is in use, which other systems allow and Windows does not.

Windows cannot replace or delete a mapped file. It can rename one, if all who have it open have
agreed to that. So torchkn maps files with that consent, and moves the old file out of the way.
"""

import ctypes
import errno
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

assert sys.platform == "win32"

import msvcrt  # noqa: E402
from ctypes.wintypes import DWORD, HANDLE  # noqa: E402

_GENERIC_READ, _SHARE_READ, _SHARE_DELETE = 0x80000000, 1, 4
_TRIES, _PAUSE_SECONDS = 20, 0.1  # a virus scanner may hold a new file for a moment
_reopen = ctypes.WinDLL("kernel32", use_last_error=True).ReOpenFile
_reopen.argtypes, _reopen.restype = (HANDLE, DWORD, DWORD, DWORD), ctypes.c_ssize_t


def renamable(file: Any) -> IO[bytes]:
    """An open file, opened again so that others may rename it, though not write into it."""
    own = msvcrt.get_osfhandle(file.fileno())
    if (handle := _reopen(own, _GENERIC_READ, _SHARE_READ | _SHARE_DELETE, 0)) == -1:
        raise ctypes.WinError(ctypes.get_last_error())
    return open(msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT), "rb")


def _swap(new: Path, target: Path, aside: Path) -> None:
    try:
        os.rename(target, aside)
        os.rename(new, target)
    finally:
        if aside.exists() and not target.exists():
            os.rename(aside, target)
    with suppress(OSError):  # it is still mapped
        aside.unlink()


def replace(new: Path, target: Path, aside: Path) -> None:
    """`os.replace`. An old file that is still mapped takes the name `aside`."""
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "the file is read-only")
    for _ in range(_TRIES):
        with suppress(PermissionError):
            return os.replace(new, target)
        with suppress(PermissionError, FileNotFoundError):
            return _swap(new, target, aside)
        time.sleep(_PAUSE_SECONDS)
    raise PermissionError(errno.EACCES, "another program has this file open; close it there")
