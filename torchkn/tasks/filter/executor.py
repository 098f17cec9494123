"""Filtering many shards, here or on Dask."""

import math
import operator
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torchkn.errors import TorchknError, warn
from torchkn.runtime.dask import check_shared, connect
from torchkn.runtime.devices import choose_device
from torchkn.runtime.extras import require
from torchkn.runtime.files import check_not_input, is_standard_output, is_stream, replacing
from torchkn.runtime.progress import progress, show_progress
from torchkn.runtime.scratch import scratch_folder
from torchkn.tasks.filter.claims import STATE, claiming
from torchkn.tasks.filter.explain import Page, write_page
from torchkn.tasks.filter.job import Job, Settings
from torchkn.tasks.filter.plan import find_shards, plan_jobs
from torchkn.tasks.filter.sample import Sample
from torchkn.tasks.filter.selection import Criteria
from torchkn.text.reader import Advance

Stage = Callable[..., dict[str, Any]]  # a method of `Job`, which takes `device` and `advance`


def _on_worker(job: Job, stage: Stage, device: str, places: dict[Any, int]) -> dict[str, Any]:
    place = places.get(require("distributed", "dask").get_worker().name, 0)
    return stage(job, device=choose_device(device, place), advance=lambda _: None)


@dataclass
class _Runner:
    jobs: Sequence[Job]
    device: str
    client: Any = None  # of Dask
    _doubted: bool = False

    def _places(self) -> dict[Any, int]:
        """Each worker's number on its machine, by which it takes a GPU."""
        hosts, places = Counter[str](), {}
        for _, worker in sorted(self.client.scheduler_info(n_workers=-1)["workers"].items()):
            places[worker["name"]] = hosts[worker["host"]]
            hosts[worker["host"]] += 1
        return places

    def _results(self, stage: Stage, advance: Advance) -> Iterator[dict[str, Any]]:
        if self.client is None:
            return (stage(job, device=self.device, advance=advance) for job in self.jobs)
        work = partial(_on_worker, stage=stage, device=self.device, places=self._places())
        tasks = [partial(work, job) for job in self.jobs]  # Dask would take a dataclass apart
        return (future.result() for future in self.client.map(operator.call, tasks, pure=False))

    def each(self, what: str, stage: Stage) -> Iterator[dict[str, Any]]:
        """The stage's result for each shard in order, under one bar for all their bytes."""
        sizes, shown, due = [os.path.getsize(job.path) for job in self.jobs], 0.0, 0
        with progress(what, sum(sizes)) as bar:

            def advance(amount: float) -> None:
                nonlocal shown
                bar(int(shown + amount) - int(shown))
                shown += amount

            for done, result in enumerate(self._results(stage, advance)):
                due += sizes[done]
                advance(max(due - shown, 0))  # a shard that was skipped, or done elsewhere
                show_progress(f"{done + 1:,} of {len(sizes):,} shards")
                if result["doubt"] and not self._doubted:
                    self._doubted = True
                    warn(result["doubt"])
                yield result

    def run(self, criteria: Criteria, copy: Stage, html: Page | None) -> dict[str, Any]:
        """A shard is resumed if its output is skipped, or if an unfinished job had scored it."""
        unfinished, scored = not all(job.was_written for job in self.jobs), []
        if criteria.needs_all_scores or html:
            scored = list(self.each("scoring", Job.score))
        bounds = criteria.bounds(lambda: (block for job in self.jobs for block in job.scores()))
        totals, what = Counter[str](), "writing" if criteria.needs_all_scores else "filtering"
        for index, result in enumerate(self.each(what, partial(copy, bounds=bounds))):
            for fault in result["faults"]:
                warn(f"{fault}; the record is left out")
            reused = unfinished and "reused" in (scored[index] if scored else result)
            totals.update(result["counts"] | {"resumed": int(reused or "skipped" in result)})
        if html is not None:
            write_page(html, self.jobs, bounds, self.jobs[0].meter(self.device))
        low, high = bounds.limits or (0.0, math.inf)
        summary = dict(shards=len(self.jobs), **totals, min_perplexity=low, max_perplexity=high)
        return summary | ({"cutoffs": list(bounds.cutoffs)} if bounds.cutoffs else {})


def _check_joinable(jobs: Sequence[Job], out: str) -> None:
    kinds = {job.shard().kind for job in jobs}
    if len(kinds) > 1 or ("parquet" in kinds and len(jobs) > 1):
        raise TorchknError(
            f"--out {out} cannot join Parquet files, or shards of different formats; "
            "give a folder, or --text-only"
        )
    if "parquet" in kinds and is_standard_output(out) and sys.stdout.isatty():
        raise TorchknError("Parquet is not written to a terminal; redirect standard output")


def filter_shards(
    shards: Sequence[str],
    out: str,
    settings: Settings,
    criteria: Criteria,
    *,
    device: str,
    cluster: tuple[int | None, str | None],
    sample: Sample | None = None,
    html: Page | None = None,
) -> dict[str, Any]:
    """Filter into a folder or a stream. `cluster` is (workers, scheduler). Returns a summary.

    With `sample`, its counts take the place of the settings' scorer.
    """
    names, local = [name for name in settings.fields if name is not None], cluster == (None, None)
    if len(set(names)) < len(names):
        raise TorchknError("--text-field, --score-field and --bucket-field must all differ")
    with ExitStack() as stack:
        if is_stream(out):
            if not local:
                raise TorchknError(f"workers cannot write to --out {out}; give a folder")
            check_not_input(out, paths := find_shards(shards))
            folder = stack.enter_context(scratch_folder(Path(tempfile.gettempdir())))
            (folder / STATE).mkdir()
            jobs = [Job(path, os.fspath(folder / "out"), settings) for path in paths]
            if settings.fields.score is not None:
                _check_joinable(jobs, out)
            jobs = jobs if sample is None else sample.for_jobs(jobs, folder / STATE)
            copy: Stage = partial(Job.copy_to, out=stack.enter_context(replacing(out)))
            return _Runner(jobs, device).run(criteria, copy, html)
        jobs = plan_jobs(shards, out, settings)
        check_not_input("-", [job.path for job in jobs])  # the summary goes there
        if sample is not None:
            jobs = sample.for_jobs(jobs, Path(os.path.abspath(out), STATE))
        runner = _Runner(jobs, device)
        sources, written = {j.out: j.path for j in jobs}, {j.out for j in jobs if j.was_written}
        stack.enter_context(claiming(Path(os.path.abspath(out)), sources, written))
        if not local:
            for job in jobs:
                stack.callback(job.tidy)  # after the workers have stopped
            runner.client = stack.enter_context(connect(*cluster))
            advice = "the model, its tokenizer, the shards and --out must be on shared storage"
            first = jobs[0]
            for path in (*first.settings.scorer.paths, first.path, os.path.dirname(first.out)):
                check_shared(runner.client, path, advice)
        return runner.run(criteria, Job.copy, html)
