"""JSON Lines: a hypothesis on each line, or an utterance with its list of hypotheses."""

import json
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.rescore.nbest import (
    ID_NAMES,
    SCORE_NAMES,
    TEXT_NAMES,
    NBest,
    Ranking,
    field_named,
    parse_score,
)
from torchkn.text.records import finite, parse_record

_LIST_NAMES = ("hypotheses", "nbest", "n_best", "hyps")
_named = lru_cache(maxsize=64)(field_named)


def _field(record: Any, names: tuple[str, ...], kinds: Any, where: str) -> Any:
    if not isinstance(record, dict) or (name := _named(tuple(record), names)) is None:
        raise TorchknError(f"{where}: there is no field named {' or '.join(names)}")
    if not isinstance(record[name], kinds):
        raise TorchknError(f"{where}: the field {name!r} cannot be {json.dumps(record[name])[:40]}")
    return record[name]


def read_json_lines(name: str, lines: list[str]) -> NBest:
    utterances, texts, scores, hypotheses = [], [], [], []
    parents: dict[
        str, tuple[dict[str, Any], str] | None
    ] = {}  # the record and the name of its list
    ranks = set()
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        where = f"{name}:{number}"
        record = parse_record(line, where)
        key, listed = (
            str(_field(record, ID_NAMES, str | int, where)),
            _named(tuple(record), _LIST_NAMES),
        )
        rank = key, repr(record.get("rank", f"line {number}"))
        if (key in parents and (listed or parents[key])) or rank in ranks:
            raise TorchknError(f"{where}: the id {key!r} is listed twice")
        ranks.add(rank)
        parents[key] = (record, listed) if listed else None
        if not (own := _field(record, _LIST_NAMES, list, where) if listed else [record]):
            raise TorchknError(f"{where}: the list of hypotheses is empty")
        for hypothesis in own:
            utterances.append(key)
            texts.append(_field(hypothesis, TEXT_NAMES, str, where))
            scores.append(parse_score(_field(hypothesis, SCORE_NAMES, object, where), where))
            hypotheses.append(hypothesis)

    def write(out: PathLike, ranking: Ranking) -> None:
        added = ranking.features | {"total": ranking.totals}
        records: list[dict[str, Any]] = []
        for key, rows in groupby(ranking.rows, utterances.__getitem__):
            own = [
                hypotheses[row]
                | {f"torchkn_{name}": finite(values[row]) for name, values in added.items()}
                for row in rows
            ]
            records += [parent[0] | {parent[1]: own}] if (parent := parents[key]) else own
        write_lines(out, (json.dumps(record, ensure_ascii=False) for record in records))

    return NBest(name, utterances, texts, np.array(scores), write)
