"""An HTML page of documents whose words are shaded by their scores. It needs no other file."""

from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.text.spans import Shaded

Explain = Callable[[str], Sequence[Shaded]]
CHARACTER_LIMIT = 5000  # of a document, that are shown
_DARKEST, _DARKEST_SIGNED = 7.0, 2.0  # in log10
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff }
h2 { font-size: 1.2rem; margin: 2rem 0 0 }
h3 { font-size: .85rem; font-weight: 600; color: #555; margin: 1.2rem 0 .2rem;
     overflow-wrap: anywhere }
.text { white-space: pre-wrap; overflow-wrap: anywhere; line-height: 1.9; margin: 0 }
.text span { border-radius: 3px; padding: 2px 0 }
.text span[data-n]::after { content: attr(data-n); font-size: .6em; vertical-align: sub;
                            color: #444 }
.text .end { unicode-bidi: isolate }
.text .end::before { content: "\\b6"; color: #666; margin-left: .2em }
.oov { text-decoration: underline wavy #000 }
svg { width: 100%; height: auto; font-size: 12px }
</style>"""
_SURPRISE = "A darker word was more of a surprise to the model."
_SIGNED = "An orange word counts against its document, and a blue word counts for it."
_MARKS = (
    "Where a model was used, the small number is the length of the n-gram that matched, a wavy "
    "line marks an unknown word, and \N{PILCROW SIGN} is the end of a sentence. Point at a word to "
    "see its value in log10."
)


class Shown(NamedTuple):
    title: str
    text: str
    limit: int | None = CHARACTER_LIMIT


def figure(value: float, digits: int = 5) -> str:
    """Without an exponent, unless it is huge."""
    return f"{value:,.0f}" if 10**digits - 1 <= value < 1e9 else f"{value:.{digits}g}"


def _word(text: str, token: Shaded, darkest: float) -> str:
    colour = "230 120 0" if token.value > 0 else "0 114 178"
    strength = 0.7 * min(abs(token.value) / darkest, 1) ** 1.5
    kinds = " ".join(["oov"] * token.oov + ["end"] * token.ends)
    matched = f' data-n="{token.order}"' if token.order else ""
    title = f"{token.value:.2f}" + ", unknown" * token.oov
    style = f"background:rgb({colour} / {strength:.2f})"
    return f'<span class="{kinds}" style="{style}" title="{title}"{matched}>{escape(text)}</span>'


def section(title: str, documents: Iterable[Shown], explain: Explain, signed: bool = False) -> str:
    """`signed` says whether the values have signs."""
    parts = [f"<h2>{escape(title)}</h2>"] * bool(title)
    darkest = _DARKEST_SIGNED if signed else _DARKEST
    for name, whole, limit in documents:
        text, at = whole[:limit], 0
        name += f" (its first {CHARACTER_LIMIT:,} characters)" * (text != whole)
        parts.append(f'\n<h3>{escape(name)}</h3><p class="text" dir="auto">')
        for token in explain(text):
            word = _word(text[token.start : token.end], token, darkest)
            parts.append(escape(text[at : token.start]) + word)
            at = token.end
        parts.append(f"{escape(text[at:])}</p>")
    return "".join(parts)


def histogram(
    bins: Array, counts: Array, kept: tuple[float, float], edges: Sequence[float], what: str
) -> str:
    """Over bins that are even in their logarithms. The outer two also hold all that lies beyond."""

    def place(value: float) -> float:
        return float(30 + 740 * np.log(value / bins[0]) / np.log(bins[-1] / bins[0]))

    parts = ['<svg viewBox="0 0 800 220" role="img" aria-label="Histogram of the scores">']
    for low, high, count in zip(bins, bins[1:], counts.tolist(), strict=False):
        height, inside = 160 * count / counts.max(), kept[0] <= (low * high) ** 0.5 <= kept[1]
        parts.append(
            f'<rect x="{place(low):.1f}" y="{180 - height:.1f}" height="{height:.1f}" '
            f'width="{740 / len(counts) - 1:.1f}" fill="{"#0072b2" if inside else "#bbb"}">'
            f"<title>{count:,} from {figure(low, 4)} to {figure(high, 4)}</title></rect>"
        )
    label = '<text x="{:.1f}" y="{}" text-anchor="middle">{}</text>'.format
    for edge in edges:
        parts.append(f'<path d="M{place(edge):.1f} 16V180" stroke="#000"/>')
        parts.append(label(place(edge), 12, figure(edge)))
    parts += [label(place(value), 196, figure(value, 4)) for value in bins[::10]]
    caption = f"The {what} of {counts.sum():,} documents, on a log scale. The blue ones were kept."
    return "".join([*parts, label(400, 216, escape(caption)), "</svg>"])


def page(title: str, parts: Iterable[str], signed: bool = False) -> str:
    head = f"<title>{escape(title)}</title><h1>{escape(title)}</h1>"
    legend = f"<p>{_SIGNED if signed else _SURPRISE} {_MARKS}</p>"
    return "\n".join([_HEAD, head, legend, *parts])
