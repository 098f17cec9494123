"""JSON Lines: a hypothesis on each line, or an utterance with its list of hypotheses."""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.rescore.formats.collector import Collector
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import (
    ADDED_NAME,
    FIELD_NAMES,
    NBest,
    Ranking,
    Recombined,
    layout_of,
)
from torchkn.text.records import finite, parse_record

_TYPES: dict[str, Any] = {"id": (str, int), "list": list, "text": str, "score": object}
as_json = json.JSONEncoder(ensure_ascii=False, check_circular=False).encode


def has_parallel_lists(record: dict[str, Any]) -> bool:
    """Whether this is Sockeye's record, of which `translation` is only the first hypothesis."""
    return isinstance(record.get("translations"), list) and isinstance(record.get("scores"), list)


def without_added(record: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in record.items() if not ADDED_NAME.fullmatch(name)}


def _field(source: Source, number: int, record: Any, layout: dict[str, Any], field: str) -> Any:
    if (name := layout[field]) is None:
        raise source.error(number, f"there is no field named {' or '.join(FIELD_NAMES[field])}")
    if not isinstance(value := record[name], _TYPES[field]):
        raise source.error(number, f"the field {name!r} cannot be {json.dumps(value)[:40]}")
    return value


def _fits(source: Source) -> bool:
    return any(re.match(r"\s*[{\[]", line) for _, line in source.head[:1])


def _read(source: Source) -> NBest:
    found, lines = Collector(source), list[Any]()  # the line that holds each hypothesis
    starts: dict[str, int | None] = {}  # for an id with a list, the row of its first hypothesis
    for number, line in source.lines():
        record = parse_record(line, f"{source.name}:{number}")
        if "translations" in record and has_parallel_lists(record):
            raise source.error(number, "this is Sockeye's n-best list; give --format sockeye")
        layout = layout_of(tuple(record))
        key, listed = str(_field(source, number, record, layout, "id")), layout["list"]
        if key in starts and (listed or starts[key] is not None):
            raise source.error(number, f"the id {key!r} is listed twice")
        starts[key] = len(lines) if listed else None
        if not (own := _field(source, number, record, layout, "list") if listed else [record]):
            raise source.error(number, "the list of hypotheses is empty")
        for each in own:
            if listed:
                layout = layout_of(tuple(each) if isinstance(each, dict) else ())
            if not (layout["text"] and layout["score"] and isinstance(each[layout["text"]], str)):
                for field in ("text", "score"):
                    _field(source, number, each, layout, field)  # names the fault
            found.add(number, key, each[layout["text"]], each[layout["score"]])
            if source.wanted:
                found.fields(number, record | each)
            lines.append(line)
        if not listed and "rank" in record:
            found.rank(number, repr(record["rank"]))
    return found.finish(partial(_write, lines, found.utterances, starts))


def _write(
    lines: list[str],
    utterances: list[str],
    starts: dict[str, int | None],
    out: PathLike,
    ranking: Ranking,
    list_name: str | None = None,
) -> None:
    names = [f"torchkn_{name}" for name in ranking.scores]
    ending = "".join(f', "{name}": %r' for name in names) + "}"
    all_finite = all(np.isfinite(each).all() for each in ranking.scores.values())

    def extended(record: dict[str, Any], hypothesis: tuple[Any, ...], again: bool) -> Any:
        row, *scores = hypothesis
        record = without_added(record) if again else record
        if isinstance(row, Recombined):
            layout = layout_of(tuple(record))
            record = {name: record[name] for name in [layout["id"]] if name}
            record |= {layout["text"]: row.text, layout["score"] or "confidence": row.score}
        record.update(zip(names, scores if all_finite else finite(scores), strict=True))
        return record

    def rewritten() -> Iterator[str]:
        for own in ranking.utterances():
            if (start := starts[utterances[own[0][0]]]) is not None:
                record, again = json.loads(lines[start]), "torchkn_" in lines[start]
                old = record[listed := list_name or layout_of(tuple(record))["list"]]
                record[listed] = [extended(dict(old[each[0] - start]), each, again) for each in own]
                yield as_json(record)
                continue
            for each in own:
                line = lines[each[0]]
                if "torchkn_" in line or not all_finite or type(each[0]) is Recombined:
                    yield as_json(extended(json.loads(line), each, True))
                else:
                    yield line.rstrip()[:-1] + ending % each[1:]

    write_lines(out, rewritten())


FORMAT = Format(_fits, _read)
