"""The flags that say how a training corpus is read, for `train` and `compare`."""

from torchkn.cli import flags


def add_corpus_flags(add: flags.Add) -> None:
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
