"""Sockeye's JSON output: for each sentence, a list of `translations` and one of their `scores`.

The scores are costs. Since Sockeye 3 each is a list, whose first number is the hypothesis's and
whose others are its target factors'. An empty source line gets no lists and an infinite score.
"""

import json
import math
from contextlib import suppress
from functools import partial
from typing import Any

from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.rescore.formats.collector import Collector
from torchkn.tasks.rescore.formats.json_lines import as_json, has_parallel_lists, without_added
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import NBest, Ranking, Recombined, as_score, not_a_score
from torchkn.text.records import finite, parse_record

_PARALLEL = ("translations", "scores", "alignments", "translations_factors")


def _fits(source: Source) -> bool:
    for _, line in source.head:
        with suppress(ValueError, RecursionError):
            if '"translations"' in line and isinstance(record := json.loads(line), dict):
                return has_parallel_lists(record)
    return False


def _read(source: Source) -> NBest:
    found, records = Collector(source), dict[str, tuple[int, str]]()  # the first row, the line
    for number, line in source.lines():
        record = parse_record(line, f"{source.name}:{number}")
        if (key := str(record.get("sentence_id", len(records) + 1))) in records:
            raise source.error(number, f"the id {key!r} is listed twice")
        records[key] = len(found.texts), line
        if has_parallel_lists(record):
            texts, costs = record["translations"], record["scores"]
        else:
            texts, costs = [record.get("translation")], [record.get("score")]
        if not texts or len(texts) != len(costs):
            raise source.error(number, f"{len(texts)} translations have {len(costs)} scores")
        for text, cost in zip(texts, costs, strict=True):
            if not isinstance(text, str):
                raise source.error(number, f"a translation cannot be {json.dumps(text)[:40]}")
            cost = cost[0] if isinstance(cost, list) and cost else cost
            if cost != math.inf and as_score(cost) is None:
                raise source.error(number, not_a_score(cost))
            score = -math.inf if cost in (math.inf, -math.inf) else -(as_score(cost) or 0.0)
            found.add(number, key, text, score)
    return found.finish(partial(_write, records, found.utterances))


def _reorder(record: dict[str, Any], order: list[int]) -> None:
    for name in _PARALLEL:
        if isinstance(old := record.get(name), list) and len(old) == len(order):
            record[name] = [old[place] for place in order]
    best = record["scores"][0]
    score, *others = best if isinstance(best, list) else [best]
    top = {f"factor{index}_score": each for index, each in enumerate(others, 1)}
    top |= {"translation": record["translations"][0], "score": score}
    if isinstance(factors := record.get("translations_factors"), list) and factors:
        top |= factors[0] if isinstance(factors[0], dict) else {}
    record.update({name: value for name, value in top.items() if name in record})


def _add(record: dict[str, Any], made: Recombined, base: int) -> int:
    """Returns its place. It has no alignment and no factors."""
    size, listed = len(record["translations"]), isinstance(record["scores"][base], list)
    own = {"translations": made.text, "scores": [-made.score] if listed else -made.score}
    for name in _PARALLEL:
        if isinstance(old := record.get(name), list) and len(old) == size:
            old.append(own.get(name, type(old[base])()))
    return size


def _write(
    records: dict[str, tuple[int, str]], utterances: list[str], out: PathLike, ranking: Ranking
) -> None:
    def rewritten(own: list[tuple[Any, ...]]) -> str:
        rows, *columns = zip(*own, strict=True)
        start, line = records[utterances[rows[0]]]
        record = without_added(json.loads(line))
        if has_parallel_lists(record):
            order = [row - start for row in rows]
            for place, row in enumerate(rows):
                if isinstance(row, Recombined):
                    order[place] = _add(record, row, row - start)
            _reorder(record, order)
        for name, column in zip(ranking.scores, columns, strict=True):
            record[f"torchkn_{name}"] = list(map(finite, column))
        return as_json(record)

    write_lines(out, map(rewritten, ranking.utterances()))


FORMAT = Format(_fits, _read)
