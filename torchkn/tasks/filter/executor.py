"""Filtering many shards, here or on Dask."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.dask import check_shared, connect
from torchkn.runtime.devices import choose_device
from torchkn.runtime.extras import require
from torchkn.runtime.files import plain_suffix
from torchkn.runtime.progress import show_progress
from torchkn.tasks.filter.job import Job
from torchkn.tasks.filter.shards import SUFFIXES


def _shards_in(folder: Path) -> list[Path]:
    files = [p for p in sorted(folder.rglob("*")) if p.is_file()]
    files = [p for p in files if not any(part[0] == "." for part in p.relative_to(folder).parts)]
    if others := [p for p in files if plain_suffix(p) not in SUFFIXES]:
        warn(
            f"{len(others):,} files such as {others[0]} are skipped; shards end in "
            f"{', '.join(SUFFIXES)}"
        )
    return [p for p in files if plain_suffix(p) in SUFFIXES]


def plan_jobs(shards: Sequence[str], out: str, model: str, **settings: Any) -> list[Job]:
    """Each shard keeps its name, and its place below the folder that holds them all."""
    files = []
    for shard in map(Path, shards):
        files += _shards_in(shard) if shard.is_dir() else [shard]
    paths = list(dict.fromkeys(map(os.path.abspath, files)))
    for path in [model, *paths]:
        if not Path(path).is_file():
            raise TorchknError(f"{path}: no such file")
    if not paths:
        raise TorchknError(f"{shards[0]}: there are no shards in this folder")
    if settings["text_field"] == settings["score_field"]:
        raise TorchknError("--score-field would replace the text; give it another name")
    root, target = (
        os.path.commonpath([os.path.dirname(path) for path in paths]),
        os.path.abspath(out),
    )
    if os.path.exists(target) and not os.path.isdir(target):
        raise TorchknError(f"{out}: --out must be a folder")
    if any(Path(target).is_relative_to(os.path.abspath(shard)) for shard in shards):
        raise TorchknError(f"{out}: --out lies inside a folder of shards; give another")
    jobs = [
        Job(
            path,
            os.path.join(target, os.path.relpath(path, root)),
            os.path.abspath(model),
            **settings,
        )
        for path in paths
    ]
    inputs = set(map(os.path.realpath, [model, *paths]))
    for job in jobs:
        if os.path.realpath(job.out) in inputs:
            raise TorchknError(f"{job.out}: this is also an input; give another --out")
    for job in jobs:
        job.claim()
    return jobs


def _nth(jobs: Sequence[Job], share: float, offset: int) -> float:
    """The perplexity at a share of all documents, exactly, by two histograms of its bits."""

    def histogram(high: int | None) -> Any:
        counts = np.zeros(1 << 16, np.int64)
        for bits in (block.view(np.int32) for job in jobs for block in job.scores()):
            counts += np.bincount(
                bits >> 16 if high is None else bits[bits >> 16 == high] & 0xFFFF, minlength=1 << 16
            )
        return np.append(0, counts.cumsum())

    coarse = histogram(None)
    rank = math.ceil(round(share * int(coarse[-1]), 6)) + offset
    if not 0 <= rank < coarse[-1]:
        return 0.0 if rank < 0 else math.inf
    high = int(np.searchsorted(coarse, rank, "right")) - 1
    low = int(np.searchsorted(histogram(high), rank - coarse[high], "right")) - 1
    return float(np.int32(high << 16 | low).view(np.float32))


def device_for(asked: str, place: int) -> str:
    """The workers of one machine take its GPUs in turn."""
    return choose_device(asked, place)


def _on_worker(stage: Callable[[str], Any], device: str, places: dict[Any, int]) -> Any:
    return stage(
        device_for(device, places.get(require("distributed", "dask").get_worker().name, 0))
    )


def _each(client: Any, stages: list[Callable[[str], Any]], device: str) -> Iterator[Any]:
    if client is None:
        results = (stage(choose_device(device)) for stage in stages)
    else:
        hosts, places = Counter[str](), {}
        for _, worker in sorted(client.scheduler_info(n_workers=-1)["workers"].items()):
            places[worker["name"]] = hosts[worker["host"]]
            hosts[worker["host"]] += 1
        futures = client.map(partial(_on_worker, device=device, places=places), stages, pure=False)
        results = (future.result() for future in futures)
    for done, result in enumerate(results, 1):
        show_progress(f"{done:,} of {len(stages):,} shards")
        yield result


def run_jobs(
    jobs: Sequence[Job],
    limits: tuple[float | None, float | None],
    percentiles: tuple[float, float] | None,
    device: str,
    workers: int | None,
    scheduler: str | None,
) -> dict[str, Any]:
    low, high = (
        0.0 if limits[0] is None else limits[0],
        math.inf if limits[1] is None else limits[1],
    )
    if not low <= high or (percentiles and not 0 <= percentiles[0] < percentiles[1] <= 100):
        raise TorchknError("the lower limit must be below the upper, and percentiles from 0 to 100")
    local = workers is None and scheduler is None
    with ExitStack() as stack:
        for job in () if local else jobs:
            stack.callback(job.tidy)  # after the workers have stopped
        client = None if local else stack.enter_context(connect(workers, scheduler))
        for path in () if local else (jobs[0].model, jobs[0].path, Path(jobs[0].out).parent):
            check_shared(client, path, "the model, the shards and --out must be on shared storage")
        if percentiles:
            list(_each(client, [job.score for job in jobs], device))
            low, high = (
                max(low, _nth(jobs, percentiles[0] / 100, 0)),
                min(high, _nth(jobs, percentiles[1] / 100, -1)),
            )
        bounds = (low, high) if percentiles or limits != (None, None) else None
        totals = Counter[str]()
        for counts in _each(client, [partial(job.copy, limits=bounds) for job in jobs], device):
            for fault in counts.pop("faults"):
                warn(f"{fault}; the record is left out")
            totals.update(counts)
    return {"shards": len(jobs), **totals, "min_perplexity": low, "max_perplexity": high}
