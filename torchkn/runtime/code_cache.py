"""The files of compiled code. No fault in one can fail a command: it is compiled again.

A file's name holds a digest of the function and of all that it calls, and another of the
processor and the versions. So a file is never stale, and many machines can share one folder.
"""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path

from torchkn.errors import TorchknError
from torchkn.runtime.files import replacing

_DIGEST_BYTES = 32


def folders() -> list[Path]:
    """Where compiled code is looked for. It is written to the first that is writable."""
    if chosen := os.environ.get("TORCHKN_CACHE"):
        return [Path(chosen)]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "torchkn")]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    own = Path(home or os.path.expanduser("~/.cache"), "torchkn")
    return [Path(__file__).parents[1] / "__pycache__" / "compiled", own]


@cache
def _listed(folder: Path) -> frozenset[str]:
    try:
        return frozenset(name.rpartition("-")[0] for name in os.listdir(folder))
    except OSError:
        return frozenset()


def used_folders() -> list[Path]:
    _listed.cache_clear()
    return [folder for folder in folders() if _listed(folder)]


class Entry:
    """One function's files: one for each set of argument types, processor and versions."""

    def __init__(self, name: str, digest: bytes) -> None:
        self._stem = f"{name}-{digest.hex()[:20]}-{sys.implementation.cache_tag}"

    @cached_property
    def exists(self) -> bool:
        """Whether it is likely to load without compiling."""
        return any(self._stem in _listed(folder) for folder in folders())

    def _paths(self, variant: str) -> list[Path]:
        name = f"{self._stem}-{hashlib.sha256(variant.encode()).hexdigest()[:20]}"
        return [folder / name for folder in folders()]

    def read(self, variant: str) -> bytes | None:
        for path in self._paths(variant):
            with suppress(OSError):
                data = path.read_bytes()
                if hashlib.sha256(data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
                    return data[_DIGEST_BYTES:]
        return None

    def write(self, variant: str, data: bytes) -> bool:
        for path in self._paths(variant):
            with suppress(OSError, TorchknError):
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as file:
                    file.write(hashlib.sha256(data).digest() + data)
                return True
        return False
