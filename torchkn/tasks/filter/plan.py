"""Finding the shards, and naming the output of each."""

import os
from collections.abc import Sequence
from pathlib import Path

from torchkn.errors import TorchknError
from torchkn.runtime.files import COMPRESSED, plain_suffix
from torchkn.tasks.filter.job import Job, Settings
from torchkn.text.documents import SUFFIXES, text_files_in


def find_shards(given: Sequence[str]) -> list[str]:
    """The absolute paths of the files, and of the shards in the folders."""
    files = []
    for shard in map(Path, given):
        if shard.is_dir() or shard.is_file():
            files += text_files_in(shard, SUFFIXES) if shard.is_dir() else [shard]
        elif shard.exists() or str(shard) == "-":
            raise TorchknError(f"{shard}: a shard is read twice, so it must be a file, not a pipe")
        else:
            raise TorchknError(f"{shard}: no such file")
    if not files:
        raise TorchknError(f"{given[0]}: there are no shards in this folder")
    return list(dict.fromkeys(map(os.path.abspath, files)))


def _as_text(name: str) -> str:
    """`a.jsonl.gz` becomes `a.txt.gz`."""
    stem, packing = os.path.splitext(name) if name.lower().endswith(COMPRESSED) else (name, "")
    return f"{os.path.splitext(stem)[0] if plain_suffix(name) in SUFFIXES else stem}.txt{packing}"


def plan_jobs(given: Sequence[str], out: str, settings: Settings) -> list[Job]:
    """Each shard keeps its name, and its place below the folder that holds them all."""
    paths, target = find_shards(given), os.path.abspath(out)
    if os.path.exists(target) and not os.path.isdir(target):
        raise TorchknError(f"{out}: --out must be a folder")
    if any(Path(target).is_relative_to(os.path.abspath(shard)) for shard in given):
        raise TorchknError(f"{out}: --out lies inside a folder of shards; give another")
    if len({os.path.splitdrive(path)[0].lower() for path in paths}) > 1:
        raise TorchknError("the shards lie on several drives; filter those of each drive apart")
    root = os.path.commonpath([os.path.dirname(path) for path in paths])
    inputs = set(map(os.path.realpath, [*settings.scorer.paths, *paths]))
    jobs: dict[str, Job] = {}
    for path in paths:
        name = os.path.relpath(path, root)
        name = os.path.join(target, _as_text(name) if settings.fields.score is None else name)
        if os.path.realpath(name) in inputs:
            raise TorchknError(f"{name}: this is also an input; give another --out")
        if name in jobs:
            raise TorchknError(f"{name}: both {jobs[name].path} and {path} would be written here")
        jobs[name] = Job(path, name, settings)
    return list(jobs.values())
