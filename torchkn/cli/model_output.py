"""What the commands that write a model do before and after the work."""

import os
from argparse import Namespace

from torchkn.cli import flags
from torchkn.cli.output import say
from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.kinds import summarise
from torchkn.models.model_file import check_destination, check_replaceable
from torchkn.runtime.files import check_not_input, is_stream
from torchkn.runtime.memory import format_size


def check_out(path: str, inputs: list[str | None]) -> None:
    check_destination(path)
    check_not_input(path, filter(None, inputs))
    check_replaceable(path)


def read_input(arguments: Namespace) -> Checkpoint:
    """The model of `flags.in_and_out`. All of it will be read, so its checksums are checked."""
    check_out(arguments.out, [arguments.model, arguments.vocab, arguments.tokenizer])
    more = {"encoding": arguments.encoding, "vocab": arguments.vocab, "verify": True}
    return flags.model_file(arguments, arguments.model, **more).read()


def report_written(path: str, checkpoint: Checkpoint) -> None:
    if not is_stream(path):
        summary = summarise(checkpoint)
        counts = f", {sum(summary['ngrams']):,} n-grams" if "ngrams" in summary else ""
        say(f"wrote {path}: order {summary['order']}{counts}, {format_size(os.path.getsize(path))}")
