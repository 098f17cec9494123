"""Lines to bytes, a batch at a time, so that a list is never held a second time as text."""

import io
from collections.abc import Iterable, Iterator
from itertools import islice

from torchkn.runtime.files import PathLike, writing
from torchkn.tasks.rescore.nbest import BATCH


def _batches(lines: Iterable[str]) -> Iterator[bytes]:
    rest = iter(lines)
    while batch := list(islice(rest, BATCH)):
        yield "\n".join([*batch, ""]).encode("utf-8", "backslashreplace")


def write_file(path: PathLike, lines: Iterable[str]) -> None:
    with writing(path) as file:
        for batch in _batches(lines):
            file.write(batch)


def file_contents(lines: Iterable[str]) -> bytes:
    contents = io.BytesIO()
    contents.writelines(_batches(lines))
    return contents.getvalue()
