"""Running compiled code on several threads, in calls short enough to be interrupted.

Python handles a signal only on the main thread, and only between calls of compiled code. So a long
loop is run in `slices`, and a thread whose caller has left gives up at its next `check_wanted`.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import cache, partial
from itertools import chain
from time import perf_counter
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_chosen: int | None = None
_SLICE_SECONDS = 0.05
_FIRST_SLICE = 16  # units of work; a job of no more than this is one call
_GROWTH = 4  # the most by which a slice outgrows the last, since later items may cost more


class _Local(threading.local):
    busy = False  # in a thread that works for another, and so splits no work further
    abandoned: tuple[threading.Event, ...] = ()  # one for each caller that this thread works for


_local = _Local()


def usable_cores() -> int:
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
    return int(asked) if asked.isdecimal() and int(asked) else usable_cores()


def set_thread_count(count: int) -> None:
    """For commands: fix the count for this process, PyTorch's included."""
    global _chosen
    _chosen = count
    os.environ["OMP_NUM_THREADS"] = os.environ["RAYON_NUM_THREADS"] = str(count)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(count)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), "torchkn")


if hasattr(os, "register_at_fork"):  # a forked child inherits the pool but not its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_background(work: Callable[..., Result], *arguments: object) -> Future[Result]:
    return _pool().submit(work, *arguments)


def check_wanted() -> None:
    """Give up if the caller that this thread works for has failed or been interrupted."""
    for event in _local.abandoned:
        if event.is_set():
            raise CancelledError


def _work_for(
    callers: tuple[threading.Event, ...], work: Callable[..., Result], *given: object
) -> Result:
    _local.abandoned, _local.busy = callers, True
    try:
        return work(*given)
    finally:
        _local.abandoned, _local.busy = (), False


def slices(start: int, stop: int, unit: int) -> Iterator[tuple[int, int]]:
    """Cut a range into whole units, so that the caller's work on each slice takes a moment.

    A `unit` is a number of items that takes at most a few milliseconds.
    """
    units = _FIRST_SLICE
    while start < stop:
        check_wanted()
        began, end = perf_counter(), min(start + units * unit, stop)
        yield start, end
        seconds = max(perf_counter() - began, _SLICE_SECONDS / _GROWTH)
        start, units = end, max(int(units * _SLICE_SECONDS / seconds), 1)


def run_ranges(work: Callable[[int, int], Result], size: int, least: int) -> list[Result]:
    """Run `work` on slices of `range(size)`, giving each thread at least `least` items."""
    if size < 2 * least:
        return [work(0, size)]

    def part(start: int, stop: int) -> list[Result]:
        return [work(*each) for each in slices(start, stop, least)]

    parts = 1 if _local.busy else min(thread_count(), size // least)
    if parts == 1:
        return part(0, size)
    cuts, left = [size * k // parts for k in range(parts + 1)], threading.Event()
    run = partial(_work_for, (*_local.abandoned, left), part)
    try:
        others = [_pool().submit(run, *cuts[k : k + 2]) for k in range(1, parts)]
        return [*part(0, cuts[1]), *chain.from_iterable(other.result() for other in others)]
    finally:
        left.set()


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 0
) -> Iterator[Result]:
    """`map` on threads, in order. It reads `ahead` of the results, or twice the threads."""
    if threads == 1 and not ahead:
        yield from map(work, items)
        return
    pool, left = ThreadPoolExecutor(threads, "torchkn"), threading.Event()
    run = partial(_work_for, (*_local.abandoned, left), work)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            check_wanted()
            pending.append(pool.submit(run, item))
            if len(pending) > (ahead or 2 * threads):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        left.set()
        pool.shutdown(cancel_futures=True)
