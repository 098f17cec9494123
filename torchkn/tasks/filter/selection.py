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
Scores = Callable[[], Iterable[Array]]  # float32 blocks of rows: a score, and maybe its words


class Bounds(NamedTuple):
    """Perplexities that divide the documents."""

    limits: Pair | None  # those from the first to the second stay; without limits, all do
    cutoffs: Pair | None  # where the middle bucket starts, and where the tail does


def _at_rank(scores: Scores, rank_of: Callable[[int], int], words: bool = False) -> float:
    """The score at a rank among all documents or words, exactly, by two histograms of its bits."""

    def histogram(high: int | None) -> Array:
        counts = np.zeros(_HALF, np.int64)
        for block in scores():
            block = block if high is None else block[block[:, 0].view(np.int32) >> 16 == high]
            bits = block[:, 0].view(np.int32)
            halves = bits >> 16 if high is None else bits & 0xFFFF
            counts += np.bincount(halves, block[:, 1] if words else None, _HALF).astype(np.int64)
        return np.append(0, counts.cumsum())

    coarse = histogram(None)
    if not 0 <= (rank := rank_of(int(coarse[-1]))) < coarse[-1]:
        return 0.0 if rank < 0 else math.inf
    high = int(np.searchsorted(coarse, rank, "right")) - 1
    low = int(np.searchsorted(histogram(high), rank - coarse[high], "right")) - 1
    return float(str(np.int32(high << 16 | low).view(np.float32)))  # in its fewest digits


def at_share(scores: Scores, share: float, offset: int) -> float:
    return _at_rank(scores, lambda total: math.ceil(round(share * total, 6)) + offset)


def _within(scores: Scores, low: float, budget: int, words: bool) -> float:
    """The highest score that keeps at most so many documents or words, from `low` up."""

    def above() -> Iterable[Array]:
        return (block[block[:, 0] >= np.float32(low)] for block in scores())

    first_out = np.float32(_at_rank(above, lambda _: budget, words))
    return math.inf if first_out == np.inf else float(str(np.nextafter(first_out, np.float32(0))))


@dataclass(frozen=True)
class Criteria:
    """The flags of the same names."""

    min_perplexity: float | None = None
    max_perplexity: float | None = None
    percentile: Pair | None = None
    buckets: Pair | None = None
    cutoffs: Pair | None = None
    keep_documents: int | None = None
    keep_words: int | None = None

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
        return bool(self.percentile or self.buckets or self.keep_documents or self.keep_words)

    def bounds(self, scores: Scores) -> Bounds:
        (low, high), cutoffs = self._limits(), self.cutoffs
        if self.percentile:
            low = max(low, at_share(scores, self.percentile[0] / 100, 0))
            high = min(high, at_share(scores, self.percentile[1] / 100, -1))
        for budget, words in ((self.keep_documents, False), (self.keep_words, True)):
            high = high if budget is None else min(high, _within(scores, low, budget, words))
        if self.buckets:
            middle, tail = (at_share(scores, each / 100, 0) for each in self.buckets)
            cutoffs = middle, tail
        limited = (self.min_perplexity, self.max_perplexity) != (None, None)
        limited |= bool(self.percentile or self.keep_documents or self.keep_words)
        return Bounds((low, high) if limited else None, cutoffs and (cutoffs[0], cutoffs[1]))


class Chosen(NamedTuple):
    """The records of a batch that stay."""

    rows: Array
    perplexities: Array
    buckets: list[str | None]  # None for a document without a perplexity, or without cut-offs


class Selection:
    """Goes through a shard's stored scores beside its records, and counts what it sees."""

    def __init__(
        self, path: str, scores: IO[bytes], bounds: Bounds, rounded: bool, width: int
    ) -> None:
        self._path, self._scores, self._bounds, self._width = path, scores, bounds, width
        self.rounded = rounded  # the perplexities have one decimal
        names = ("documents", "kept", "bad", *(BUCKETS if bounds.cutoffs else ()))
        self.counts = dict.fromkeys(names, 0)

    def _changed(self) -> TorchknError:
        return TorchknError(f"{self._path}: the shard changed while it was being filtered")

    def take(self, size: int, bad: Iterable[int] = ()) -> Chosen:
        """Choose among the next `size` records, of which some more may have proved `bad`."""
        stored = np.frombuffer(self._scores.read(4 * size * self._width), np.float32)
        scores = stored[:: self._width].copy()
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
        shown = kept.astype(np.float64).round(1) if self.rounded else kept
        return Chosen(np.flatnonzero(keep), shown, np.array([*BUCKETS, None])[places].tolist())

    def finish(self) -> None:
        if self._scores.read(1):
            raise self._changed()
