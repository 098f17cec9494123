"""Which documents stay, and the bucket of each, from their stored perplexities."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array

BUCKETS = ("head", "middle", "tail")
BAD, BLANK = -1.0, -2.0  # stored in place of a perplexity; a document without words has NaN
_HALF = 1 << 16
Pair = tuple[float, float]


class Bounds(NamedTuple):
    """Perplexities that divide the documents."""

    limits: Pair | None  # those from the first to the second stay; without limits, all do
    cutoffs: Pair | None  # where the middle bucket starts, and where the tail does


def _at_share(scores: Callable[[], Iterable[Array]], share: float, offset: int) -> float:
    """The perplexity at a share of all documents, exactly, by two histograms of its bits."""

    def histogram(high: int | None) -> Array:
        counts = np.zeros(_HALF, np.int64)
        for bits in (block.view(np.int32) for block in scores()):
            halves = bits >> 16 if high is None else bits[bits >> 16 == high] & 0xFFFF
            counts += np.bincount(halves, minlength=_HALF)
        return np.append(0, counts.cumsum())

    coarse = histogram(None)
    rank = math.ceil(round(share * int(coarse[-1]), 6)) + offset
    if not 0 <= rank < coarse[-1]:
        return 0.0 if rank < 0 else math.inf
    high = int(np.searchsorted(coarse, rank, "right")) - 1
    low = int(np.searchsorted(histogram(high), rank - coarse[high], "right")) - 1
    return float(str(np.int32(high << 16 | low).view(np.float32)))  # in its fewest digits


@dataclass(frozen=True)
class Criteria:
    """The flags of the same names."""

    min_perplexity: float | None = None
    max_perplexity: float | None = None
    percentile: Pair | None = None
    buckets: Pair | None = None
    cutoffs: Pair | None = None

    def __post_init__(self) -> None:
        if not self._limits()[0] <= self._limits()[1]:
            raise TorchknError("the lower limit must be a number below the upper limit")
        for flag, pair in (("--percentile", self.percentile), ("--buckets", self.buckets)):
            if pair and not 0 <= pair[0] < pair[1] <= 100:
                raise TorchknError(f"{flag} takes two percentiles from 0 to 100, the lower first")
        if self.cutoffs and not 0 <= self.cutoffs[0] <= self.cutoffs[1]:
            raise TorchknError("--cutoffs takes two perplexities, the lower first")
        if self.cutoffs and self.buckets:
            raise TorchknError("give either --buckets or --cutoffs, as each sets the buckets")

    def _limits(self) -> Pair:
        low, high = self.min_perplexity, self.max_perplexity
        return 0.0 if low is None else low, math.inf if high is None else high

    @property
    def needs_all_scores(self) -> bool:
        return bool(self.percentile or self.buckets)

    def bounds(self, scores: Callable[[], Iterable[Array]]) -> Bounds:
        """`scores` gives all the documents' float32 perplexities, in blocks."""
        (low, high), cutoffs = self._limits(), self.cutoffs
        if self.percentile:
            low = max(low, _at_share(scores, self.percentile[0] / 100, 0))
            high = min(high, _at_share(scores, self.percentile[1] / 100, -1))
        if self.buckets:
            middle, tail = (_at_share(scores, each / 100, 0) for each in self.buckets)
            cutoffs = middle, tail
        limited = self.percentile or (self.min_perplexity, self.max_perplexity) != (None, None)
        return Bounds((low, high) if limited else None, cutoffs and (cutoffs[0], cutoffs[1]))


class Chosen(NamedTuple):
    """The records of a batch that stay."""

    rows: Array
    perplexities: Array
    buckets: list[str | None]  # None for a document without a perplexity, or without cut-offs


class Selection:
    """Goes through a shard's stored scores beside its records, and counts what it sees."""

    def __init__(self, path: str, scores: IO[bytes], bounds: Bounds, rounded: bool) -> None:
        self._path, self._scores, self._bounds = path, scores, bounds
        self.rounded = rounded  # the perplexities have one decimal
        names = ("documents", "kept", "bad", *(BUCKETS if bounds.cutoffs else ()))
        self.counts = dict.fromkeys(names, 0)

    def _changed(self) -> TorchknError:
        return TorchknError(f"{self._path}: the shard changed while it was being filtered")

    def take(self, size: int, bad: Iterable[int] = ()) -> Chosen:
        """Choose among the next `size` records, of which some more may have proved `bad`."""
        scores = np.frombuffer(self._scores.read(4 * size), np.float32).copy()
        if len(scores) != size:
            raise self._changed()
        scores[list(bad)] = BAD
        keep = real = ~(scores < 0)
        with np.errstate(over="ignore"):  # the bounds are rounded as the scores were
            limits, cutoffs = (each and np.array(each, np.float32) for each in self._bounds)
        if limits is not None:
            keep = real & (scores >= limits[0]) & (scores <= limits[1])
        for name, mask in (("documents", real), ("kept", keep), ("bad", scores == BAD)):
            self.counts[name] += int(np.count_nonzero(mask))
        kept = scores[keep]
        places = np.full(len(kept), len(BUCKETS))
        if cutoffs is not None:
            places = np.where(np.isnan(kept), places, np.searchsorted(cutoffs, kept, "right"))
            for place, name in enumerate(BUCKETS):
                self.counts[name] += int(np.count_nonzero(places == place))
        return Chosen(
            np.flatnonzero(keep),
            kept.astype(np.float64).round(1) if self.rounded else kept,
            np.array([*BUCKETS, None])[places].tolist(),
        )

    def finish(self) -> None:
        if self._scores.read(1):
            raise self._changed()
