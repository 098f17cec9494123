"""The perplexity of whole documents."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchkn import _hints as hints
from torchkn.errors import TorchknError, warn
from torchkn.models.files.model_file import ModelFile
from torchkn.models.loader import open_engine
from torchkn.models.running.engine import Engine
from torchkn.models.running.perplexity import oov_doubt
from torchkn.runtime.arrays import LN10, Array, offsets_of, segment_sums
from torchkn.runtime.hub import local_path
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.text.packed import without_blanks
from torchkn.text.reader import Block
from torchkn.text.recipes import INNER_BREAK

_KEPT_OPEN = 8  # models, for a pipeline that has one for each language
_ENOUGH_WORDS = 1000  # in one call, to judge its share of OOV words


class Measured(NamedTuple):
    perplexities: Array  # float64; NaN for a document without words
    oov: int
    words: int


def _by_lines(engine: Engine, documents: list[bytes]) -> Measured:
    """Each line of a document is a sentence, and blank lines are skipped."""
    packed = engine.encoder.encode(Block(b"\n".join([*documents, b""]), "a document's line", 1))
    lengths = np.diff(packed.offsets)
    lines = offsets_of([document.count(b"\n") + 1 for document in documents])
    offsets = offsets_of(lengths * (lengths > 1))[lines]
    scored = engine.score(*without_blanks(packed)[:2])
    with np.errstate(all="ignore"):
        found = np.exp(-segment_sums(scored.logprob, offsets) / np.diff(offsets))
    return Measured(found, int(np.count_nonzero(scored.oov)), len(packed.ids) - len(lengths))


def _by_recipe(engine: Engine, documents: list[bytes]) -> Measured:
    """Each document is one sentence, and its perplexity is rounded to one decimal."""
    lines = [document.replace(b"\n", INNER_BREAK) for document in documents]
    ids, offsets, _ = engine.encoder.encode(Block(b"\n".join([*lines, b""]), "document", 1))
    scored, lengths = engine.score(ids, offsets), np.diff(offsets)
    # KenLM's module adds up in float32, which shows in the first decimal of a long document.
    log10 = np.multiply(scored.logprob, 1 / LN10, dtype=np.float64).astype(np.float32)
    with np.errstate(all="ignore"):
        found = (10.0 ** (-segment_sums(log10, offsets, np.float32) / lengths)).round(1)
    if engine.encoder.normaliser.recipe == "ccnet":  # datatrove scores the lone </s>
        found[lengths == 1] = np.nan
    return Measured(found, int(np.count_nonzero(scored.oov)), len(ids) - len(lengths))


def measure_documents(engine: Engine, documents: list[bytes]) -> Measured:
    return (_by_recipe if engine.encoder.normaliser.recipe else _by_lines)(engine, documents)


def with_recipe(engine: Engine, recipe: str | None) -> Engine:
    """Without a recipe, the model keeps any that it was trained with."""
    return engine if recipe is None else replace(engine, encoder=engine.encoder.with_recipe(recipe))


def file_stamp(path: Any) -> tuple[str, int, int]:
    """What changes when a file does."""
    found = os.stat(path)
    return os.fspath(path), found.st_size, found.st_mtime_ns


@dataclass(frozen=True)
class Scorer:
    """A model's files as they are now, under names that hold in any working folder."""

    file: ModelFile
    stamps: tuple[Any, ...]

    @staticmethod
    def of(file: ModelFile) -> "Scorer":
        file = file.absolute()
        stamps: list[Any] = [file_stamp(file.path)]
        if isinstance(file.tokenizer, str | os.PathLike):
            if (path := Path(local_path(file.tokenizer))).exists():
                file = replace(file, tokenizer=os.path.abspath(path))
                parts = sorted(path.glob("*.json")) if path.is_dir() else [path]
                stamps += [file_stamp(os.path.abspath(part)) for part in parts]
            stamps.append(os.fspath(file.tokenizer))
        return Scorer(file, tuple(stamps))

    @property
    def paths(self) -> list[str]:
        return [stamp[0] for stamp in self.stamps if isinstance(stamp, tuple)]

    def open(self, device: Any) -> Engine:
        return open_engine(self.file, device, running=False)


_opened = lru_cache(_KEPT_OPEN)(Scorer.open)


def _batches(documents: Iterable[str | None], size: int) -> Iterator[list[bytes]]:
    batch, held = [], 0
    for number, text in enumerate(documents, 1):
        if not isinstance(text, str | None):
            raise TorchknError(f"document {number} must be a string, not {type(text).__name__}")
        batch.append((text or "").encode("utf-8", "replace"))
        if (held := held + len(batch[-1]) + 1) >= size:
            yield batch
            batch, held = [], 0
    if batch:
        yield batch


def document_perplexities(
    model: hints.Model,
    documents: Iterable[str | None],
    *,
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
        documents: The texts. Without a recipe, each line of a document is a sentence. `None` is
            an empty document.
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
    if isinstance(documents, str | bytes):
        raise TorchknError("documents must be a list of strings; put a single one in a list")
    if isinstance(model, str | os.PathLike):
        engine = _opened(Scorer.of(ModelFile(model, tokenizer=tokenizer)), device)
    elif tokenizer is None:
        engine = open_engine(model, running=False)
    else:
        raise TorchknError("the model is already open; give the tokenizer to torchkn.load")
    engine = with_recipe(engine, recipe)
    batches = list(_batches(documents, engine.block_bytes))
    threads = min(max(thread_count(), engine.least_threads), len(batches)) or 1
    parts = list(ordered_map(lambda batch: measure_documents(engine, batch), batches, threads))
    oov, words = sum(part.oov for part in parts), sum(part.words for part in parts)
    if words >= _ENOUGH_WORDS and (doubt := oov_doubt(engine.encoder, oov, words)):
        warn(doubt.replace("--tokenizer", "tokenizer="))
    return np.concatenate([np.empty(0), *(part.perplexities for part in parts)])
