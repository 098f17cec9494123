"""The command `train`."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from torchkn.cli import flags
from torchkn.cli.corpus_flags import add_corpus_flags

SUMMARY = "estimate a model from text"
EXAMPLE = "torchkn train corpus.txt -o 3 --out model.safetensors"


def add_flags(add: flags.Add) -> None:
    add(
        "corpus",
        nargs="+",
        metavar="CORPUS",
        help="text with one sentence on each line, plain or compressed; - is standard input",
    )
    add(
        "--out",
        required=True,
        metavar="MODEL",
        help="the file to write: .safetensors, .arpa or .arpa.gz",
    )
    add(
        "-o",
        "--order",
        default="5",
        metavar="N",
        help="the length of the longest n-grams: 1 to 20, or inf",
    )
    add_corpus_flags(add)
    add(
        "--closed-vocab",
        action="store_true",
        help="make a model in which an unknown word is an error",
    )
    add(
        "--prune",
        type=int,
        nargs="+",
        metavar="COUNT",
        help="for each order, drop the n-grams that occur this often or less (default: drop none)",
    )
    add(
        "--smoothing",
        default="mkn",
        metavar="NAME",
        help="the method: mkn, kn, absolute, witten-bell, katz, natural, additive, jelinek-mercer,"
        " stupid or glm",
    )
    add(
        "--backoff",
        action="store_true",
        help="use the method's backoff form, not its interpolated one",
    )
    add(
        "--discount",
        type=float,
        metavar="X",
        help="the constant of absolute, kn and additive (default: the method's own)",
    )
    add(
        "--discounts",
        type=int,
        metavar="K",
        help="how many discounts mkn has for each order, from 1 to 30 (default: 3)",
    )
    add(
        "--buckets",
        type=int,
        metavar="N",
        help="how many weights jelinek-mercer has for each order (default: 1)",
    )
    add(
        "--valid",
        metavar="FILE",
        help="tune the method's free parameters on this text (default: no tuning)",
    )
    add(
        "--skip-weights",
        metavar="NAME",
        help="how glm weighs its patterns: uniform, learned or gated (default: gated)",
    )
    add(
        "--skip-patterns",
        type=int,
        metavar="N",
        help="keep only the N nearest patterns of glm (default: all)",
    )
    add(
        "--memory",
        metavar="SIZE",
        help="the most memory to use, such as 1G (default: three quarters of what is free)",
    )
    add(
        "--temp-dir",
        metavar="FOLDER",
        help="where to put what does not fit in memory (default: the system's temporary folder)",
    )
    flags.cluster(add)


def run(arguments: Namespace) -> None:
    from torchkn.cli.model_output import check_out, report_written
    from torchkn.estimate.options import Options
    from torchkn.models.trainer import train_checkpoint

    check_out(arguments.out, [*arguments.corpus, arguments.valid])
    given = vars(arguments)
    options = Options(
        **{each.name: given[each.name] for each in fields(Options) if each.name in given}
    )
    report_written(
        arguments.out, train_checkpoint(list(map(Path, arguments.corpus)), options, arguments.out)
    )
