"""The way from text to a checkpoint, for every kind of model."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Source, read_corpus, read_held_out
from torchkn.estimate.options import Options
from torchkn.formats.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from torchkn.models.kind import Kind
from torchkn.models.kinds import KINDS, kind_named
from torchkn.models.model_file import check_destination, is_arpa, write_model
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.files import PathLike, check_not_input, is_stream
from torchkn.runtime.memory import format_size, parse_size
from torchkn.runtime.progress import progress_line, show_progress
from torchkn.runtime.scratch import spill_folder
from torchkn.tables.build import in_memory


@contextmanager
def _workspace(options: Options) -> Iterator[Workspace]:
    memory = None if options.memory is None else parse_size(options.memory)
    with spill_folder(options.temp_dir) as folder:
        if options.workers is None and options.scheduler is None:
            space = Workspace(memory, folder, options.threads)
        else:
            from torchkn.runtime.columns.cluster import ClusterWorkspace

            if options.scheduler and options.temp_dir and folder and folder != options.temp_dir:
                shutil.copymode(options.temp_dir, folder)  # its workers may be another user's
            space = ClusterWorkspace(memory, folder, options.workers, options.scheduler)
        with space:
            yield space


def _check(source: Source, options: Options, kind: Kind, out: PathLike | None) -> None:
    """What can be refused before any work."""
    paths = source if isinstance(source, list | tuple) else []
    files: list[PathLike] = [each for each in paths[:10_000] if isinstance(each, os.PathLike)]
    files += [each for each in (source, options.valid) if isinstance(each, str | os.PathLike)]
    for path in files:
        if os.fspath(path) != "-":
            os.stat(path)
    if out is not None:
        check_destination(out, kind)
        check_not_input(out, files)
        if options.memory is not None and is_arpa(out):
            raise TorchknError(
                "writing ARPA cannot keep within --memory; train to .safetensors, then convert"
            )


def _choose_kind(options: Options) -> Kind:
    kind = next(kind for kind in map(kind_named, KINDS) if kind.trains(options))
    for each in fields(options):
        if each.name in kind.refused_options and getattr(options, each.name) is not each.default:
            other = f"--smoothing {options.smoothing}" if options.finite_order else "--order inf"
            raise TorchknError(f"--{each.name.replace('_', '-')} does not apply to {other}")
    kind.check(options)
    return kind


def _estimate(space: Workspace, source: Source, options: Options, kind: Kind) -> Checkpoint:
    corpus, valid = read_corpus(space, source, options), None
    if options.valid is not None:
        valid = read_held_out(corpus.encoder, options.valid, options.encoding)
    return kind.train(space, corpus, options, valid)


def _in_memory(checkpoint: Checkpoint) -> Checkpoint:
    tensors = checkpoint.tensors
    for name, tensor in tensors.items():  # one at a time, so that each column is then freed
        tensors[name] = in_memory(tensor) if isinstance(tensor, Column) else tensor
    return replace(checkpoint, tensors=tensors)


def train_checkpoint(source: Source, options: Options, out: PathLike | None) -> Checkpoint:
    """With `out`, the tables stream to that file and are mapped from it."""
    kind = _choose_kind(options)
    _check(source, options, kind, out)
    with progress_line(), _workspace(options) as space:
        checkpoint = _estimate(space, source, options, kind)
        if out is None or is_arpa(out) or is_stream(out):
            size = sum(t.nbytes for t in checkpoint.tensors.values() if isinstance(t, Column))
            if size > space.room // (1 if out is None else 2):
                raise TorchknError(
                    f"the model's {format_size(size)} do not fit in memory; train with --out "
                    "MODEL.safetensors, which streams to the disk"
                )
            checkpoint = _in_memory(checkpoint)
            if out is not None:
                write_model(out, checkpoint)
            return checkpoint
        show_progress(f"writing {out}")
        write_checkpoint(out, checkpoint)
    return read_checkpoint(out)
