"""Writing files so that a failure never leaves half of one."""

import bz2
import errno
import io
import lzma
import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any

from torchkn.errors import TorchknError
from torchkn.runtime.scratch import (
    put_in_place,
    remove_dead,
    scratch_file,
    scratch_folder,
    taking_turns,
)

PathLike = str | os.PathLike[str]
COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".gzip", ".zstd")
_GZIP_LEVEL = 3  # as small as zlib's level 4 on text, and three times as fast
_BATCH_LINES = 1024
_LINKS = 40  # as many as Linux follows
_ACL = "system.posix_acl_access"


def gzip() -> Any:
    """Imported on first use, like every library that the package's build lacks."""
    from zlib_ng import gzip_ng

    return gzip_ng


def crc32(data: Any, start: int = 0) -> int:
    return int(gzip().zlib_ng.crc32(data, start))


def zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def gzipped(data: bytes) -> bytes:
    return gzip().compress(data, _GZIP_LEVEL, mtime=0)


def files_below(folder: Path) -> list[Path]:
    """In order, and without those that are hidden."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return [p for p in files if not any(part[0] == "." for part in p.relative_to(folder).parts)]


def plain_suffix(path: PathLike) -> str:
    """The suffix that names the format: `.arpa` for `model.ARPA.gz`."""
    name = Path(Path(path).name.lower())
    return Path(name.stem).suffix if name.suffix in COMPRESSED else name.suffix


def _descriptor(path: PathLike) -> int | None:
    """N, for a name that leads to this process's open file N, as /dev/stdout leads to 1."""
    name = os.fspath(path)
    for _ in range(_LINKS):
        folder = os.path.realpath(os.path.dirname(name))
        own = re.fullmatch(rf"/(dev|proc/{os.getpid()}(/task/\d+)?)/fd", folder)
        if own and re.fullmatch("[0-9]{1,9}", number := os.path.basename(name)):
            return int(number)
        if not os.path.islink(name):
            break
        name = os.path.join(folder, os.readlink(name))
    return None


def output_name(path: PathLike) -> str:
    return "standard output" if path == "-" else str(path)


def is_standard_output(path: PathLike) -> bool:
    return path == "-" or _descriptor(path) == 1


def is_stream(path: PathLike) -> bool:
    """Whether writing there adds to a pipe, a device or an open file, and replaces nothing."""
    special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    return path == "-" or special or _descriptor(path) is not None


def check_named(path: object, what: str) -> None:
    """`Path("")` would be the current folder."""
    if isinstance(path, str) and not path:
        raise TorchknError(f"{what} is an empty string, which names nothing")


def check_writable(path: PathLike) -> None:
    """Refuse a destination before the work, not after it."""
    check_named(path, "the file to write")
    if (descriptor := _descriptor(path)) is not None:
        try:
            os.write(descriptor, b"")
        except OSError as error:
            cause = "this is not open for writing" if error.errno == errno.EBADF else error.strerror
            raise TorchknError(f"{path}: {cause}") from None
        return
    target = Path(path)
    if target.is_dir():
        raise TorchknError(f"{path}: is a folder; give a file name")
    if not target.parent.is_dir():
        raise TorchknError(f"{path}: the folder {target.parent} does not exist")
    folder = Path(os.path.realpath(path)).parent if target.is_symlink() else target.parent
    if not is_stream(path) and not os.access(folder, os.W_OK):
        raise TorchknError(f"{path}: the folder {folder} is not writable")


def check_not_input(out: PathLike, inputs: Iterable[PathLike]) -> None:
    """`-` is standard output or standard input, which a shell's `>>` or `<` may lead to a file."""
    try:
        target = os.stat(1 if out == "-" else out)
    except OSError:
        return
    for path in inputs if stat.S_ISREG(target.st_mode) else ():
        try:
            same = os.path.samestat(target, os.stat(0 if path == "-" else path))
        except (OSError, ValueError):  # whoever reads it will say what is wrong
            continue
        if same:
            name = out if out != "-" else "standard input" if path == "-" else path
            raise TorchknError(
                f"{name}: this is also an input, which would be lost; give another name"
            )


def _prefix(target: Path) -> str:
    """What the temporary names of a file start with."""
    return f".{os.fsencode(target.name)[:200].decode('utf-8', 'ignore')}."


def remove_partial(target: Path) -> None:
    """Remove what dead processes, on any machine, left half written for this name."""
    remove_dead(target.parent, _prefix(target))


def sole_writer(path: PathLike) -> AbstractContextManager[None]:
    """Inside this, other writers wait to replace the file, so it can be read and then replaced."""
    target = Path(os.path.realpath(path))
    return nullcontext() if is_stream(path) else taking_turns(target.parent, _prefix(target))


def _copy_access(old: Path, new: Path, more: int = 0) -> None:
    """Copy any old file's owner, group and permissions, as far as the user and the disk allow."""
    if sys.platform != "win32":
        with suppress(OSError):
            mode = stat.S_IMODE((found := old.stat()).st_mode)
            for owner, group in ((-1, found.st_gid), (found.st_uid, -1)):
                with suppress(OSError):
                    os.chown(new, owner, group)
            if new.stat().st_gid != found.st_gid:  # the new group gets only what everyone had
                mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
            if sys.platform == "linux":
                with suppress(OSError):
                    os.setxattr(new, _ACL, os.getxattr(old, _ACL))
            new.chmod(mode | more)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` only once it is complete. `-` is standard output."""
    if path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    check_writable(path)
    if is_stream(path):
        descriptor = _descriptor(path)  # opening its name again would empty a `>> log`
        for printed in filter(None, (sys.stdout, sys.stderr)):
            printed.flush()
        try:
            with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
                yield stream
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and not error.filename:
                error.filename = os.fspath(path)
            raise
        return
    target = Path(os.path.realpath(path))
    try:
        with scratch_file(target.parent, _prefix(target)) as (partial, file):
            _copy_access(target, partial, stat.S_IRUSR | stat.S_IWUSR)  # to be locked if it is left
            yield file
            file.flush()
            os.fsync(file.fileno())
            file.close()
            with sole_writer(target):
                _copy_access(target, partial)
                put_in_place(partial, target)
    except OSError as error:
        own = error.filename is None or Path(str(error.filename)).name.startswith(_prefix(target))
        if own and not isinstance(error, BrokenPipeError):
            raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
        raise


@contextmanager
def writing(path: PathLike) -> Iterator[IO[bytes]]:
    """`replacing`, compressed as the suffix says."""
    suffix = Path(path).suffix.lower()
    with replacing(path) as file:
        if suffix not in COMPRESSED:
            yield file
            return
        packed: Any
        if suffix.startswith(".gz"):
            packed = gzip().GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)
        else:
            packer = zstd() if suffix.startswith(".zst") else bz2 if suffix == ".bz2" else lzma
            packed = packer.open(file, "wb")
        with packed:
            yield packed


def _batches(lines: Iterable[str]) -> Iterator[bytes]:
    """A batch at a time, so that a long list is never held a second time as text."""
    rest = iter(lines)
    while batch := list(islice(rest, _BATCH_LINES)):
        yield "\n".join([*batch, ""]).encode("utf-8", "backslashreplace")


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    with writing(path) as file:
        file.writelines(_batches(lines))


def file_contents(lines: Iterable[str]) -> bytes:
    contents = io.BytesIO()
    contents.writelines(_batches(lines))
    return contents.getvalue()


@contextmanager
def new_folder(path: PathLike) -> Iterator[Path]:
    """A folder to fill, which takes the name `path` only once it is complete."""
    check_named(path, "the folder to write")
    target = Path(os.path.abspath(path))
    if path == "-" or (target.exists() and (not target.is_dir() or any(target.iterdir()))):
        raise TorchknError(f"{path}: this format is a folder; give --out the name of a new one")
    target.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(target.parent, _prefix(target), 0o777) as partial:
        yield partial
        if target.exists():
            _copy_access(target, partial)
            target.rmdir()
        partial.rename(target)


@contextmanager
def writing_folder(path: PathLike) -> Iterator[Callable[[str, bytes], None]]:
    """`new_folder`, to be filled by `put(name, contents)`, which this yields."""
    with new_folder(path) as partial:

        def put(name: str, contents: bytes) -> None:
            (partial / name).parent.mkdir(parents=True, exist_ok=True)
            (partial / name).write_bytes(contents)

        yield put
