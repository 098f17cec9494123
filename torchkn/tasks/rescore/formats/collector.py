"""Gathering a file's hypotheses one by one, with the checks that the formats share."""

from array import array
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import PathLike
from torchkn.tasks.rescore.formats.source import Source
from torchkn.tasks.rescore.nbest import NBest, Ranking, as_field, as_score, not_a_score


def first_repeat(codes: Array) -> int | None:
    """The first place whose value stands at an earlier one too."""
    order = np.argsort(codes, kind="stable")
    repeats = order[1:][np.diff(codes[order]) == 0]
    return int(repeats.min()) if len(repeats) else None


class Collector:
    def __init__(self, source: Source, decimal_comma: bool = False) -> None:
        self.source, self.decimal_comma = source, decimal_comma
        self.utterances, self.texts, self.scores = list[str](), list[str](), array("d")
        self._fields = {name: array("d") for name in source.wanted}
        self._key = ""  # the last one, whose string its neighbours share
        self._codes: dict[Hashable, int] = {}  # of the ids and ranks in `_ranked`
        self._ranked = array("q")  # (line, id, rank) for each hypothesis that has a rank

    def add(self, number: int, key: str, text: str, score: Any) -> None:
        if (found := as_score(score, self.decimal_comma)) is None:
            raise self.source.error(number, not_a_score(score))
        if key != self._key:
            self._key = key
        self.utterances.append(self._key)
        self.texts.append(text)
        self.scores.append(found)

    def fields(self, number: int, record: Mapping[str, Any]) -> None:
        """Take the wanted fields of the hypothesis that was just added."""
        for name, values in self._fields.items():
            try:
                values.append(as_field(record, name, self.decimal_comma))
            except TorchknError as error:
                raise self.source.error(number, str(error)) from None

    def rank(self, number: int, rank: str) -> None:
        """The rank of the hypothesis that was just added, which its id must not have twice."""
        codes = self._codes
        self._ranked.extend(
            (number, codes.setdefault(self._key, len(codes)), codes.setdefault(rank, len(codes)))
        )

    def finish(self, write: Callable[[PathLike, Ranking], None]) -> NBest:
        ranked = np.frombuffer(self._ranked, np.int64).reshape(-1, 3)
        if (row := first_repeat(ranked[:, 1] << 32 | ranked[:, 2])) is not None:
            number, key, rank = ranked[row].tolist()
            names = list(self._codes)
            cause = f"the id {names[key]!r} is listed twice with rank {names[rank]}"
            raise self.source.error(number, cause)
        runs = [key for key, _ in groupby(self.utterances)]
        if len(set(runs)) < len(runs) <= len(self.texts) // 2:  # grouped, yet an id comes back
            warn(
                f"{self.source.name}: the id {Counter(runs).most_common(1)[0][0]!r} has two "
                "blocks of hypotheses, which are ranked together; were lists with the "
                "same ids joined?"
            )
        fields = {name: np.array(values) for name, values in self._fields.items() if values}
        scores = np.array(self.scores)
        return NBest(self.source.name, self.utterances, self.texts, scores, write, fields=fields)
