"""Counting the sample and the pool of `--like`, once for a run and for those that resume it."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from torchkn.errors import TorchknError
from torchkn.models.files.model_file import ModelFile
from torchkn.runtime.files import files_below
from torchkn.runtime.progress import show_progress
from torchkn.tasks.filter import likeness
from torchkn.tasks.filter.documents import Scorer, file_stamp, sample_batches
from torchkn.tasks.filter.job import Job
from torchkn.text.documents import DocumentReader

_POOL_BYTES = 1 << 30  # of a larger pool, evenly spaced shards of about this size are counted


def _pool(jobs: Sequence[Job]) -> Iterator[list[bytes]]:
    step = sum(os.path.getsize(job.path) for job in jobs) // _POOL_BYTES + 1
    for job in jobs[::step]:
        show_progress(f"counting {os.path.basename(job.path)}")
        for batch in job.shard().documents():
            yield [each for each in batch if isinstance(each, bytes)]


@dataclass(frozen=True)
class Sample:
    path: str  # of a text, a folder, or saved counts
    save: str | None

    def _counted(self, jobs: Sequence[Job], folder: Path) -> Path:
        settings, path = jobs[0].settings, Path(self.path).absolute()
        if not (path.is_dir() or path.is_file()):
            raise TorchknError(f"{self.path}: the sample must be a file or a folder that exists")
        files = files_below(path) if path.is_dir() else [path]
        stamps = [file_stamp(each) for each in (*files, *(job.path for job in jobs))]
        reading = settings.encoding, settings.fields.text, settings.flagged
        name = hashlib.sha256(repr((stamps, *reading)).encode())
        if not (stored := folder / f"{name.hexdigest()[:32]}.like").exists():
            reader = DocumentReader(settings.encoding, settings.fields.text, or_usual=True)
            sample = sample_batches(self.path, reader)
            counts = likeness.count_both(sample, self.path, _pool(jobs))
            folder.mkdir(parents=True, exist_ok=True)
            likeness.save_counts(stored, counts)
        return stored

    def for_jobs(self, jobs: Sequence[Job], folder: Path) -> list[Job]:
        """The jobs, scored by this sample. Its counts are kept in the folder."""
        path = Path(self.path) if likeness.is_saved(self.path) else self._counted(jobs, folder)
        if self.save is not None:
            likeness.save_counts(self.save, likeness.load_counts(path))
        settings = replace(jobs[0].settings, scorer=Scorer.of(ModelFile(path), like=True))
        return [replace(job, settings=settings) for job in jobs]
