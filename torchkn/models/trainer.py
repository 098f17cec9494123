"""The way from text to a checkpoint, for every kind of model."""

import os
from dataclasses import replace

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Source, read_corpus, read_held_out
from torchkn.estimate.options import Options, parse_order
from torchkn.estimate.tune import is_tunable
from torchkn.formats.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from torchkn.models.backoff.train import estimate
from torchkn.models.model_file import check_destination, is_arpa, write_model
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.files import PathLike, check_not_input
from torchkn.runtime.memory import format_size, parse_size
from torchkn.runtime.progress import progress_line, show_progress
from torchkn.tables.build import in_memory


def _workspace(options: Options) -> Workspace:
    memory = None if options.memory is None else parse_size(options.memory)
    if options.workers is None and options.scheduler is None:
        return Workspace(memory, options.temp_dir, options.threads)
    from torchkn.runtime.columns.cluster import ClusterWorkspace

    return ClusterWorkspace(memory, options.temp_dir, options.workers, options.scheduler)


def _check(source: Source, options: Options, out: PathLike | None) -> None:
    """What can be refused before any work."""
    paths = source if isinstance(source, list | tuple) else []
    files: list[PathLike] = [each for each in paths[:10_000] if isinstance(each, os.PathLike)]
    files += [each for each in (source, options.valid) if isinstance(each, str | os.PathLike)]
    for path in files:
        if os.fspath(path) != "-":
            os.stat(path)
    if out is not None:
        check_destination(out, options.kind)
        check_not_input(out, files)
    if options.kind == "backoff" and options.valid is not None:
        if not is_tunable(options.recipe):
            raise TorchknError(
                f"--valid has nothing to tune in --smoothing {options.smoothing} here"
            )
        if options.memory is not None:
            raise TorchknError("tuning on --valid cannot keep within --memory; drop one of them")
    if options.memory is not None and options.kind == "backoff":
        if options.smoothing == "jelinek-mercer":
            raise TorchknError(
                "fitting jelinek-mercer cannot keep within --memory; drop one of them"
            )
        if out is not None and is_arpa(out):
            raise TorchknError(
                "writing ARPA cannot keep within --memory; train to .safetensors, then convert"
            )


def _estimate(space: Workspace, source: Source, options: Options) -> Checkpoint:
    order = parse_order(options.order)
    if options.kind == "glm":
        from torchkn.models.skip.train import SkipOptions, train_skip_model

        assert order is not None
        chosen = SkipOptions(
            order,
            options.skip_weights or "gated",
            options.skip_patterns,
            options.recipe.prune,
            options.seed,
        )
    corpus = read_corpus(space, source, options)
    valid = None
    if options.valid is not None:
        valid = read_held_out(corpus.encoder, options.valid, options.encoding)
    if order is None:
        from torchkn.models.unbounded.train import train_unbounded

        return train_unbounded(space, corpus, options.recipe)
    if options.kind == "glm":
        return train_skip_model(space, corpus, chosen, valid)
    return estimate(space, corpus, order, options.recipe, valid)


def _in_memory(checkpoint: Checkpoint) -> Checkpoint:
    tensors = checkpoint.tensors
    for name, tensor in tensors.items():  # one at a time, so that each column is then freed
        tensors[name] = in_memory(tensor) if isinstance(tensor, Column) else tensor
    return replace(checkpoint, tensors=tensors)


def train_checkpoint(source: Source, options: Options, out: PathLike | None) -> Checkpoint:
    """With `out`, the tables stream to that file and are mapped from it."""
    _check(source, options, out)
    with progress_line(), _workspace(options) as space:
        checkpoint = _estimate(space, source, options)
        if out is None or is_arpa(out) or (os.path.exists(out) and not os.path.isfile(out)):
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
