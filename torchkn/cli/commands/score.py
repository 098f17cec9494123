"""The commands `score` and `perplexity`."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict

from torchkn.cli.output import print_json, say
from torchkn.cli.score_rows import format_scores
from torchkn.errors import warn
from torchkn.models.engine import Scored, Scorer, score_blocks
from torchkn.models.opening import open_scorer
from torchkn.models.perplexity import measure
from torchkn.runtime.arrays import Array
from torchkn.text.reader import Block, display_name, read_blocks


def _open(arguments: Namespace) -> tuple[Scorer, Iterator[Block]]:
    for path in arguments.files:
        if path != "-":
            os.stat(path)
    scorer = open_scorer(
        arguments.model, arguments.device, running=not getattr(arguments, "ngrams", False)
    )
    size = scorer.block_bytes
    return scorer, (
        block for path in arguments.files for block in read_blocks(path, arguments.encoding, size)
    )


def run_score(arguments: Namespace) -> None:
    scorer, blocks = _open(arguments)
    bos, eos = (not (arguments.ngrams or off) for off in (arguments.no_bos, arguments.no_eos))
    if not scorer.normalised:
        warn("stupid backoff gives scores, not probabilities")
    if sys.stdout.isatty() and not arguments.json:
        say(
            "columns: log10, tokens, OOV count"
            + ", then 'word matched-length log10'" * arguments.per_token
        )

    def rows(block: Block, scored: Scored) -> Array:
        spelled = None
        if arguments.per_token:
            spelled, ids = scorer.encoder.as_written(block, bos, eos)
            scored = scored._replace(ids=ids)
        return format_scores(scored, spelled, arguments.json, arguments.ngrams)

    for text in score_blocks(scorer, blocks, rows, bos, eos, live="-" in arguments.files):
        sys.stdout.buffer.write(text.data)
        sys.stdout.buffer.flush()


def run_perplexity(arguments: Namespace) -> None:
    result = measure(*_open(arguments), ", ".join(map(display_name, arguments.files)))
    if arguments.json:
        print_json(asdict(result))
    else:
        print(result)
