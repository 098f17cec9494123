"""The way from text to a checkpoint, for every kind of model."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Corpus, NfcWatch, Source, read_corpus, read_held_out
from torchkn.estimate.options import Options
from torchkn.formats.arpa.spelling import nemo_spelling, plain_spelling
from torchkn.formats.arpa.write import COMPOSED, ArpaWriter
from torchkn.formats.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from torchkn.models.contract.kind import Kind
from torchkn.models.contract.kinds import KINDS, kind_named
from torchkn.models.files.model_file import check_destination, is_arpa
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.files import PathLike, check_not_input, is_stream
from torchkn.runtime.memory import format_size, parse_size
from torchkn.runtime.progress import progress_line
from torchkn.runtime.scratch import spill_folder
from torchkn.tables.build import in_memory
from torchkn.text.packed import Packed

_PACKER_BYTES = {".xz": 100 << 20, ".bz2": 8 << 20, ".zst": 8 << 20, ".zstd": 8 << 20}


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


def _check(source: Source, options: Options, kind: Kind, out: PathLike | None, arpa: bool) -> None:
    """What can be refused before any work."""
    paths = source if isinstance(source, list | tuple) else []
    files: list[PathLike] = [each for each in paths[:10_000] if isinstance(each, os.PathLike)]
    files += [each for each in (source, options.valid) if isinstance(each, str | os.PathLike)]
    for path in files:
        if os.fspath(path) != "-":
            os.stat(path)
    if out is not None:
        check_destination(out, kind, options.nemo, arpa)
        check_not_input(out, files)
    elif options.nemo:
        raise TorchknError("nemo is a form of ARPA; give out= a name that ends in .arpa")
    if options.nemo and options.tokenizer is None and options.vocab_size is None:
        raise TorchknError("--nemo is for a model over tokens; give its --tokenizer")


def _choose_kind(options: Options) -> Kind:
    kind = next(kind for kind in map(kind_named, KINDS) if kind.trains(options))
    for each in fields(options):
        if each.name in kind.refused_options and getattr(options, each.name) is not each.default:
            other = f"--smoothing {options.smoothing}" if options.finite_order else "--order inf"
            raise TorchknError(f"--{each.name.replace('_', '-')} does not apply to {other}")
    kind.check(options)
    return kind


def _read(
    space: Workspace, source: Source, options: Options
) -> tuple[Corpus, Packed | None, dict[str, Any]]:
    """(the corpus, the validation text, what the model should record of its reading)."""
    corpus, valid = read_corpus(space, source, options, watch := NfcWatch()), None
    if options.valid is not None:
        valid = read_held_out(corpus.encoder, options.valid, options.encoding, options.reader())
    return corpus, valid, {COMPOSED: True} if watch.changed else {}


def _estimate(space: Workspace, source: Source, options: Options, kind: Kind) -> Checkpoint:
    corpus, valid, notes = _read(space, source, options)
    checkpoint = kind.train(space, corpus, options, valid)
    return replace(checkpoint, about=checkpoint.about | notes)


def _estimate_arpa(
    space: Workspace, source: Source, options: Options, out: PathLike, tables: bool
) -> tuple[list[int], Checkpoint | None]:
    from torchkn.models.backoff.train import estimate_arpa

    # ARPA is matched byte for byte, so its words must stay as they were written.
    options = replace(options, nfc=bool(options.nfc))
    space.set_aside(_PACKER_BYTES.get(Path(out).suffix.lower(), 0), "compressing the output")
    corpus, valid, notes = _read(space, source, options)
    (nemo_spelling if options.nemo else plain_spelling)(corpus.encoder)  # refuses before the work

    def make_writer(encoder: Any, about: dict[str, Any]) -> ArpaWriter:
        about.update(notes)
        return ArpaWriter(out, encoder, about, options.nemo)

    order = options.finite_order
    assert order is not None
    return estimate_arpa(space, corpus, order, options.recipe, valid, make_writer, tables)


def _in_memory(checkpoint: Checkpoint) -> Checkpoint:
    tensors = checkpoint.tensors
    for name, tensor in tensors.items():  # one at a time, so that each column is then freed
        tensors[name] = in_memory(tensor) if isinstance(tensor, Column) else tensor
    return replace(checkpoint, tensors=tensors)


def _held(space: Workspace, checkpoint: Checkpoint, may_map: bool) -> Checkpoint:
    """The model, in a form that outlives the workspace."""
    size = sum(each.nbytes for each in checkpoint.tensors.values() if isinstance(each, Column))
    if size <= space.room // (2 if may_map else 1):
        return _in_memory(checkpoint)
    if not may_map:
        raise TorchknError(
            f"the model's {format_size(size)} do not fit in memory; train with --out "
            "MODEL.safetensors, which streams to the disk"
        )
    write_checkpoint(path := os.path.join(space.folder(), "model"), checkpoint)
    return replace(read_checkpoint(path), mapped=False)  # the map stays, but its name does not


@contextmanager
def _training(
    source: Source, options: Options, out: PathLike | None, arpa: bool = False
) -> Iterator[tuple[Workspace, Kind]]:
    kind = _choose_kind(options)
    _check(source, options, kind, out, arpa)
    with progress_line(), _workspace(options) as space:
        yield space, kind


def train_arpa(source: Source, options: Options, out: PathLike) -> list[int]:
    """Write an ARPA file, and build no tables. Returns how many n-grams each order has."""
    with _training(source, options, out, arpa=True) as (space, _):
        return _estimate_arpa(space, source, options, out, tables=False)[0]


def train_checkpoint(source: Source, options: Options, out: PathLike | None) -> Checkpoint:
    """Train a model. With `out` it streams to that file, and a checkpoint is mapped from it."""
    with _training(source, options, out) as (space, kind):
        if out is not None and is_arpa(out):
            made = _estimate_arpa(space, source, options, out, tables=True)[1]
            assert made is not None
            return _held(space, made, may_map=True)
        checkpoint = _estimate(space, source, options, kind)
        if out is not None:
            write_checkpoint(out, checkpoint)
        if out is None or is_stream(out):
            return _held(space, checkpoint, may_map=out is not None)
    return read_checkpoint(out)
