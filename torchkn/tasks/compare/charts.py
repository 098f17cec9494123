"""A comparison's charts, as SVG. Each varies one thing, and holds the rest at a reference."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from torchkn.runtime.extras import require
from torchkn.tasks.compare.sweep import Result

_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "torchkn",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
}
_COLUMNS = 3
_MARKERS = "os^Dv"
Series = dict[str, list[tuple[Any, float]]]  # a label's points


class Chart(NamedTuple):
    title: str
    note: str
    svg: str  # empty if the sweep did not vary what it shows


def reference(results: Sequence[Result]) -> Result:
    """The largest training size, the highest finite order, and mkn with the K nearest to 3."""
    return max(
        results,
        key=lambda r: (
            r.training_tokens,
            r.smoothing == "mkn",
            r.order != "inf",
            float(r.order),
            -abs((r.discounts or 3) - 3),
        ),
    )


def _like(results: Sequence[Result], *free: str) -> list[Result]:
    fixed = reference(results)
    names = [name for name in ("smoothing", "order", "training_tokens") if name not in free]
    ks = {r.discounts for r in results} if "discounts" in free else {None, fixed.discounts or 3}
    return [
        r
        for r in results
        if r.discounts in ks and all(getattr(r, n) == getattr(fixed, n) for n in names)
    ]


def _series(results: Sequence[Result], label: str, x: str, y: Callable[[Result], float]) -> Series:
    found: Series = {}
    for result in sorted(results, key=lambda r: float(getattr(r, x))):
        found.setdefault(getattr(result, label), []).append((getattr(result, x), y(result)))
    return found


def _render(panels: dict[str, Any], draw: Callable[[Any, Any], None], height: float = 3.0) -> str:
    matplotlib = require("matplotlib", "report")
    with matplotlib.rc_context(_STYLE):
        columns = min(len(panels), _COLUMNS)
        rows = math.ceil(len(panels) / columns)
        size = (2 + 4.6 * columns**0.62, height * rows)
        figure = require("matplotlib.figure", "report").Figure(size, layout="constrained")
        legend: dict[str, Any] = {}
        for index, (title, data) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(rows, columns, index)
            axes.set_title(title if len(title) < 45 else f"…{title[-44:]}", loc="left", fontsize=10)
            draw(axes, data)
            legend |= {line.get_gid(): line for line in axes.lines if line.get_gid()}
        if legend:
            names = [f" {name}" for name in legend]
            figure.legend(legend.values(), names, loc="outside right center", frameon=False)
            for line in legend.values():
                line.set_gid(None)
        text, unstated = io.StringIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=unstated)
    return text.getvalue()[text.getvalue().index("<svg") :]


def _lines(panels: dict[str, Series], x: str, y: str, log: bool = False) -> str:
    if not any(len(points) > 1 for series in panels.values() for points in series.values()):
        return ""
    labels = list(dict.fromkeys(label for series in panels.values() for label in series))

    def draw(axes: Any, series: Series) -> None:
        xs = sorted({at for points in series.values() for at, _ in points}, key=float)
        place = {at: math.log(at) if log else index for index, at in enumerate(xs)}
        for label, points in series.items():
            k = labels.index(label)
            style = f"C{k % 10}{_MARKERS[k % 5]}{'--' if k >= 10 else '-'}"
            across, values = [place[at] for at, _ in points], [value for _, value in points]
            axes.plot(across, values, style, gid=label, markersize=3.5, linewidth=1.2)
        names = [
            f"{at / 1e6:.3g}M" if log and at >= 1e6 else f"{at / 1e3:.3g}k" if log else str(at)
            for at in xs
        ]
        axes.set(xlabel=x, ylabel=y, xticks=list(place.values()), xticklabels=names)
        if y.startswith("perplexity") and (limits := axes.dataLim).y1 > 4 * limits.y0:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(
                lambda value, _: f"{value:g}" if f"{value:e}"[0] in "235" else ""
            )

    return _render(panels, draw)


def _bars(panels: dict[str, list[tuple[str, float]]], x: str) -> str:
    def draw(axes: Any, bars: list[tuple[str, float]]) -> None:
        bars = sorted((bar for bar in bars if math.isfinite(bar[1])), key=lambda bar: -bar[1])
        drawn = axes.barh([name for name, _ in bars], [value for _, value in bars], 0.7, color="C0")
        axes.bar_label(drawn, fmt="{:,.1f}", padding=3)
        axes.set(xlabel=x)
        axes.margins(x=0.22)
        axes.grid(axis="y", visible=False)

    return _render(panels, draw, 1.1 + 0.21 * max(map(len, panels.values())))


def charts(results: Sequence[Result]) -> Iterator[Chart]:
    fixed, tests = reference(results), list(dict.fromkeys(r.test for r in results))
    order, size = f"order {fixed.order}", f"{fixed.training_tokens:,} training tokens"

    def against(name: str, x: str, log: bool = False) -> str:
        own, y = _like(results, "smoothing", name), attrgetter("perplexity_no_oov")
        panels = {t: _series([r for r in own if r.test == t], "smoothing", name, y) for t in tests}
        return _lines(panels, x, ppl, log)

    def bars(name: str, x: str) -> str:
        own = _like(results, "smoothing")
        panels = {t: [(r.smoothing, getattr(r, name)) for r in own if r.test == t] for t in tests}
        return _bars(panels, x)

    ppl = "perplexity without OOV"
    note = f"At {order}, with {size}. Lower is better."
    yield Chart("Perplexity by smoother", note, bars("perplexity_no_oov", ppl))

    svg = against("order", "order")
    note = f"With {size}." if svg else "Give several --orders."
    yield Chart("Perplexity against order", note, svg)

    svg = against("training_tokens", "training tokens", log=True)
    note = f"At {order}. More text knows more rare words, so fewer are left out as OOV."
    yield Chart("Perplexity against training size", note if svg else "Give several --sizes.", svg)

    base = {r.test: r.perplexity for r in _like(results)}
    chosen = [r for r in _like(results, "discounts") if r.discounts]
    gains = _series(chosen, "test", "discounts", lambda r: 100 * (1 - r.perplexity / base[r.test]))
    svg = _lines({"": gains}, "K", "reduction in perplexity, %")
    note = f"Against K = {fixed.discounts}, at {order}, OOV words included."
    note = note if svg else "Give several --discounts for mkn."
    yield Chart("Reduction by the number of discounts", note, svg)

    parameters = max(chosen, key=lambda r: r.discounts or 0).parameters if chosen else []
    orders = {f"order {n}": list(enumerate(ds, 1)) for n, ds in enumerate(parameters, 1)}
    svg = _lines({"": orders}, "count", "discount")
    note = "What modified Kneser-Ney takes off each count." if svg else "Include mkn."
    yield Chart("Each order's discounts", note, svg)

    lengths = _series(_like(results, "order"), "test", "order", lambda r: r.matched_length)
    svg = _lines({"": lengths}, "order", "words")
    note = "The mean length of the longest n-gram that was seen in training."
    note = note if svg else "Give several --orders; the table has this order's."
    yield Chart("Mean matched length", note, svg)

    note = f"Tokens whose whole n-gram, at {order} or back to the sentence's start, was"
    endings = {"seen": "seen in training.", "unseen": "not seen. OOV words are left out."}
    for kind, ending in endings.items():
        svg = bars(f"perplexity_{kind}", "perplexity")
        yield Chart(f"Perplexity on {kind} n-grams", f"{note} {ending}", svg)
