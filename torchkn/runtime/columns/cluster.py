"""A workspace whose tasks run on Dask. Columns are files that all workers share, so only their
names travel, and a task that dies with its worker simply runs again."""

import operator
import os
import stat
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any

from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Piece
from torchkn.runtime.columns.workspace import Result, Workspace, store_in
from torchkn.runtime.dask import check_shared, connect
from torchkn.runtime.files import PathLike

_WAVE = 1024  # tasks submitted at a time


class ClusterWorkspace(Workspace):
    def __init__(
        self,
        memory: int | None,
        temp_dir: PathLike | None,
        workers: int | None,
        scheduler: str | None,
    ) -> None:
        self._stack = ExitStack()
        self._settings = memory, temp_dir, workers, scheduler

    def __enter__(self) -> "ClusterWorkspace":
        memory, temp_dir, workers, scheduler = self._settings
        with ExitStack() as stack:
            super().__init__(memory, temp_dir, workers)
            stack.callback(super().__exit__)
            if scheduler is not None and temp_dir is not None:  # its workers may be another user's
                os.chmod(self.folder(), stat.S_IMODE(os.stat(temp_dir).st_mode))
            self._client = stack.enter_context(connect(workers, scheduler, self.folder()))
            check_shared(
                self._client, self.folder(), "give --temp-dir a folder that all workers share"
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def fits(self, nbytes: int) -> bool:
        return False

    def store(self, array: Array) -> Piece:
        return store_in(self.folder(), array)

    def map(
        self, task: Callable[..., Result], arguments: Iterable[tuple[Any, ...]]
    ) -> list[Result]:
        store, waiting, results = partial(store_in, self.folder()), iter(arguments), []
        while wave := list(islice(waiting, _WAVE)):
            calls = [partial(task, store, *each) for each in wave]  # opaque to Dask
            results += self._client.gather(self._client.map(operator.call, calls, pure=False))
        return results
