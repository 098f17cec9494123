"""Whatever a user gives as text, as batches: paths, strings, records or id sequences."""

import os
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, nullcontext
from itertools import chain, groupby, islice
from typing import Any, cast

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.files import PathLike, check_named
from torchkn.text.documents import DocumentReader
from torchkn.text.encoder import Encoder
from torchkn.text.lookalikes import format_doubts, read_sentences
from torchkn.text.packed import Packed, join, without_blanks
from torchkn.text.reader import BLOCK_BYTES, Block, display_name, read_progress
from torchkn.text.records import is_missing
from torchkn.text.strings import join_sentences
from torchkn.text.vocabulary import Vocabulary

Source = PathLike | Iterable[Any]  # a path, or sentences, Path objects, records or id sequences
_BATCH = 8192  # sentences


def _rows(table: Any) -> Iterator[dict[str, Any]]:
    """Of pandas, Polars or Arrow, whose own iterators give columns or their names."""
    for start in range(0, len(table), _BATCH):
        if hasattr(table, "iloc"):
            some = table.iloc[start : start + _BATCH].astype(object)
            yield from some.where(some.notna(), None).to_dict("records")
        else:
            some = table.slice(start, _BATCH)
            yield from some.to_dicts() if hasattr(some, "to_dicts") else some.to_pylist()


def batches_of(
    source: Source,
    encoding: str | None,
    size: int = BLOCK_BYTES,
    reader: DocumentReader | None = None,
) -> Generator[Block | list[Any], None, None]:
    """Blocks of text, or lists of id sequences. Only a `reader` takes the text out of records."""

    def file(path: PathLike, advance: Any = None) -> Iterator[Block]:
        if reader is None:
            return read_sentences(path, encoding, size, advance)
        return reader.file(path, advance)

    if isinstance(source, str | os.PathLike):
        check_named(source, "the name of a text")
        with read_progress([source], pipes=reader is not None) as advance:
            yield from file(source, advance)
        return
    if isinstance(source, Mapping):
        raise TorchknError("a corpus is a path or an iterable of sentences, not a dictionary")
    number, first, watching = 1, True, reader is None or not reader.whole
    parts: Iterable[Any] = [source] if hasattr(source, "columns") else source
    for kind, items in groupby(parts, type):
        if issubclass(kind, os.PathLike):
            paths: Any = ("-" if os.fspath(path) == "-" else path for path in items)
            listed = isinstance(source, list | tuple)  # a generator may fetch its files late
            with read_progress(paths := list(paths)) if listed else nullcontext() as shared:
                for path in paths:
                    yield from file(path, shared)
        elif issubclass(kind, Mapping) and reader is not None:
            yield from reader.records(cast(Any, items))
        elif hasattr(kind, "columns"):
            if reader is None or not (hasattr(kind, "iloc") or hasattr(kind, "slice")):
                raise TorchknError(f"give the column of text, not the whole {kind.__name__}")
            yield from reader.records(chain.from_iterable(map(_rows, items)))
        elif issubclass(kind, bytes | Mapping) or not hasattr(kind, "__len__"):
            for item in items:  # a missing text is skipped, as in a record
                if not is_missing(item):
                    raise TorchknError(
                        f"a corpus holds strings, Path objects or id sequences, not {kind.__name__}"
                    )
                number += 1
        else:
            while batch := list(islice(items, _BATCH)):
                made = join_sentences(batch, number) if issubclass(kind, str) else batch
                if first and reader and not reader.weighted and isinstance(made, Block):
                    reader.doubt("the corpus", format_doubts(made.data))
                if watching and isinstance(made, Block) and "\n" in "".join(map(str.strip, batch)):
                    watching, at = False, next(k for k, s in enumerate(batch) if "\n" in s.strip())
                    warn(
                        f"sentence {number + at:,} has a line break, which counts as a space; to "
                        "make a sentence of each line, split the text with splitlines()"
                    )
                yield made
                number, first = number + len(batch), False


def text_blocks(
    source: Source,
    encoding: str | None,
    size: int = BLOCK_BYTES,
    reader: DocumentReader | None = None,
) -> Iterator[Block]:
    for batch in batches_of(source, encoding, size, reader):
        if not isinstance(batch, Block):
            raise TorchknError("this needs text, as files or strings, not id sequences")
        yield batch


def _pack_ids(sequences: list[Any], vocab: Vocabulary) -> Packed:
    """Id sequences, whose own leading `<s>` and closing `</s>` are not added twice."""
    arrays = [np.asarray(each.cpu() if hasattr(each, "cpu") else each) for each in sequences]
    if any(each.ndim != 1 or (each.size and each.dtype.kind not in "iu") for each in arrays):
        raise TorchknError("a sentence must be a string or a flat sequence of integer ids")
    closing = np.array([vocab.eos_id])
    closed = chain.from_iterable((each, closing) for each in arrays)
    ids = np.concatenate(list(closed), dtype=np.int64, casting="unsafe")
    if (outside := ids[(ids < 0) | (ids >= len(vocab))]).size:
        raise TorchknError(f"id {outside[0]} is outside the vocabulary of {len(vocab):,}")
    ids[ids == vocab.bos_id] = vocab.eos_id  # either marker ends a sentence; blanks then go
    ends = np.flatnonzero(ids == vocab.eos_id) + 1
    return Packed(ids.astype(np.int32), np.append(0, ends))


def encode_batch(encoder: Encoder, batch: Block | list[Any]) -> Packed:
    if isinstance(batch, Block):
        return encoder.encode(batch)
    return _pack_ids(batch, encoder.vocab)


def read_held_out(
    encoder: Encoder,
    source: Source,
    encoding: str | None = None,
    reader: DocumentReader | None = None,
) -> Packed:
    """A validation or test text, whole, as a model's ids and without blank sentences."""
    with closing(batches_of(source, encoding, reader=reader)) as batches:
        parts = [without_blanks(encode_batch(encoder, batch)) for batch in batches]
    if not any(len(part.ids) for part in parts):
        raise TorchknError(f"{describe_source(source, 'the held-out text')}: there are no words")
    return join(parts)


def describe_source(source: Source, otherwise: str) -> str:
    if isinstance(source, list) and len(source) == 1 and isinstance(source[0], os.PathLike):
        source = os.fspath(source[0])
    return display_name(source) if isinstance(source, str | os.PathLike) else otherwise
