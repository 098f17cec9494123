"""A workspace whose tasks run on Dask. Columns are files that all workers share, so only their
names travel, and a task that dies with its worker simply runs again."""

import operator
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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
    client: Any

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
            results += self.client.gather(self.client.map(operator.call, calls, pure=False))
        return results


@contextmanager
def cluster_workspace(
    memory: int | None, temp_dir: PathLike | None, workers: int | None, scheduler: str | None
) -> Iterator[Workspace]:
    with (space := ClusterWorkspace(memory, temp_dir, workers)):
        folder = space.folder()
        if scheduler is not None and temp_dir is not None:  # its workers may be another user's
            os.chmod(folder, stat.S_IMODE(os.stat(temp_dir).st_mode))
        with connect(workers, scheduler, folder) as space.client:
            check_shared(space.client, folder, "give --temp-dir a folder that all workers share")
            yield space
