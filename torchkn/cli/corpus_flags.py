"""The flags that say how a training corpus is read, for `train` and `compare`."""

import argparse

from torchkn.cli import flags

CORPUS_HELP = (
    "text with one sentence on each line, JSON Lines or Parquet; text may be compressed, and - "
    "is standard input"
)


def add_corpus_flags(add: flags.Add) -> None:
    add(
        "--text-field",
        metavar="NAME",
        help="the field of JSON Lines or Parquet that holds the text (default: text, for a file "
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
