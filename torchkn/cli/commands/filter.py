"""The command `filter`."""

import math
import sys
from argparse import Namespace
from dataclasses import fields
from functools import partial
from typing import Any

from torchkn.cli import flags
from torchkn.cli.output import print_json
from torchkn.errors import TorchknError

SUMMARY = "keep the documents of a corpus by perplexity, or by likeness to a sample"
EXAMPLE = "torchkn filter -m model.safetensors shards/ --out kept --percentile 0 30"


def add_flags(add: flags.Add) -> None:
    flags.model(add, "--like")
    add(
        "shards",
        nargs="+",
        metavar="SHARD",
        help="JSON Lines, Parquet or text files, or folders of them",
    )
    add(
        "--out",
        required=True,
        metavar="FOLDER",
        help="where to write shards of the same names, skipping those that are already done; "
        "- is standard output",
    )
    add(
        "--like",
        metavar="SAMPLE",
        help="rank the documents by how like this text they are; it may be a file from --save-like "
        "(no default: give this or --model)",
    )
    add("--save-like", metavar="FILE", help="save what --like counted (default: do not save it)")
    add(
        "--against",
        metavar="MODEL",
        help="divide each perplexity by that under this model of unwanted text (default: none)",
    )
    flags.recipe(add)
    for unit in ("documents", "words"):
        add(
            f"--keep-{unit}",
            type=flags.amount,
            metavar="N",
            help=f"keep the best documents, up to N {unit}, such as 2M (default: no limit)",
        )
    add(
        "--html",
        metavar="FILE",
        help="write a page with the histogram of the scores, and the documents near each "
        "threshold (default: no page)",
    )
    add(
        "--explain",
        action="append",
        metavar="SHARD:LINE",
        help="also show this document on the page; it may be repeated (default: none)",
    )
    for end, side in (("min", "below"), ("max", "above")):
        add(
            f"--{end}-perplexity",
            type=float,
            metavar="X",
            help=f"drop the documents {side} this perplexity (default: no limit)",
        )
    pair = partial(add, type=float, nargs=2, metavar=("LOW", "HIGH"))
    pair(
        "--percentile",
        help="keep this range of all the shards' documents; 0 30 keeps the best 30%% (default: "
        "keep all)",
    )
    label = "label each document head, middle or tail, divided at these"
    pair("--buckets", help=f"{label} percentiles; CCNet's are 30 60 (default: no labels)")
    pair("--cutoffs", help=f"{label} perplexities (default: no labels)")
    add(
        "--text-field",
        default=flags.Default("text"),
        metavar="NAME",
        help="the field of JSON Lines or Parquet that holds a document's text",
    )
    field = partial(add, metavar="NAME")
    field("--score-field", default="perplexity", help="the field to add for its perplexity")
    field("--bucket-field", default="bucket", help="the field to add for its label")
    add(
        "--text-only",
        action="store_true",
        help="write only the text of the documents that stay, as .txt files that train can read",
    )
    add("--skip-bad", action="store_true", help="report bad records and go on without them")
    flags.options(add, "workers", "scheduler")
    flags.device(add)
    flags.encoding(add)
    flags.json(add)


def _summary(found: dict[str, Any], what: str) -> str:
    low, high = found["min_perplexity"], found["max_perplexity"]
    parts = [f"kept {found['kept']:,} of {found['documents']:,} documents"]
    if low > 0 and high < math.inf:
        parts[0] += f", with {what} from {low:.6g} to {high:.6g}" * (low <= high)
    elif 0 < low < math.inf:
        parts[0] += f", with {what} of at least {low:.6g}"
    elif high < math.inf:
        parts[0] += f", with {what} of at most {high:.6g}"
    if "cutoffs" in found:
        sizes = f"{found['head']:,} head, {found['middle']:,} middle and {found['tail']:,} tail"
        edges = [f"{each:.6g}" for each in found["cutoffs"] if each < math.inf]
        parts.append(f"{sizes}, divided at {' and '.join(edges)}" if edges else sizes)
    if found["bad"]:
        parts.append(f"{found['bad']:,} bad records")
    if found["resumed"]:
        parts.append(f"{found['resumed']:,} of {found['shards']:,} shards were already done")
    return "; ".join(parts)


def _check_scorers(arguments: Namespace) -> None:
    if (arguments.model is None) == (arguments.like is None):
        raise TorchknError("give a model with -m, or a sample with --like")
    other = "--like" if arguments.like is None else "-m"
    for name in ("save_like",) if arguments.like is None else ("against", "recipe", "tokenizer"):
        if getattr(arguments, name) is not None:
            raise TorchknError(f"--{name.replace('_', '-')} goes with {other}")


def run(arguments: Namespace) -> None:
    from torchkn.runtime.files import check_not_input, check_writable, is_standard_output
    from torchkn.runtime.progress import progress_line
    from torchkn.tasks.filter.documents import Scorer
    from torchkn.tasks.filter.executor import filter_shards
    from torchkn.tasks.filter.explain import Page, find_document
    from torchkn.tasks.filter.job import Settings
    from torchkn.tasks.filter.plan import find_shards
    from torchkn.tasks.filter.sample import Sample
    from torchkn.tasks.filter.selection import Criteria
    from torchkn.tasks.filter.shards import Fields

    criteria = Criteria(**{each.name: getattr(arguments, each.name) for each in fields(Criteria)})
    labelled, piped = criteria.buckets or criteria.cutoffs, is_standard_output(arguments.out)
    if arguments.text_only and labelled:
        raise TorchknError("--text-only writes no labels; choose with --percentile or a limit")
    if arguments.json and piped:
        raise TorchknError("--json and --out - would both write to standard output")
    if arguments.explain and not arguments.html:
        raise TorchknError("--explain goes with --html")
    asked = [find_document(each, find_shards(arguments.shards)) for each in arguments.explain or ()]
    names = Fields(
        str(arguments.text_field),
        None if arguments.text_only else arguments.score_field,
        arguments.bucket_field if labelled else None,
    )
    _check_scorers(arguments)
    models = list(filter(None, [arguments.model, arguments.against]))
    for path in filter(None, [arguments.html, arguments.save_like]):
        check_not_input(path, [*(models or [arguments.like]), *find_shards(arguments.shards)])
        check_writable(path)
    scorer = Scorer.of(*(flags.model_file(arguments, path) for path in models))
    reading = arguments.recipe, arguments.encoding, names, arguments.skip_bad
    flagged = not isinstance(arguments.text_field, flags.Default)
    settings = Settings(scorer, *reading, arguments.keep_words is not None, flagged)
    sample = None if arguments.like is None else Sample(arguments.like, arguments.save_like)
    cluster = arguments.workers, arguments.scheduler
    with progress_line():
        found = filter_shards(
            arguments.shards,
            arguments.out,
            settings,
            criteria,
            device=arguments.device,
            cluster=cluster,
            sample=sample,
            html=Page(arguments.html, asked) if arguments.html else None,
        )
    if arguments.json:
        print_json(found)
    else:
        what = "perplexity" + " ratio" * (len(models) != 1)
        print(_summary(found, what), file=sys.stderr if piped else sys.stdout)
