"""The flags that say how a training corpus is read, for `train`, `count` and `compare`."""

import sys
from pathlib import Path

from torchkn.cli import flags
from torchkn.errors import TorchknError, warn
from torchkn.runtime.files import check_named

CORPUS_HELP = (
    "text with one sentence on each line, JSON Lines, Parquet, or a folder of those; text may be "
    "compressed, and - is standard input"
)


def corpus_paths(given: list[str], optional: bool, purpose: str) -> list[Path]:
    """The files to read. Without any that is standard input, unless the text is `optional`."""
    if given == [""] and not optional:  # NeMo's script passes this to lmplz
        warn("the corpus is an empty string, so standard input is read")
        given = []
    for name in given:
        check_named(name, "the name of a corpus")
    if not given and not optional and sys.stdin.isatty():
        raise TorchknError(f"name the text to {purpose}, or send it to standard input")
    return list(map(Path, given or ["-"] * (not optional)))


def add_corpus_flags(add: flags.Add) -> None:
    flags.options(add, "text_field", "lowercase", "strip_punctuation", "characters", "nfc")
    flags.options(add, "text_recipe", "vocab", "vocab_size", "min_count", "tokenizer")
    flags.options(add, "unk", "seed", "encoding")
