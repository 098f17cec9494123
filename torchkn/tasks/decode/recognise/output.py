"""Writing transcripts as text, JSON or SRT subtitles."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.files import file_contents, write_lines, writing_folder
from torchkn.tasks.decode.recognise.result import Result, Span
from torchkn.tasks.decode.search.transcript import joined
from torchkn.text.keyed import keyed_lines
from torchkn.text.records import finite

_LINE, _CUE_SECONDS, _PAUSE_SECONDS = 42, 6.0, 0.7  # the usual limits of a subtitle
_LINGER = 0.5  # seconds that a subtitle stays after its last word, if the next one allows


def record(result: Result, span_name: str) -> dict[str, Any]:
    spans = [
        {
            name: round(value, 3) if isinstance(value, float) else value
            for name, value in span._asdict().items()
            if value is not None
        }
        for span in result.spans
    ]
    return {"id": result.id, "text": result.text, **result.fields, span_name: spans}


def _lines(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE, break_on_hyphens=False)


def _cues(spans: Sequence[Span]) -> list[Span]:
    """A subtitle ends at a pause or the end of a sentence, or before it grows too long."""
    cues: list[Span] = []
    for span in spans:
        if cues and not cues[-1].text.endswith(tuple(".?!\N{IDEOGRAPHIC FULL STOP}")):
            last, text = cues[-1], joined([cues[-1].text, span.text])
            soon = span.start - last.end < _PAUSE_SECONDS and span.end - last.start <= _CUE_SECONDS
            if soon and len(_lines(text)) <= 2:
                cues[-1] = Span(text, last.start, span.end)
                continue
        cues.append(span)
    return cues


def _clock(seconds: float) -> str:
    rest, thousandths = divmod(round(1000 * seconds), 1000)
    return f"{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02},{thousandths:03}"


def subtitles(spans: Sequence[Span]) -> Iterator[str]:
    """The lines of an SRT file."""
    cues = _cues(spans)
    for number, cue in enumerate(cues, 1):
        end = min(cue.end + _LINGER, cues[number].start if number < len(cues) else np.inf)
        # Players read <tags>, {codes} and the arrow as markup, and SRT has no way to escape them.
        text = re.sub(r"(?<=[<{])|(?<=--)(?=>)", "\N{WORD JOINER}", cue.text)
        yield from (str(number), f"{_clock(cue.start)} --> {_clock(end)}", *_lines(text), "")


def check_file_names(ids: Sequence[str]) -> None:
    for key in ids:
        if re.search(r"[/\\\0]", key):
            raise TorchknError(f"the id {key!r} cannot be the name of a file of subtitles")


def write_results(path: str, format: str, results: Sequence[Result], span_name: str) -> None:
    """The subtitles of several utterances go in a new folder, with a file for each."""
    if format == "text":
        write_lines(path, keyed_lines([each.id for each in results], [r.text for r in results]))
    elif format == "srt" and len(results) == 1:
        write_lines(path, subtitles(results[0].spans))
    elif format == "srt":
        with writing_folder(path) as put:
            for each in results:
                put(f"{each.id}.srt", file_contents(subtitles(each.spans)))
    else:
        lines = (json.dumps(finite(record(r, span_name)), ensure_ascii=False) for r in results)
        write_lines(path, lines if format == "jsonl" else ["[", ",\n".join(lines), "]"])
