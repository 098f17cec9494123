"""The command `score`."""

import sys
from argparse import Namespace
from typing import Any

from torchkn.cli import flags
from torchkn.cli.output import say
from torchkn.errors import TorchknError, warn

SUMMARY = "print each line's log10 probability, tokens and OOV count"
EXAMPLE = "torchkn score -m model.safetensors text.txt"
_SHOWN = 500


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
    add(
        "--html",
        metavar="FILE",
        help=f"also write a page that shades each word of the first {_SHOWN} lines or records by "
        "its surprise (default: no page)",
    )
    add("--no-bos", action="store_true", help="do not start sentences with <s>")
    add("--no-eos", action="store_true", help="do not end sentences with </s>")
    flags.device(add)
    flags.encoding(add)
    flags.json(add)


def run(arguments: Namespace) -> None:
    from torchkn.cli.score_rows import format_scores
    from torchkn.cli.text_input import holds_records, open_text

    records = any(holds_records(arguments, path) for path in arguments.files)
    if arguments.ngrams and (records or arguments.html):
        raise TorchknError("--ngrams reads plain lines, and writes no page")
    engine, blocks = open_text(arguments, running=not (arguments.ngrams or records), whole=True)
    if records or arguments.html:
        from torchkn.cli.documents import Documents

        documents = Documents(arguments, engine, records, _SHOWN)
        blocks = map(documents.split, blocks)
    bos, eos = (not (arguments.ngrams or off) for off in (arguments.no_bos, arguments.no_eos))
    if not engine.normalised:
        warn("stupid backoff gives scores, not probabilities")
    if sys.stdout.isatty() and not arguments.json:
        more = ", then 'word matched-length log10'" * arguments.per_token
        say(f"columns: log10, tokens, OOV count{more}")

    def rows(block: Any, scored: Any) -> Any:
        spelled = None
        if arguments.per_token:
            spelled, ids = engine.encoder.as_written(block, bos, eos)
            scored = scored._replace(ids=ids)
        if records:
            scored = scored._replace(offsets=scored.offsets[documents.starts(block)])
        return format_scores(scored, spelled, arguments.json, arguments.ngrams)

    for text in engine.stream(blocks, rows, bos, eos, live="-" in arguments.files):
        sys.stdout.buffer.write(text.data)
        sys.stdout.buffer.flush()
    if arguments.html:
        documents.write_page()
