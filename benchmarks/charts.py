"""The charts of the README and the docs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from benchmarks.harness import times

Curves = Mapping[str, Sequence[tuple[float, float]]]  # each decoder's (µs a frame, WER) points
_OURS, _PEERS = "#0072b2", ("#d55e00", "#009e73", "#cc79a7")


def _save(figure: Figure, path: Path) -> None:
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchkn"}):
        figure.savefig(path, metadata={"Date": None})


def _log_scale(axes: Any, label: str) -> None:
    axes.set(xscale="log", xlabel=label)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)


def draw_speed(ratios: Mapping[str, float], processor: str, path: Path) -> None:
    figure = Figure((7, 0.6 * len(ratios) + 0.8), layout="constrained")
    names, axes = sorted(ratios, key=ratios.__getitem__), figure.subplots()
    bars = axes.barh(names, [ratios[name] - 1 for name in names], 0.6, left=1, color=_OURS)
    axes.bar_label(bars, [times(ratios[name]) for name in names], padding=3)
    _log_scale(axes, f"times as fast, on {processor} (log scale)")
    axes.set_xlim(1, 1.8 * max(ratios.values()))
    _save(figure, path)


def draw_decoding(sets: Mapping[str, Curves], path: Path) -> None:
    figure = Figure((8, 3.4), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, len(sets)), sets.items(), strict=True):
        for (name, points), colour, mark in zip(
            curves.items(), [_OURS, *_PEERS], "os^D", strict=False
        ):
            axes.plot(
                *zip(*points, strict=True), f"{mark}-", color=colour, label=name, markersize=4
            )
        _log_scale(axes, "microseconds for each frame (log scale)")
        axes.set(title=title, ylabel="WER, %")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    _save(figure, path)


def draw_sizes(panels: Mapping[str, Curves], path: Path) -> None:
    """Each panel is named by its measure of size."""
    figure = Figure((8, 3.4), layout="constrained")
    for axes, (size, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for (name, points), colour, mark in zip(
            curves.items(), [_OURS, *_PEERS], "os^D", strict=False
        ):
            axes.plot(
                *zip(*sorted(points), strict=True),
                f"{mark}-",
                color=colour,
                label=name,
                markersize=4,
            )
        _log_scale(axes, f"{size} (log scale)")
        axes.set(ylabel="perplexity")
        axes.legend(frameon=False)
    _save(figure, path)
