"""The model and the text of `score` and `perplexity`."""

import os
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

from torchkn.cli import flags
from torchkn.models.loader import open_engine
from torchkn.models.running.engine import Engine
from torchkn.runtime.files import check_not_input, plain_suffix
from torchkn.text.documents import JSON_SUFFIXES, USUAL_FIELD, DocumentReader, file_kind
from torchkn.text.lookalikes import read_sentences
from torchkn.text.reader import Block


def holds_records(arguments: Namespace, path: str) -> bool:
    """A pipe cannot be looked into first, so it may hold them if its name or the flag says so."""
    flagged = arguments.text_field is not None
    if plain_suffix(path) in JSON_SUFFIXES or path == "-" or not os.path.isfile(path):
        return flagged or plain_suffix(path) in JSON_SUFFIXES
    return file_kind(path, arguments.encoding, flagged) != "plain"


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
        joined = whole or engine.encoder.normaliser.recipe is not None
        field = arguments.text_field or USUAL_FIELD
        return DocumentReader(arguments.encoding, field, joined).file(path)

    return engine, (block for path in arguments.files for block in blocks(path))
