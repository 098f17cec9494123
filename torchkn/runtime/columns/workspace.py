"""Where columns are kept and tasks are run, within a limit on memory.

A task is `function(store, *arguments)`. It reads columns, and returns small values and the
pieces it stored. It changes nothing, so it can run anywhere, and run again.
"""

import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from numpy.typing import DTypeLike

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.files import PathLike
from torchkn.runtime.memory import format_size, resident_memory, usable_memory
from torchkn.runtime.threads import ordered_map, thread_count

Store = Callable[[Array], Piece]
Result = TypeVar("Result")

BLOCK_ROWS = 1 << 18  # the least in a block; a task's arrays then stay in the processor's cache
_PIECE_ROWS = 1 << 14  # blocks grow so that a shuffle's pieces, blocks squared, stay this long
_ROW_BYTES = 160  # a task's working memory for each row, the allocator's waste included
_COMPILER_BYTES = 160 << 20  # what numba adds to the process once it has compiled
_LEAST_BYTES = 128 << 20


def store_in(folder: str, array: Array) -> Piece:
    path = os.path.join(folder, os.urandom(12).hex())
    try:
        with open(path, "xb") as file:
            file.write(array.data)
    except OSError as error:
        raise TorchknError(
            f"{os.path.dirname(folder)}: cannot write temporary files ({error.strerror}); "
            "give --temp-dir a folder with more room, or raise --memory"
        ) from None
    return Piece(path, array.dtype, 0, len(array))


def _remove(paths: list[str]) -> None:
    for path in paths:
        with suppress(OSError):
            os.unlink(path)


class Workspace:
    """Runs tasks on threads, and keeps their results in memory until they no longer fit."""

    def __init__(
        self,
        memory: int | None = None,
        temp_dir: PathLike | None = None,
        threads: int | None = None,
    ) -> None:
        used = resident_memory() + _COMPILER_BYTES
        if memory is None:
            memory = max(usable_memory() * 3 // 4, used + _LEAST_BYTES)
        elif memory < used + _LEAST_BYTES:
            raise TorchknError(
                f"--memory {format_size(memory)} is too little: this process needs at least "
                f"{format_size(used + _LEAST_BYTES)}"
            )
        if temp_dir is not None and not os.path.isdir(temp_dir):
            raise TorchknError(f"{temp_dir}: --temp-dir is not a folder")
        self.room = memory - used  # half is for tasks, a quarter for `fits`, the rest for keeping
        most = self.room // (2 * _ROW_BYTES * BLOCK_ROWS)
        self.threads = max(1, min(threads or thread_count(), most))
        self.block = BLOCK_ROWS
        self._temp_dir = temp_dir
        self._folder: str | None = None
        self._lock = threading.RLock()
        self._kept = 0

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, *_: object) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)

    def expect(self, rows: int) -> None:
        """Size the blocks for columns of this length."""
        largest = self.room // (2 * _ROW_BYTES * self.threads)
        self.block = max(BLOCK_ROWS, min(math.isqrt(rows * _PIECE_ROWS), largest))

    def set_aside(self, nbytes: int, what: str) -> None:
        """Give up room to something that must stay in memory."""
        if nbytes > self.room - self._kept - _LEAST_BYTES // 2:
            raise TorchknError(f"{what} does not fit within the memory limit; raise --memory")
        self.room -= nbytes
        self.threads = max(1, min(self.threads, self.room // (2 * _ROW_BYTES * self.block)))

    def fits(self, nbytes: int) -> bool:
        """Whether one array of this size may be read whole."""
        return nbytes <= self.room // 4

    def folder(self) -> str:
        with self._lock:
            if self._folder is None:
                self._folder = os.path.abspath(tempfile.mkdtemp("", "torchkn-", self._temp_dir))
            return self._folder

    def _count(self, nbytes: int) -> None:
        with self._lock:
            self._kept += nbytes

    def store(self, array: Array) -> Piece:
        tasks = max(self.block * _ROW_BYTES * self.threads, self.room // 2)
        if self._kept + array.nbytes > self.room * 3 // 4 - tasks:
            return store_in(self.folder(), array)
        self._count(array.nbytes)
        weakref.finalize(array, self._count, -array.nbytes)
        return Piece(array, array.dtype, 0, len(array))

    def column(self, pieces: Iterable[Piece], dtype: DTypeLike) -> Column:
        """Join stored pieces. Their files are removed when the column is dropped."""
        column = Column(pieces, dtype)
        if paths := [piece.source for piece in column.pieces if isinstance(piece.source, str)]:
            weakref.finalize(column, _remove, paths)
        return column

    def map(
        self, task: Callable[..., Result], arguments: Iterable[tuple[Any, ...]]
    ) -> list[Result]:
        return list(ordered_map(lambda each: task(self.store, *each), arguments, self.threads))

    def columns(
        self,
        task: Callable[..., tuple[Piece, ...]],
        arguments: Iterable[tuple[Any, ...]],
        *dtypes: DTypeLike,
    ) -> list[Column]:
        """`map` for tasks that return one piece of each of several columns."""
        results = self.map(task, arguments)
        return [self.column([each[i] for each in results], kind) for i, kind in enumerate(dtypes)]
