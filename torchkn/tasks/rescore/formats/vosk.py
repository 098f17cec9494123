"""Vosk's results: JSON objects, one after another or in an array, with `alternatives`.

An alternative's `confidence` is its natural log-likelihood, and no probability.
"""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from torchkn.tasks.rescore.formats.collector import Collector
from torchkn.tasks.rescore.formats.json_lines import _write
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import NBest, layout_of

_START = re.compile(r"[^\s,\[\]]")


def _fits(source: Source) -> bool:
    head = "".join(line for _, line in source.head).lstrip()
    names = set(re.findall(r'"([^"]*)"\s*:', head)) if head.startswith(("{", "[")) else set()
    return bool(names & {"alternatives", "partial"}) and not layout_of(tuple(names))["score"]


def _results(source: Source) -> Iterator[tuple[int, Any, str]]:
    """The first line's number, the value and the JSON of each. Vosk indents them over lines."""
    lines, decode = list(source.lines()), json.JSONDecoder().raw_decode
    text, end, line, counted = "\n".join(each for _, each in lines), 0, 0, 0
    while start := _START.search(text, end):
        line, counted = line + text.count("\n", counted, start.start()), start.start()
        try:
            result, end = decode(text, counted)
        except (ValueError, RecursionError) as error:
            cause = f"not JSON ({getattr(error, 'msg', 'it is too deep or too long')})"
            raise source.error(lines[getattr(error, "lineno", line + 1) - 1][0], cause) from None
        yield lines[line][0], result, text[counted:end]


def _read(source: Source) -> NBest:
    found, records, starts = Collector(source), list[str](), dict[str, int | None]()
    for number, result, record in _results(source):
        result = result if isinstance(result, dict) else {}
        if not isinstance(own := result.get("alternatives"), list) or not own:
            if "partial" in result:
                continue
            raise source.error(number, "there are no alternatives; call SetMaxAlternatives in Vosk")
        if (key := str(result.get(layout_of(tuple(result))["id"], len(starts)))) in starts:
            raise source.error(number, f"the id {key!r} is listed twice")
        starts[key] = len(records)
        for each in own:
            if not isinstance(each, dict) or not isinstance(each.get("text"), str):
                raise source.error(number, "an alternative has no text")
            found.add(number, key, each["text"], each.get("confidence"))
            found.fields(number, each)
            records.append(record)
    write = partial(_write, records, found.utterances, starts, list_name="alternatives")
    return found.finish(write)


FORMAT = Format(_fits, _read)
