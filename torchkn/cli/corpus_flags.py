"""The flags that say how a training corpus is read, for `train`, `count` and `compare`."""

import argparse
import sys
from pathlib import Path

from torchkn.cli import flags
from torchkn.errors import TorchknError

CORPUS_HELP = (
    "text with one sentence on each line, JSON Lines, Parquet, or a folder of those; text may be "
    "compressed, and - is standard input"
)


class UsualOrder(str):
    """The default of `--order`, which can be told from the same number given."""


def corpus_paths(given: list[str], optional: bool, purpose: str) -> list[Path]:
    """The files to read. Without any that is standard input, unless the text is `optional`."""
    if not given and not optional and sys.stdin.isatty():
        raise TorchknError(f"name the text to {purpose}, or send it to standard input")
    return list(map(Path, given or ["-"] * (not optional)))


def add_count_flags(add: flags.Add, more_orders: str = "") -> None:
    add(
        "-o",
        "--order",
        default=UsualOrder("5"),
        metavar="N",
        help=f"the length of the longest n-grams: 1 to 20{more_orders}",
    )
    add(
        "--counts",
        nargs="+",
        metavar="FILE",
        help="add the n-gram counts in these files or folders: SRILM's, Web 1T's or Google "
        "Books' (default: none)",
    )
    add(
        "--weighted",
        action="store_true",
        help="each line starts with a number, which says how often it counts",
    )
    add(
        "--weight-field",
        metavar="NAME",
        help="the field of JSON Lines or Parquet that says how often a record counts (default: "
        "once)",
    )


def add_corpus_flags(add: flags.Add) -> None:
    add(
        "--text-field",
        metavar="NAME",
        help="the field of JSON Lines or Parquet that holds the text, such as meta.body (default: "
        "text, for a file "
        "that is Parquet or is named .jsonl)",
    )
    add(
        "--lowercase",
        action="store_true",
        help="lowercase the text; the model remembers this, and does it when it scores",
    )
    add(
        "--strip-punctuation",
        action="store_true",
        help="turn punctuation into spaces; the model remembers this too",
    )
    add(
        "--characters",
        action="store_true",
        help="make a word of each character of Chinese, Japanese, Thai and other scripts without "
        "spaces; the model remembers this too",
    )
    add(
        "--nfc",
        action=argparse.BooleanOptionalAction,
        help="compose accents, so that both spellings of a letter match (default: on, except "
        "when training writes ARPA)",
    )
    add(
        "--recipe",
        dest="text_recipe",
        choices=("ccnet", "datatrove"),
        help="prepare each document as that corpus filter does, and count it as one sentence "
        "(default: no recipe)",
    )
    add(
        "--vocab",
        metavar="FILE",
        help="keep only these words, and count the rest as <unk> (default: keep every word)",
    )
    add(
        "--vocab-size",
        type=int,
        metavar="N",
        help="keep only the N most frequent words (default: no limit)",
    )
    add(
        "--min-count",
        type=int,
        metavar="N",
        help="keep only the words that occur at least N times (default: 1)",
    )
    add(
        "--tokenizer",
        metavar="NAME",
        help="count this tokenizer's tokens: a Hugging Face name or folder, a tokenizer.json, or "
        "a SentencePiece file (default: count words)",
    )
    add("--seed", type=int, default=0, help="the random seed for fitting a skip n-gram model")
    flags.encoding(add)
