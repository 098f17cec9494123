"""KenLM's `build_binary`: an ARPA file to a probing binary or a trie."""

import math
import sys
from functools import partial

from torchkn.formats.arpa.read import read_arpa
from torchkn.formats.checkpoint import backoff_tables
from torchkn.formats.kenlm.write import write_kenlm
from torchkn.runtime.arrays import LN10
from torchkn.text.vocabulary import UNK
from torchkn_programs import text
from torchkn_programs.flags import (
    FILE,
    SWITCH,
    Flag,
    UsageError,
    number,
    parse,
    refuse_warnings,
)

FLAGS = {
    "s": SWITCH,
    "i": SWITCH,
    "u": Flag(number(float, -1000, 0), -100),
    "q": Flag(number(int, 4, 16)),
    "b": Flag(number(int, 4, 16)),
    # These change how the file is built or laid out, but no score.
    "a": Flag(number(int, 0, 255)),
    "p": Flag(number(float, 1)),
    "w": FILE,
    "T": FILE,
    "S": FILE,
}


def run(words: list[str]) -> None:
    # As getopt allows, a value may be joined to its flag.
    joined = (word[:1] == "-" and word[2:] and FLAGS.get(word[1], SWITCH).kind for word in words)
    split = ([w[:2], w[2:]] if both else [w] for w, both in zip(words, joined, strict=True))
    given = parse(FLAGS, [word for each in split for word in each], loose := [])
    if len(loose) not in (2, 3) or (kind := ["probing", *loose][-3]) not in ("probing", "trie"):
        raise UsageError("give probing or trie if you like, then the ARPA file, then the output")
    if (bits := given["q"]) and kind != "trie":
        raise UsageError("-q is for a trie")
    if given["b"] not in (None, bits):
        raise UsageError("-b is supported only with the same number as -q")
    source, out = loose[-2:]
    text.check_files([source], [out])
    text.check_kept([source], [out])
    read = partial(read_arpa, source, unk="<unk>")
    for flag, fault in (("s", ".*there is no </?s>"), ("i", ".*above 0 were set")):
        if not given[flag]:
            read = partial(refuse_warnings, fault, f"-{flag} allows that", read)
    model = read()
    if math.isclose(
        (unigrams := backoff_tables(model).unigrams)[2 * UNK], -100 * LN10, rel_tol=1e-6
    ):
        unigrams[2 * UNK] = given["u"] * LN10
    if bits:
        from torchkn.models.backoff.shrink import quantised

        model = quantised(model, bits)
    write_kenlm(out, model, kind == "trie", bits)
    print("SUCCESS", file=sys.stderr)
