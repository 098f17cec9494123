"""The command `count`."""

from argparse import Namespace
from functools import partial

from torchkn.cli import flags
from torchkn.cli.corpus_flags import CORPUS_HELP, add_corpus_flags, corpus_paths

SUMMARY = "count the n-grams of a text, or list the counts behind a model"
EXAMPLE = "torchkn count corpus.txt -o 3 --top 10"


def add_flags(add: flags.Add) -> None:
    add("corpus", nargs="*", metavar="CORPUS", help=f"{CORPUS_HELP} (default: standard input)")
    add(
        "--out",
        default="-",
        metavar="FILE",
        help="the file to write, with an n-gram, a tab and its count on each line; a name such as "
        "counts.gz compresses it (default: standard output)",
    )
    add(
        "--top",
        type=flags.positive,
        metavar="N",
        help="give only the N most frequent n-grams of each order (default: all)",
    )
    add(
        "-m",
        "--model",
        dest="update",
        metavar="MODEL",
        help="give the counts behind this Kneser-Ney model, with those of any text (default: none)",
    )
    flags.options(add, "order", "counts", "weighted", "weight_field")
    add_corpus_flags(add)
    flags.options(add, "memory", "temp_dir", "workers", "scheduler")


def run(arguments: Namespace) -> None:
    from torchkn.cli.model_output import options_of, report_size
    from torchkn.formats.counts import count_writer
    from torchkn.models.counter import counting
    from torchkn.runtime.files import check_not_input, check_writable, writing
    from torchkn.runtime.threads import ordered_map

    out, others = arguments.out, [*(arguments.counts or []), *filter(None, [arguments.update])]
    source = corpus_paths(arguments.corpus, bool(others), "count")
    check_not_input(out, [*source, *others, *filter(None, [arguments.vocab])])
    if out != "-":
        check_writable(out)
    written = []
    with counting(source, options_of(arguments, format="arpa", out=None)) as found:
        lines, threads = count_writer(found.encoder), found.space.threads
        with writing(out) as file:
            for n in range(1, len(found.levels) + 1):
                if arguments.top is None:
                    tasks = [partial(found.rows, n, s) for s in found.spans(n, (1 << 18) // n)]
                else:
                    tasks = [partial(found.commonest, n, arguments.top)]
                for text, rows in ordered_map(lambda task: lines(*task()), tasks, threads):
                    file.write(text.data)
                    written.append(rows)
    report_size(out, len(found.levels), written)
