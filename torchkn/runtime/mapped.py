"""A model file's bytes: mapped from the disk, or read into memory."""

import mmap
import os
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, aligned_empty


def file_bytes(file: Any, mapped: bool = True) -> Array:
    """A map is copy-on-write: processes share it, and none can harm the file."""
    if not mapped:
        data = aligned_empty(os.fstat(file.fileno()).st_size, np.uint8)
        file.seek(0)
        if file.readinto(data.data) != len(data):
            raise TorchknError("the file changed while it was being read")
        return data
    if sys.platform == "win32":
        from torchkn.runtime.windows import renamable

        with suppress(OSError), renamable(file) as again:  # not while a writer has it open
            return _map(again)
    return _map(file)


def _map(file: Any) -> Array:
    try:
        view = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    except OSError:  # a file larger than memory can be mapped only for reading
        view = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with suppress(AttributeError, OSError):  # Linux only: fewer TLB misses on random probes
        view.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(view, np.uint8)
