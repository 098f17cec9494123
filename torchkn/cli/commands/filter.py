"""The command `filter`."""

from argparse import Namespace

from torchkn.cli.output import print_json
from torchkn.runtime.progress import progress_line
from torchkn.tasks.filter.executor import plan_jobs, run_jobs


def run_filter(arguments: Namespace) -> None:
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
