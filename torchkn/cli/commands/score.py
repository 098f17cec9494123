"""The command `score`."""

import sys
from argparse import Namespace
from typing import Any

from torchkn.cli import flags
from torchkn.cli.output import say
from torchkn.errors import warn

SUMMARY = "print each line's log10 probability, tokens and OOV count"
EXAMPLE = "torchkn score -m model.safetensors text.txt"


def add_flags(add: flags.Add) -> None:
    flags.model(add)
    flags.text_files(add)
    add(
        "--per-token",
        action="store_true",
        help="also print each token's word, matched length and log10 probability",
    )
    add(
        "--ngrams",
        action="store_true",
        help="read each line as one n-gram, and score only its last word",
    )
    add("--no-bos", action="store_true", help="do not start sentences with <s>")
    add("--no-eos", action="store_true", help="do not end sentences with </s>")
    flags.device(add)
    flags.encoding(add)
    flags.json(add)


def run(arguments: Namespace) -> None:
    from torchkn.cli.score_rows import format_scores
    from torchkn.cli.text_input import open_text

    engine, blocks = open_text(arguments, running=not arguments.ngrams)
    bos, eos = (not (arguments.ngrams or off) for off in (arguments.no_bos, arguments.no_eos))
    if not engine.normalised:
        warn("stupid backoff gives scores, not probabilities")
    if sys.stdout.isatty() and not arguments.json:
        say(
            "columns: log10, tokens, OOV count"
            + ", then 'word matched-length log10'" * arguments.per_token
        )

    def rows(block: Any, scored: Any) -> Any:
        spelled = None
        if arguments.per_token:
            spelled, ids = engine.encoder.as_written(block, bos, eos)
            scored = scored._replace(ids=ids)
        return format_scores(scored, spelled, arguments.json, arguments.ngrams)

    for text in engine.stream(blocks, rows, bos, eos, live="-" in arguments.files):
        sys.stdout.buffer.write(text.data)
        sys.stdout.buffer.flush()
