"""The command `prune`."""

from argparse import Namespace

from torchkn.cli import flags
from torchkn.errors import warn

SUMMARY = "shrink a model by dropping the n-grams that matter least"
EXAMPLE = "torchkn prune model.safetensors small.safetensors --size 50M"


def add_flags(add: flags.Add) -> None:
    flags.in_and_out(add)
    add(
        "--entropy",
        type=float,
        metavar="X",
        help="drop the n-grams whose loss raises perplexity by less than this share, such as 1e-7 "
        "(no default: give this, --ngrams or --size)",
    )
    add("--ngrams", type=flags.positive, metavar="N", help="keep at most N n-grams (no default)")
    add(
        "--size",
        metavar="SIZE",
        help="keep what fits in a checkpoint of this size, such as 50M (no default)",
    )


def run(arguments: Namespace) -> None:
    from torchkn.cli.model_output import read_input, report_written
    from torchkn.models.backoff.shrink import pruned
    from torchkn.models.files.model_file import is_arpa, naming, write_model

    if arguments.size is not None and is_arpa(arguments.out):
        warn("--size is the size as a checkpoint; the ARPA file will be larger")
    checkpoint = read_input(arguments)
    with naming(arguments.model):
        checkpoint = pruned(checkpoint, arguments.entropy, arguments.ngrams, arguments.size)
    write_model(arguments.out, checkpoint)
    report_written(arguments.out, checkpoint)
