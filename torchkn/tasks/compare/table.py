"""A comparison's results as rows of text."""

import csv
import io
from collections.abc import Sequence
from dataclasses import astuple, fields

from torchkn.tasks.compare.sweep import Result

HEADINGS = {
    "test": "test",
    "smoothing": "smoothing",
    "order": "order",
    "discounts": "K",
    "training_tokens": "training tokens",
    "perplexity": "perplexity",
    "perplexity_no_oov": "without OOV",
    "ppl1": "ppl1",
    "oov_tokens": "OOV tokens %",
    "oov_types": "OOV types %",
    "matched_length": "matched length",
    "seen": "seen %",
    "perplexity_seen": "on seen",
    "perplexity_unseen": "on unseen",
}


def cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if value != value else f"{value:,.2f}"
    return f"{value:,}" if isinstance(value, int) else "-" if value is None else str(value)


def cells(results: Sequence[Result], names: Sequence[str]) -> list[list[str]]:
    """A row of headings, then the results."""
    return [
        [HEADINGS[name] for name in names],
        *([cell(getattr(r, name)) for name in names] for r in results),
    ]


def as_csv(results: Sequence[Result]) -> str:
    def inert(value: object) -> object:
        """A spreadsheet would run a file name that starts like a formula."""
        formula = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
        return f"'{value}" if formula else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(each.name for each in fields(Result)[:-1])
    writer.writerows(map(inert, astuple(result)[:-1]) for result in results)
    return text.getvalue()
