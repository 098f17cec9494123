"""The model and the text of `score` and `perplexity`."""

import os
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

from torchkn.cli import flags
from torchkn.models.loader import open_engine
from torchkn.models.running.engine import Engine
from torchkn.runtime.files import check_not_input, plain_suffix
from torchkn.text.lookalikes import read_sentences
from torchkn.text.reader import Block

_RECORDS = (".jsonl", ".ndjson", ".parquet")


def holds_records(arguments: Namespace, path: str) -> bool:
    return arguments.text_field is not None or plain_suffix(path) in _RECORDS


def open_text(
    arguments: Namespace, running: bool = True, whole: bool = False
) -> tuple[Engine, Iterator[Block]]:
    """With `whole`, or with a recipe, each record's text is one line, with `INNER_BREAK`s."""
    for path in arguments.files:
        if path != "-":
            os.stat(path)
    check_not_input("-", arguments.files)
    engine = open_engine(flags.model_file(arguments, arguments.model), arguments.device, running)
    if arguments.recipe is not None:
        engine = replace(engine, encoder=engine.encoder.with_recipe(arguments.recipe))

    def blocks(path: str) -> Iterator[Block]:
        if not holds_records(arguments, path):
            return read_sentences(path, arguments.encoding, engine.block_bytes)
        from torchkn.text.documents import DocumentReader

        joined = whole or engine.encoder.normaliser.recipe is not None
        return DocumentReader(arguments.encoding, arguments.text_field or "text", joined).file(path)

    return engine, (block for path in arguments.files for block in blocks(path))
