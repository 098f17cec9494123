"""Writing transcripts as text, JSON or subtitles."""

import json
import re
from collections.abc import Sequence
from typing import Any

from torchkn.errors import TorchknError
from torchkn.runtime.files import file_contents, write_lines, writing_folder
from torchkn.tasks.decode.recognise.inputs import Result
from torchkn.tasks.decode.recognise.subtitles import FORMATS, subtitle_lines
from torchkn.tasks.decode.search.transcript import Transcript
from torchkn.text.keyed import keyed_lines
from torchkn.text.records import finite


def _span(text: str, *numbers: float | None) -> dict[str, Any]:
    named = zip(("start", "end", "confidence", "probability"), numbers, strict=False)
    return {"text": text} | {name: round(value, 3) for name, value in named if value is not None}


def _scored(found: Transcript) -> dict[str, Any]:
    scores = {"score": round(found.score, 4), "acoustic_score": round(found.acoustic_score, 4)}
    return {"text": found.text} | scores


def record(result: Result, nbest: bool) -> dict[str, Any]:
    (utterance, found, _), frame = result, result.utterance.frame_seconds
    if (segments := getattr(found, "segments", None)) is not None:
        spans = [_span(" ".join(text.split()), *times) for text, *times in segments]
        return {"id": utterance.id, "text": found.text, "segments": spans}
    others = {"hypotheses": list(map(_scored, found.nbest))} if nbest else {}
    words = [
        _span(w.text, w.start * frame, w.end * frame, w.confidence, w.probability)
        for w in found.words
    ]
    return {"id": utterance.id, **_scored(found), **others, "words": words}


def check_file_names(ids: Sequence[str]) -> None:
    for key in ids:
        if re.search(r"[/\\\0]", key):
            raise TorchknError(f"the id {key!r} cannot be the name of a file of subtitles")


def write_results(path: str, format: str, results: Sequence[Result], nbest: bool) -> None:
    """The subtitles of several utterances go in a new folder, with a file for each."""
    ids = [each.utterance.id for each in results]
    if format == "text":
        write_lines(path, keyed_lines(ids, [each.transcript.text for each in results]))
    elif format in FORMATS:
        files = [subtitle_lines(t.words, u.frame_seconds, format) for u, t, _ in results]
        if len(files) == 1:
            return write_lines(path, files[0])
        with writing_folder(path) as put:
            for key, lines in zip(ids, files, strict=True):
                put(f"{key}.{format}", file_contents(lines))
    else:
        records = (json.dumps(finite(record(r, nbest)), ensure_ascii=False) for r in results)
        write_lines(path, records if format == "jsonl" else ["[", ",\n".join(records), "]"])
