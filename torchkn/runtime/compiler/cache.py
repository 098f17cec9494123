"""The files of compiled code. No fault in one can fail a command: it is compiled again.

A file's name holds digests of the function with all that it calls, of the processor, and of the
signature. So a file is never stale, and many machines can share one folder.
"""

import hashlib
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from torchkn.errors import TorchknError
from torchkn.runtime.files import replacing

_DIGEST_BYTES = 32
_RELIST_SECONDS = 0.1  # how soon a process notices the files that another one has written
_listings: dict[Path, tuple[float, list[str]]] = {}


def folders() -> list[Path]:
    """Where compiled code is looked for. It is written to the first that is writable."""
    if chosen := os.environ.get("TORCHKN_CACHE"):
        return [Path(chosen)]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "torchkn")]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    own = Path(home or os.path.expanduser("~/.cache"), "torchkn")
    return [Path(__file__).parents[2] / "__pycache__" / "compiled", own]


def writable_folders() -> Iterator[Path]:
    """Each is made when its turn comes."""
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if folder.is_dir() and os.access(folder, os.W_OK):
            yield folder


def _names(folder: Path) -> list[str]:
    listed, names = _listings.get(folder, (-_RELIST_SECONDS, []))
    if (now := time.monotonic()) >= listed + _RELIST_SECONDS:
        with suppress(OSError):
            names = os.listdir(folder)
        _listings[folder] = now, names
    return names


def used_folders() -> list[Path]:
    _listings.clear()
    return [folder for folder in folders() if _names(folder)]


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Entry:
    """One function's files: one for each processor and signature."""

    def __init__(self, name: str, digest: bytes) -> None:
        self.stem = f"{name}-{digest.hex()[:20]}-{sys.implementation.cache_tag}"

    def _prefix(self) -> str:
        return f"{self.stem}-{_short(import_module('torchkn.runtime.compiler.loader').machine())}-"

    def exists(self) -> bool:
        """Whether this processor has any. Naming it imports LLVM, so that comes last."""
        names = [name for each in folders() for name in _names(each) if name.startswith(self.stem)]
        return any(name.startswith(self._prefix()) for name in names)

    def read(self, signature: str) -> bytes | None:
        for folder in folders():
            with suppress(OSError):
                data = (folder / (self._prefix() + _short(signature))).read_bytes()
                if hashlib.sha256(data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
                    return data[_DIGEST_BYTES:]
        return None

    def write(self, signature: str, code: bytes) -> bool:
        for folder in writable_folders():
            with suppress(OSError, TorchknError):
                with replacing(folder / (self._prefix() + _short(signature))) as file:
                    file.write(hashlib.sha256(code).digest() + code)
                return True
        return False
