"""Subtitles as SRT or WebVTT, from the timed words of any model."""

import html
import math
import re
import textwrap
from collections.abc import Iterator, Sequence

from torchkn.tasks.decode.search.transcript import Word, joined

FORMATS = ("srt", "vtt")
_LINE, _CUE_SECONDS, _PAUSE_SECONDS = 42, 6.0, 0.7  # the usual limits of a subtitle
_LINGER = 0.5  # seconds that a subtitle stays after its last word, if the next one allows


def _lines(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE, break_on_hyphens=False)


def _cues(words: Sequence[Word], frame_seconds: float) -> list[tuple[str, float, float]]:
    """A subtitle ends at a pause or the end of a sentence, or before it grows too long."""
    cues = list[tuple[str, float, float]]()
    for word in words:
        start, end = word.start * frame_seconds, word.end * frame_seconds
        if cues and not cues[-1][0].endswith(tuple(".?!\N{IDEOGRAPHIC FULL STOP}")):
            before, first, last = cues[-1]
            text = joined([before, word.text])
            soon = start - last < _PAUSE_SECONDS and end - first <= _CUE_SECONDS
            if soon and len(_lines(text)) <= 2:
                cues[-1] = text, first, end
                continue
        cues.append((word.text, start, min(end, start + _CUE_SECONDS)))
    return cues


def _clock(seconds: float, mark: str) -> str:
    rest, thousandths = divmod(round(1000 * seconds), 1000)
    return f"{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02}{mark}{thousandths:03}"


def _escaped(line: str, format: str) -> str:
    if format == "vtt":
        return html.escape(line, quote=False)
    # Players read <tags>, {codes} and the arrow as markup, and SRT has no way to escape them.
    return re.sub(r"(?<=[<{])|(?<=--)(?=>)", "\N{WORD JOINER}", line)


def subtitle_lines(words: Sequence[Word], frame_seconds: float, format: str) -> Iterator[str]:
    cues, mark = _cues(words, frame_seconds), "." if format == "vtt" else ","
    yield from ("WEBVTT", "") if format == "vtt" else ()
    for number, (text, start, end) in enumerate(cues, 1):
        end = min(end + _LINGER, cues[number][1] if number < len(cues) else math.inf)
        yield from (str(number), f"{_clock(start, mark)} --> {_clock(end, mark)}")
        yield from (*(_escaped(line, format) for line in _lines(text)), "")
