"""Running compiled code on several threads."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_chosen: int | None = None
_local = threading.local()  # `busy` in the threads of `ordered_map`, which split no work further


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """`torch.get_num_threads()`, or its equivalent in a process that has not imported torch."""
    if _chosen is not None:
        return _chosen
    if hasattr(torch := sys.modules.get("torch"), "get_num_threads"):
        return int(torch.get_num_threads())  # type: ignore[union-attr]
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return int(asked) if asked.isdecimal() and int(asked) else _usable_cores()


def set_thread_count(count: int) -> None:
    """For commands: fix the count for this process, PyTorch's included."""
    global _chosen
    _chosen = count
    os.environ["OMP_NUM_THREADS"] = os.environ["RAYON_NUM_THREADS"] = str(count)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(count)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_usable_cores(), "torchkn")


if hasattr(os, "register_at_fork"):  # a forked child inherits the pool but not its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_background(work: Callable[..., Result], *arguments: object) -> Future[Result]:
    return _pool().submit(work, *arguments)


def run_ranges(work: Callable[[int, int], Result], size: int, least: int) -> list[Result]:
    """Split `range(size)` among the threads, giving each at least `least` items."""
    if size < 2 * least or hasattr(_local, "busy"):
        return [work(0, size)]
    parts = min(thread_count(), size // least)
    cuts = [size * part // parts for part in range(parts + 1)]
    others = [_pool().submit(work, *cuts[part : part + 2]) for part in range(1, parts)]
    return [work(0, cuts[1]), *(other.result() for other in others)]


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map` on threads, in order, reading only a little ahead of the results."""
    if threads == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads, "torchkn", lambda: setattr(_local, "busy", True))
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
