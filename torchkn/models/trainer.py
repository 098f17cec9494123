"""The way from text to a checkpoint, for every kind of model."""

import math
import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from torchkn.errors import TorchknError
from torchkn.estimate.batches import Source, read_held_out
from torchkn.estimate.corpus import Corpus, NfcWatch, read_corpus
from torchkn.estimate.options import Options
from torchkn.estimate.recover import NoCounts
from torchkn.formats.arpa.spelling import nemo_spelling, plain_spelling
from torchkn.formats.arpa.write import COMPOSED, ArpaWriter
from torchkn.formats.checkpoint import Checkpoint, bits_of, read_checkpoint, write_checkpoint
from torchkn.models.backoff.shrink import by_entropy
from torchkn.models.backoff.update import advising, open_earlier
from torchkn.models.contract.kind import Kind
from torchkn.models.contract.kinds import KINDS, kind_named, portable, summarise, tables_for
from torchkn.models.files.model_file import check_destination, write_model
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.files import PathLike, check_named, check_not_input, is_stream, sole_writer
from torchkn.runtime.memory import format_size, parse_size, release_freed_memory
from torchkn.runtime.progress import notice, progress_line
from torchkn.runtime.scratch import spill_folder
from torchkn.tables.build import in_memory
from torchkn.tables.file_formats import check_order
from torchkn.tables.table import ORDER_LIMIT
from torchkn.text.packed import Packed

_PACKER_BYTES = {".xz": 100 << 20, ".bz2": 8 << 20, ".zst": 8 << 20, ".zstd": 8 << 20}
_WRITING_BYTES = 130  # for each n-gram of the largest order, with the model that it is made from


@contextmanager
def workspace_for(options: Options) -> Iterator[Workspace]:
    memory = None if options.memory is None else parse_size(options.memory)
    with spill_folder(options.temp_dir) as folder:
        if options.workers is None and options.scheduler is None:
            space: AbstractContextManager[Workspace] = Workspace(memory, folder, options.threads)
        else:
            from torchkn.runtime.columns.cluster import cluster_workspace

            if options.scheduler and options.temp_dir and folder and folder != options.temp_dir:
                shutil.copymode(options.temp_dir, folder)  # its workers may be another user's
            space = cluster_workspace(memory, folder, options.workers, options.scheduler)
        with space as opened:
            yield opened


def _check(source: Source, options: Options, kind: Kind) -> None:
    """What can be refused before any work."""
    paths = source if isinstance(source, list | tuple) else []
    files: list[PathLike] = [each for each in paths[:10_000] if isinstance(each, os.PathLike)]
    named = (source, options.valid, *options.counts)
    files += [each for each in named if isinstance(each, str | os.PathLike)]
    for path in files:
        check_named(path, "the name of a text")
        if os.fspath(path) != "-":
            os.stat(path)
    if (out := options.out) is not None:
        check_destination(out, kind, options.nemo, options.format)
        check_not_input(out, files)
    elif options.nemo:
        raise TorchknError("nemo is a form of ARPA; give out= a name that ends in .arpa")
    over_words = options.tokenizer is None and options.vocab_size is None and options.update is None
    if options.nemo and over_words:
        raise TorchknError("--nemo is for a model over tokens; give its --tokenizer")
    if options.out_format in ("probing", "trie"):
        check_order(options.finite_order or 2)


def _choose_kind(options: Options) -> Kind:
    kind = next(kind for kind in map(kind_named, KINDS) if kind.trains(options))
    for each in fields(options):
        given = getattr(options, each.name)  # arrays and tables compare item by item
        if each.name in kind.refused_options and (
            getattr(given, "ndim", 0) > 0 or given not in (each.default, [])
        ):
            other = f"--smoothing {options.smoothing}" if options.finite_order else "--order inf"
            raise TorchknError(f"--{each.name.replace('_', '-')} does not apply to {other}")
    kind.check(options)
    return kind


class Read(NamedTuple):
    options: Options  # with the settings of any model that is updated
    corpus: Corpus
    valid: Packed | None
    notes: dict[str, Any]  # what the model should record of its reading


def read_inputs(space: Workspace, source: Source, options: Options) -> Read:
    earlier = start = valid = None
    if options.update is not None:
        adds = bool(options.counts) or not isinstance(source, list | tuple) or bool(source)
        options, earlier, start = open_earlier(options, adds)
    elif options.out_format != "safetensors":  # matched byte for byte, so words stay as written
        options = replace(options, nfc=bool(options.nfc))
    order = options.finite_order or ORDER_LIMIT
    corpus = read_corpus(space, source, options, watch := NfcWatch(), order=order, start=start)
    if options.valid is not None:
        valid = read_held_out(corpus.encoder, options.valid, options.encoding, options.reader())
    composed = watch.changed or (earlier is not None and earlier.about.get(COMPOSED))
    notes = {COMPOSED: True} if composed else {}
    return Read(options, corpus._replace(earlier=earlier), valid, notes)


def _estimate(space: Workspace, source: Source, options: Options, kind: Kind) -> Checkpoint:
    options, corpus, valid, notes = read_inputs(space, source, options)
    if options.out_format != "safetensors":
        (nemo_spelling if options.nemo else plain_spelling)(corpus.encoder)  # refuses early
    checkpoint = kind.train(space, corpus, options, valid)
    return replace(checkpoint, about=checkpoint.about | notes)


def _estimate_arpa(
    space: Workspace, source: Source, options: Options, tables: bool
) -> tuple[list[int], Checkpoint | None]:
    from torchkn.models.backoff.train import estimate_arpa

    out = options.out or "-"
    space.set_aside(_PACKER_BYTES.get(Path(out).suffix.lower(), 0), "compressing the output")
    options, corpus, valid, notes = read_inputs(space, source, options)
    (nemo_spelling if options.nemo else plain_spelling)(corpus.encoder)  # refuses before the work

    def make_writer(encoder: Any, about: dict[str, Any]) -> ArpaWriter:
        about.update(notes)
        return ArpaWriter(out, encoder, about, options.nemo)

    return estimate_arpa(space, corpus, options, valid, make_writer, tables=tables)


def _in_memory(checkpoint: Checkpoint) -> Checkpoint:
    tensors = checkpoint.tensors
    for name, tensor in tensors.items():  # one at a time, so that each column is then freed
        release_freed_memory()
        tensors[name] = in_memory(tensor) if isinstance(tensor, Column) else tensor
    release_freed_memory()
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
def _training(source: Source, options: Options) -> Iterator[tuple[Workspace, Kind]]:
    kind = _choose_kind(options)
    _check(source, options, kind)
    turn = sole_writer(options.out) if options.out and options.update is not None else nullcontext()
    with turn, progress_line(), workspace_for(options) as space, advising(options):
        yield space, kind


def streams_arpa(options: Options) -> bool:
    return options.out is not None and options.out_format == "arpa" and options.budget is None


def train_arpa(source: Source, options: Options) -> list[int]:
    """Write an ARPA file, and build no tables. Returns how many n-grams each order has."""
    with _training(source, options) as (space, _):
        return _estimate_arpa(space, source, options, tables=False)[0]


def train_checkpoint(source: Source, options: Options) -> Checkpoint:
    """Train a model. With `out` it goes to that file, and a checkpoint is mapped from there."""
    with _training(source, options) as (space, kind):
        if streams_arpa(options):
            made = _estimate_arpa(space, source, options, tables=True)[1]
            assert made is not None
            return _held(space, made, may_map=True)
        checkpoint, out = _estimate(space, source, options, kind), options.out
        if out is None:
            return _held(space, checkpoint, may_map=False)
        if options.out_format != "safetensors":
            checkpoint = _held(space, checkpoint, may_map=True)
            counts = summarise(checkpoint)["ngrams"]
            if max(counts) * _WRITING_BYTES > space.room and options.memory is not None:
                raise TorchknError(
                    f"writing this format needs about {format_size(max(counts) * _WRITING_BYTES)}; "
                    "raise --memory"
                )
            write_model(out, checkpoint, options.nemo, options.format)
            return checkpoint
        write_checkpoint(out, checkpoint)
        if is_stream(out):
            return _held(space, checkpoint, may_map=True)
        return read_checkpoint(out)  # before the next update takes its turn


def pruned(model: Checkpoint, entropy: float | None, options: Options) -> Checkpoint:
    """A model within the options' budget, or one that is pruned at a threshold of entropy."""
    if [entropy, options.ngrams, options.size].count(None) != 2:
        raise TorchknError("give one of --entropy, --ngrams and --size")
    if entropy is not None and not 0 <= entropy < math.inf:
        raise TorchknError("--entropy must be a number of 0 or more, such as 1e-7")
    if model.normalised:
        tables_for(model := portable(model), "cannot prune")
    bits = bits_of(model) if options.out_format in ("safetensors", "trie") else None
    if (budget := options.budget) is None:
        if options.valid is not None:
            raise TorchknError("--valid is for --ngrams and --size")
        return by_entropy(model, entropy or 0, options.quantize or bits)
    try:
        with workspace_for(options) as space:
            kind = _choose_kind(options := replace(options, update=model))
            return _in_memory(_estimate(space, [], options, kind))
    except NoCounts as reason:
        said = f"pruned by relative entropy, as the model does not hold its counts: {reason}"
    made = by_entropy(model, budget._replace(most_bits=bits or 32))
    notice(said)
    return made
