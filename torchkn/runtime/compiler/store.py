"""The files of machine code. No fault in one can fail a job: the kernel is compiled again.

A file's name holds a digest of the kernel's source, of all that it calls, and of its signature.
So a file is never stale. Each target has a folder of its own.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from torchkn.errors import TorchknError
from torchkn.runtime.compiler.targets import Target, runnable
from torchkn.runtime.files import replacing

BUILT = Path(__file__).parents[2] / "_compiled"  # what the package's build made
_DIGEST_BYTES = 32


def cache_folder() -> Path:
    """Where code that is compiled later is kept."""
    if chosen := os.environ.get("TORCHKN_CACHE"):
        return Path(chosen)
    names = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA")
    home = next(filter(None, map(os.environ.get, names)), None)
    return Path(home or os.path.expanduser("~/.cache"), "torchkn")


def read(folder: Path, target: Target, name: str) -> bytes | None:
    with suppress(OSError), open(os.path.join(folder, target.folder, name), "rb") as file:
        digest, code = file.read(_DIGEST_BYTES), file.read()
        if hashlib.sha256(code).digest() == digest:
            return code
    return None


def find(name: str) -> bytes | None:
    """The best stored code that this processor can run."""
    found = (read(each, target, name) for target in runnable() for each in (BUILT, cache_folder()))
    return next(filter(None, found), None)


def write(folder: Path, target: Target, name: str, code: bytes) -> bool:
    with suppress(OSError, TorchknError):
        (own := folder / target.folder).mkdir(parents=True, exist_ok=True)
        with replacing(own / name) as file:
            file.write(hashlib.sha256(code).digest() + code)
        return True
    return False


def why_missing() -> str:
    """Why the build has no code for some kernel."""
    if any((BUILT / target.folder).is_dir() for target in runnable()):
        return "a kernel has changed since torchkn was installed, or was not compiled then"
    if BUILT.is_dir() and any(BUILT.iterdir()):
        return "torchkn was built for another kind of processor or system"
    return "torchkn was not compiled when it was installed"
