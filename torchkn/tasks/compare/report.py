"""A comparison as one HTML page that needs no other file and runs no script."""

from collections.abc import Sequence
from html import escape
from typing import Any

from torchkn.tasks.compare.charts import charts
from torchkn.tasks.compare.sweep import Result
from torchkn.tasks.compare.table import HEADINGS, cell, cells

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>torchkn: smoothers compared</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff }
h2 { font-size: 1.15rem; margin: 2rem 0 0 }
p { margin: .2rem 0 .7rem; color: #555 }
svg { max-width: 100%; height: auto }
.table { overflow: auto; max-height: 36rem }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .55rem; text-align: right; border-bottom: 1px solid #e3e3e3 }
td { white-space: nowrap }
th { position: sticky; top: 0; background: #f3f3f3 }
.text { text-align: left }
</style>
<h1>Smoothers compared</h1>
"""


def _table(rows: Sequence[Sequence[str]], texts: int) -> str:
    """The first `texts` columns are words, the rest numbers."""

    def row(values: Sequence[str], tag: str) -> str:
        kinds = [" class=text"] * texts + [""] * len(values)
        pairs = zip(values, kinds, strict=False)
        return "<tr>" + "".join(f"<{tag}{kind}>{escape(value)}" for value, kind in pairs)

    lines = [row(rows[0], "th"), *(row(each, "td") for each in rows[1:])]
    return "\n".join(["<div class=table><table>", *lines, "</table></div>"])


def _section(title: str, note: str, body: str) -> str:
    return f"<h2>{escape(title)}</h2>\n<p>{escape(note)}</p>\n{body}\n"


def render_report(
    corpus: str, results: Sequence[Result], church_gale: Sequence[dict[str, Any]]
) -> str:
    vocabulary = list({(r.test, r.training_tokens): r for r in results}.values())
    held_out = [["count in training", "bigrams", "mean count in held-out text", "difference"]]
    held_out += [
        [*map(cell, row.values()), cell(row["count"] - row["held_out_count"])]
        for row in church_gale
    ]
    sections = [
        *(_section(*chart) for chart in charts(results)),
        _section(
            "Words out of the vocabulary",
            "Perplexities compare only between models of the same vocabulary.",
            _table(cells(vocabulary, ["test", "training_tokens", "oov_tokens", "oov_types"]), 1),
        ),
        _section(
            "Church and Gale's held-out counts",
            "Bigrams counted in every other training sentence, and again in the sentences between. "
            "A nearly constant difference is the case for absolute discounting.",
            _table(held_out, 0),
        ),
        _section(
            "All results",
            "Perplexity divides by words and </s>, and scores OOV words as <unk>. "
            "ppl1 divides by words alone, and leaves OOV words out.",
            _table(cells(results, list(HEADINGS)), 2),
        ),
    ]
    return f"{_HEAD}<p>Trained on {escape(corpus)}.</p>\n{''.join(sections)}</html>"
