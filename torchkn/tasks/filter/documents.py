"""Opening what scores whole documents, and the public functions that do so."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from torchkn import _hints as hints
from torchkn.errors import TorchknError, warn
from torchkn.estimate.batches import Source, describe_source, text_blocks
from torchkn.models.files.model_file import ModelFile
from torchkn.models.loader import open_engine
from torchkn.models.running.engine import Engine
from torchkn.runtime.arrays import Array
from torchkn.runtime.hub import local_path
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tasks.filter import likeness
from torchkn.tasks.filter.meters import Contrast, Likeness, Meter, Perplexities
from torchkn.text.documents import DocumentReader
from torchkn.text.records import is_missing

_KEPT_OPEN = 8  # models, for a pipeline that has one for each language
_ENOUGH_WORDS = 1000  # in one call, to judge its share of OOV words


def with_recipe(engine: Engine, recipe: str | None) -> Engine:
    """Without a recipe, the model keeps any that it was trained with."""
    return engine if recipe is None else replace(engine, encoder=engine.encoder.with_recipe(recipe))


def file_stamp(path: Any) -> tuple[str, int, int]:
    """What changes when a file does."""
    found = os.stat(path)
    return os.fspath(path), found.st_size, found.st_mtime_ns


def _stamped(file: ModelFile) -> tuple[ModelFile, list[Any]]:
    file = file.absolute()
    stamps: list[Any] = [file_stamp(file.path)]
    if isinstance(file.tokenizer, str | os.PathLike):
        if (path := Path(local_path(file.tokenizer))).exists():
            file = replace(file, tokenizer=os.path.abspath(path))
            parts = sorted(path.glob("*.json")) if path.is_dir() else [path]
            stamps += [file_stamp(os.path.abspath(part)) for part in parts]
        stamps.append(os.fspath(file.tokenizer))
    return file, stamps


def _meter(engines: Sequence[Engine], recipe: str | None) -> Meter:
    meters = [Perplexities(with_recipe(each, recipe)) for each in engines]
    return meters[0] if len(meters) == 1 else Contrast(*meters)


@dataclass(frozen=True)
class Scorer:
    """The files that give the scores as they are now, under names that hold in any working folder.

    They are one model, a good and a bad one, or the counts that `--like` made.
    """

    files: tuple[ModelFile, ...]
    stamps: tuple[Any, ...]
    like: bool = False

    @staticmethod
    def of(*files: ModelFile, like: bool = False) -> "Scorer":
        stamped = list(map(_stamped, files))
        stamps = tuple(stamp for _, own in stamped for stamp in own)
        return Scorer(tuple(file for file, _ in stamped), stamps, like)

    @property
    def paths(self) -> list[str]:
        return [stamp[0] for stamp in self.stamps if isinstance(stamp, tuple)]

    def open(self, device: Any, recipe: str | None) -> Meter:
        if self.like:
            return Likeness(likeness.load_counts(self.files[0].path))
        return _meter([open_engine(file, device, running=False) for file in self.files], recipe)


_opened = lru_cache(_KEPT_OPEN)(Scorer.open)


def sample_batches(sample: Source, reader: DocumentReader) -> Iterator[list[bytes]]:
    return ([block.data] for block in text_blocks(sample, reader.encoding, reader=reader))


def _batches(documents: Iterable[str | None], size: int) -> Iterator[list[bytes]]:
    if isinstance(documents, Mapping) or hasattr(type(documents), "columns"):
        raise TorchknError("documents is a table; give its column of text, such as table['text']")
    if isinstance(documents, str | bytes) or not isinstance(documents, Iterable):
        raise TorchknError("documents must be a list of strings; put a single one in a list")
    batch, held = [], 0
    for number, text in enumerate(documents, 1):
        if not (isinstance(text, str) or is_missing(text)):
            raise TorchknError(f"document {number} must be a string, not {type(text).__name__}")
        batch.append(text.encode("utf-8", "replace") if isinstance(text, str) else b"")
        if (held := held + len(batch[-1]) + 1) >= size:
            yield batch
            batch, held = [], 0
    if batch:
        yield batch


def _measure(meter: Meter, batches: list[list[bytes]]) -> Array:
    threads = min(max(thread_count(), meter.least_threads), len(batches)) or 1
    parts = list(ordered_map(meter, batches, threads))
    oov, words = sum(part.oov for part in parts), sum(part.words for part in parts)
    if doubt := meter.doubt(oov * (words >= _ENOUGH_WORDS), words):
        warn(doubt.replace("--tokenizer", "tokenizer="))
    return np.concatenate([np.empty(0), *(part.perplexities for part in parts)])


def document_likeness(sample: Source, documents: Iterable[str | None]) -> Array:
    """Score each document by how like a sample it is, as `torchkn filter --like` does.

    Args:
        sample: Text of the kind that you want, as `train` takes it, or a file that
            `filter --save-like` wrote.
        documents: The pool of texts. Unless the sample is a saved one, they are also what it is
            compared with, so give all of them in one call.

    Returns:
        A float64 NumPy array with a number for each document, which is lower for one that is more
        like the sample. A document without words gets NaN.

    Raises:
        TorchknError: The sample has almost no words, or a document is not a string.

    Example:
        >>> pool = ["call my aunt today", "whereas the parties agree"]
        >>> like, unlike = torchkn.document_likeness("examples/corpus.txt", pool)
        >>> bool(like < unlike)
        True
    """
    batches = list(_batches(documents, Meter.block_bytes))
    if isinstance(sample, str | os.PathLike) and likeness.is_saved(sample):
        return _measure(_opened(Scorer.of(ModelFile(sample), like=True), "cpu", None), batches)
    name = describe_source(sample, "the sample")
    counts = likeness.count_both(sample_batches(sample, DocumentReader()), name, batches)
    return _measure(Likeness(counts), batches)


def document_perplexities(
    model: hints.Model,
    documents: Iterable[str | None],
    *,
    against: hints.Model | None = None,
    tokenizer: hints.Tokenizer | None = None,
    recipe: str | None = None,
    device: hints.Device = "cpu",
) -> Array:
    """Give each document's perplexity, as `torchkn filter` computes it.

    A model that is given by its path is opened once in each process, and stays open for later
    calls. So a path suits `datasets.map` and datatrove, which send their steps to other processes.
    `datasets` caches by the path and not by the file, so also put the file's time in `fn_kwargs`.

    Args:
        model: A `LanguageModel`, or the path of anything that `load` opens.
        documents: The texts. Without a recipe, each line of a document is a sentence. `None`, or
            a missing value of pandas, is an empty document.
        against: A model of the text that is not wanted. Each document then gets the ratio of its
            perplexities under the two models, as with `filter --against`.
        tokenizer: The tokenizer whose pieces are the model's words, as `load` takes it. Give it
            only with a path.
        recipe: `"ccnet"` or `"datatrove"`: prepare and score each document as that filter does,
            and round to one decimal. The default is the recipe that the model was trained with,
            if there was one.
        device: Where a model that is given by its path computes.

    Returns:
        A float64 NumPy array with one number for each document. A document without words gets
        NaN, except under datatrove's recipe, which scores it as an empty sentence.

    Raises:
        TorchknError: A document is not a string, the recipe is unknown, or the model cannot be
            opened with this tokenizer.
        OSError: The model's file cannot be read.

    Example:
        >>> lm = torchkn.train("examples/corpus.txt", order=3)
        >>> good, bad = torchkn.document_perplexities(lm, ["call my aunt", "aunt my call"])
        >>> bool(good < bad)
        True
    """
    models: list[Any] = [model] if against is None else [model, against]
    if all(isinstance(each, str | os.PathLike) for each in models):
        scorer = Scorer.of(*(ModelFile(each, tokenizer=tokenizer) for each in models))
        meter = _opened(scorer, device, recipe)
    elif tokenizer is None:
        meter = _meter([open_engine(each, running=False) for each in models], recipe)
    else:
        raise TorchknError("the model is already open; give the tokenizer to torchkn.load")
    return _measure(meter, list(_batches(documents, meter.block_bytes)))
