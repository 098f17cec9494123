"""The command `filter`."""

from argparse import Namespace

from torchkn.cli import flags
from torchkn.cli.output import print_json

SUMMARY = "keep the documents of a corpus by their perplexity"
EXAMPLE = "torchkn filter -m model.safetensors shards/ --out kept --percentile 0 30"


def add_flags(add: flags.Add) -> None:
    flags.model(add)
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
        help="where to write shards of the same names; those that are already done are skipped",
    )
    add(
        "--min-perplexity",
        type=float,
        metavar="X",
        help="drop the documents below this perplexity (default: no limit)",
    )
    add(
        "--max-perplexity",
        type=float,
        metavar="X",
        help="drop the documents above this perplexity (default: no limit)",
    )
    add(
        "--percentile",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="keep this range of all the shards' documents; 0 30 keeps the best 30%% (default: "
        "keep all)",
    )
    add(
        "--text-field",
        default="text",
        metavar="NAME",
        help="the field that holds a document's text",
    )
    add(
        "--score-field",
        default="perplexity",
        metavar="NAME",
        help="the field to add for its perplexity",
    )
    add("--skip-bad", action="store_true", help="report bad records and go on without them")
    flags.cluster(add)
    flags.device(add)
    flags.encoding(add)
    flags.json(add)


def run(arguments: Namespace) -> None:
    from torchkn.runtime.progress import progress_line
    from torchkn.tasks.filter.executor import plan_jobs, run_jobs

    settings = {
        name: getattr(arguments, name)
        for name in ("encoding", "text_field", "score_field", "skip_bad")
    }
    jobs = plan_jobs(arguments.shards, arguments.out, arguments.model, **settings)
    limits = arguments.min_perplexity, arguments.max_perplexity
    with progress_line():
        found = run_jobs(
            jobs,
            limits,
            arguments.percentile,
            arguments.device,
            arguments.workers,
            arguments.scheduler,
        )
    if arguments.json:
        print_json(found)
        return
    print(
        f"kept {found['kept']:,} of {found['documents']:,} documents, with perplexity from "
        f"{found['min_perplexity']:.6g} to {found['max_perplexity']:.6g}; "
        f"{found['bad']:,} bad records; "
        f"{found['resumed']:,} of {found['shards']:,} shards were already done"
    )
