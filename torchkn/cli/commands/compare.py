"""The command `compare`."""

import json
from argparse import Namespace
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from torchkn.cli import flags
from torchkn.cli.corpus_flags import CORPUS_HELP, add_corpus_flags
from torchkn.cli.output import print_json, visible
from torchkn.errors import TorchknError

SUMMARY = "compare smoothers, orders, discounts and training sizes"
EXAMPLE = "torchkn compare corpus.txt --test test.txt -o 2 3 --report report.html"


def add_flags(add: flags.Add) -> None:
    add("corpus", nargs="+", metavar="CORPUS", help=CORPUS_HELP)
    add("--test", nargs="+", required=True, metavar="FILE", help="the texts to measure")
    add_corpus_flags(add)
    add(
        "--smoothing",
        nargs="+",
        default=["all"],
        metavar="NAME",
        help="the methods, named as in train, or NAME-backoff, glm-uniform or glm-learned "
        "(default: all twelve)",
    )
    add("-o", "--orders", nargs="+", default=["3"], metavar="N", help="the orders: 1 to 20, or inf")
    add(
        "--discounts",
        type=int,
        nargs="+",
        default=[3],
        metavar="K",
        help="the numbers of discounts to try for mkn",
    )
    add(
        "--sizes",
        type=float,
        nargs="+",
        default=[1.0],
        metavar="SHARE",
        help="the shares of the corpus to train on, from its start",
    )
    add(
        "--valid",
        metavar="FILE",
        help="fit additive, absolute, jelinek-mercer and glm on this text (default: no tuning)",
    )
    add("--tune-kn", action="store_true", help="also fit the discounts of kn and mkn on that text")
    add(
        "--out",
        metavar="FILE",
        help="write every figure to this .csv or .json file (default: only print a table)",
    )
    add(
        "--report",
        metavar="FILE",
        help="write a self-contained HTML report to this file (default: none)",
    )
    flags.json(add)


def _check(arguments: Namespace) -> None:
    from torchkn.runtime.extras import require
    from torchkn.runtime.files import check_not_input, check_writable, plain_suffix
    from torchkn.text.documents import JSON_SUFFIXES, is_parquet

    inputs = [*arguments.corpus, *arguments.test, *filter(None, [arguments.valid])]
    for path in inputs:
        if path != "-":
            Path(path).stat()
    inputs += filter(None, [arguments.vocab, arguments.tokenizer])
    for path in arguments.test:
        if plain_suffix(path) in JSON_SUFFIXES or is_parquet(path):
            raise TorchknError(f"{path}: --test takes plain text, with one sentence on each line")
    check_not_input("-", inputs)
    for path in filter(None, (arguments.out, arguments.report)):
        check_writable(path)
        check_not_input(path, inputs)
    if arguments.out and plain_suffix(arguments.out) not in (".csv", ".json"):
        raise TorchknError(
            f"{arguments.out}: --out must end in .csv or .json; HTML goes to --report"
        )
    if not all(0 < share <= 1 for share in arguments.sizes):
        raise TorchknError("--sizes are shares of the corpus, above 0 and at most 1")
    if arguments.tune_kn and not arguments.valid:
        raise TorchknError("--tune-kn needs --valid")
    if arguments.report:
        require("matplotlib", "report")


def _print_table(results: list[Any]) -> None:
    from torchkn.tasks.compare.table import HEADINGS, cells

    rows = [list(map(visible, row)) for row in cells(results, list(HEADINGS)[:10])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        padded = ((str.ljust if k < 2 else str.rjust)(row[k], w) for k, w in enumerate(widths))
        print("  ".join(padded))


def run(arguments: Namespace) -> None:
    from torchkn._options import TextOptions
    from torchkn.estimate.batches import read_held_out
    from torchkn.estimate.corpus import read_corpus
    from torchkn.estimate.options import Options
    from torchkn.runtime.columns.workspace import Workspace
    from torchkn.runtime.files import plain_suffix, write_lines
    from torchkn.runtime.progress import progress_line
    from torchkn.runtime.scratch import spill_folder
    from torchkn.tasks.compare.report import render_report
    from torchkn.tasks.compare.settings import list_settings
    from torchkn.tasks.compare.sweep import Sweep, church_gale, first_part, read_test
    from torchkn.tasks.compare.table import as_csv
    from torchkn.text.records import finite

    settings = list_settings(arguments.smoothing, arguments.orders, arguments.discounts)
    _check(arguments)
    shared = {each.name for each in fields(TextOptions)} & vars(arguments).keys()
    options = Options(**{name: getattr(arguments, name) for name in shared})
    results: list[Any] = []
    with progress_line(), spill_folder(None) as folder, Workspace(temp_dir=folder) as space:
        corpus = read_corpus(space, list(map(Path, arguments.corpus)), options)
        paths = dict.fromkeys(arguments.test)
        tests = [read_test(corpus.encoder, path, options.encoding) for path in paths]
        valid = arguments.valid and read_held_out(
            corpus.encoder, arguments.valid, options.encoding, options.reader()
        )
        for share in sorted(set(arguments.sizes)):
            part = first_part(corpus, share, options.vocab is None and options.tokenizer is None)
            order = max(each.order or 1 for each in settings)
            sweep = Sweep(space, part, order, tests, valid or None)
            for each in settings:
                results += sweep.results(each, arguments.tune_kn, arguments.seed)
        held_out = church_gale(corpus)
    results.sort(key=lambda result: arguments.test.index(result.test))
    everything = {"results": list(map(asdict, results)), "church_gale": held_out}
    if arguments.out:
        table = plain_suffix(arguments.out) == ".csv"
        text = as_csv(results)[:-1] if table else json.dumps(finite(everything))
        write_lines(arguments.out, [text])
    if arguments.report:
        report = render_report(", ".join(arguments.corpus), results, held_out)
        write_lines(arguments.report, [report])
    print_json(everything) if arguments.json else _print_table(results)
