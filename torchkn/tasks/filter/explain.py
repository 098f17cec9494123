"""The page that shows a filter's scores, and explains those of some documents."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import write_lines
from torchkn.tasks.filter.job import Job
from torchkn.tasks.filter.meters import Meter
from torchkn.tasks.filter.selection import Bounds, at_share
from torchkn.tasks.page import CHARACTER_LIMIT, Shown, figure, histogram, page, section

_NEAR, _BINS = 4, 60  # documents on each side of a threshold
_ASKED = "The documents that you named"
_LARGEST = float(np.finfo(np.float32).max)


class Page(NamedTuple):
    path: str
    asked: Sequence[tuple[int, int]] = ()  # a shard's index, and a row in it


def find_document(given: str, shards: Sequence[str]) -> tuple[int, int]:
    """(shard, row) for `NAME:LINE`, where NAME ends a shard's path. One shard needs no name."""
    name, _, line = given.rpartition(":")
    found = [k for k, path in enumerate(shards) if path == os.path.abspath(name)] or [
        k for k, path in enumerate(shards) if not name or path.endswith(os.sep + name)
    ]
    if len(found) != 1 or not line.isdecimal() or int(line) < 1:
        example = f"{shards[found[0] if found else 0]}:1"
        raise TorchknError(f"--explain {given}: name one shard and a line of it, as in {example}")
    return found[0], int(line) - 1


class _Place(NamedTuple):
    score: float
    job: int
    row: int


def _blocks(jobs: Sequence[Job]) -> Iterator[tuple[int, int, Array]]:
    for index, job in enumerate(jobs):
        first = 0
        for block in job.stored():
            yield index, first, block[:, 0]
            first += len(block)


def _nearest(jobs: Sequence[Job], edge: float, inclusive: bool) -> list[_Place]:
    """The documents just below a score, and then those just above it."""
    sides: tuple[list[_Place], list[_Place]] = [], []
    for index, first, block in _blocks(jobs):
        below = block <= np.float32(edge) if inclusive else block < np.float32(edge)
        for side, mask, sign in ((sides[0], below, -1), (sides[1], ~below, 1)):
            rows = np.flatnonzero(mask & (block > 0))
            rows = rows[np.argsort(sign * block[rows], kind="stable")[:_NEAR]]
            side += [_Place(float(block[row]), index, first + row) for row in rows.tolist()]
    return [*sorted(sides[0])[-_NEAR:], *sorted(sides[1])[:_NEAR]]


def _place(jobs: Sequence[Job], index: int, row: int) -> _Place:
    for _, first, block in _blocks([jobs[index]]):
        if 0 <= row - first < len(block) and not block[row - first] < 0:
            return _Place(float(block[row - first]), index, row)
    raise TorchknError(f"{jobs[index].path}:{row + 1}: there is no document here to --explain")


def _texts(jobs: Sequence[Job], places: Sequence[_Place]) -> dict[tuple[int, int], str]:
    wanted, found = defaultdict[int, set[int]](set), dict[tuple[int, int], str]()
    for place in places:
        wanted[place.job].add(place.row)
    for index, rows in wanted.items():
        first = 0
        for batch in jobs[index].shard().documents():
            for row in rows:
                if 0 <= row - first < len(batch) and isinstance(text := batch[row - first], bytes):
                    found[index, row] = text.decode()
            if (first := first + len(batch)) > max(rows):
                break
    return found


def write_page(wanted: Page, jobs: Sequence[Job], bounds: Bounds, meter: Meter) -> None:
    def scores() -> Iterator[Array]:
        return (block for job in jobs for block in job.scores())

    low, high = bounds.limits or (0.0, math.inf)
    high = math.inf if high > _LARGEST else high
    edges = [(low, False), (high, True), *((each, False) for each in bounds.cutoffs or ())]
    edges = sorted(each for each in edges if 0 < each[0] < math.inf)
    least, middle, most = (
        at_share(scores, share, offset) for share, offset in ((0.005, 0), (0.5, -1), (0.995, -1))
    )
    parts = []
    if most > 0:
        ends = [min(least, most), most, *(edge for edge, _ in edges)]
        bins = np.geomspace(min(ends) / 1.02, min(max(ends), 1e30) * 1.02, _BINS + 1)
        counts = sum(
            np.histogram(block[:, 0].astype(np.float64).clip(bins[0], bins[-1]), bins)[0]
            for block in scores()
        )
        marks = [edge for edge, _ in edges]
        parts.append(histogram(bins, np.asarray(counts), (low, high), marks, meter.what))
    groups = {_ASKED: [_place(jobs, *each) for each in wanted.asked]}
    for edge, inclusive in edges or [(middle, True)]:
        title = f"Around {figure(edge)}" + ", the median" * (not edges)
        groups[title] = _nearest(jobs, edge, inclusive)
    texts = _texts(jobs, [place for group in groups.values() for place in group])
    signed = meter.what != "perplexity"
    for title, group in groups.items():
        shown, limit = [], None if title == _ASKED else CHARACTER_LIMIT
        for score, index, row in group:
            kept = not bounds.limits or np.float32(low) <= score <= np.float32(high)
            name = f"{os.path.basename(jobs[index].path)}:{row + 1}, {meter.what} {figure(score)}"
            name += ", kept" if kept else ", dropped"
            shown.append(Shown(name, texts[index, row], limit))
        parts += [section(title, shown, meter.explain, signed)] if shown else []
    write_lines(wanted.path, [page("Why these documents were kept", parts, signed)])
