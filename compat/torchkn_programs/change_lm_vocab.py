"""SRILM's `change-lm-vocab`: keep the n-grams of the listed words, and normalise again."""

from torchkn_programs import ngram
from torchkn_programs.flags import SWITCH, Flag, UsageError, name, parse

# It passes the flags that are not its own to `ngram`.
FLAGS = {key: flag for key, flag in ngram.FLAGS.items() if not key.startswith(("mix", "limit"))}
FLAGS |= {"lm": Flag(name, "-"), "write-lm": Flag(name, "-"), "subset": SWITCH}


def run(words: list[str]) -> None:
    given = parse(ngram.FLAGS, []) | parse(FLAGS, words) | {"renorm": True}
    if (listed := given["vocab"]) is None:
        raise UsageError("give the words to keep with -vocab")
    ngram.work(given | {"vocab": None if given["subset"] else listed}, only=listed)
