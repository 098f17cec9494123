"""The model and the text of `score` and `perplexity`."""

import os
from argparse import Namespace
from collections.abc import Iterator

from torchkn.cli import flags
from torchkn.models.loader import open_engine
from torchkn.models.running.engine import Engine
from torchkn.runtime.files import check_not_input
from torchkn.text.lookalikes import read_sentences
from torchkn.text.reader import Block


def open_text(arguments: Namespace, running: bool = True) -> tuple[Engine, Iterator[Block]]:
    for path in arguments.files:
        if path != "-":
            os.stat(path)
    check_not_input("-", arguments.files)
    engine = open_engine(flags.model_file(arguments, arguments.model), arguments.device, running)
    size, encoding = engine.block_bytes, arguments.encoding
    return engine, (
        block for path in arguments.files for block in read_sentences(path, encoding, size)
    )
