"""From context words and next words to every pattern's counts, on any device."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchkn.kernels import torch_kernel
from torchkn.models.skip.finders import Finder, SharedFinder, TwoTableFinder
from torchkn.models.skip.patterns import HINGES, Pattern, farthest
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.devices import on_device


def _stacked(matrices: Sequence[Array], width: int) -> Array:
    """Every pattern's rows in one matrix, with zeros for the kinds that a pattern lacks."""
    pads = ([(0, 0), (0, width - m.shape[1]), *[(0, 0)] * (m.ndim - 2)] for m in matrices)
    return np.concatenate(list(map(np.pad, (m.clip(0, None) for m in matrices), pads)))


class PatternTables:
    """P patterns, each with up to K kinds of count. `place` gives a table's tensor."""

    def __init__(
        self, patterns: Sequence[Pattern[Array]], size: int, place: Callable[[Array], Tensor]
    ) -> None:
        self.patterns, self.masks = patterns, [each.mask for each in patterns]
        finder = SharedFinder if patterns[0].contexts is None else TwoTableFinder
        self.finder: Finder = finder(patterns, size, place)
        self.device = self.finder.device
        self.width = max(len(each.kinds) for each in patterns)
        matrices = [each.sums for each in patterns], [each.counts for each in patterns]
        # int32 [rows, K, SUMS] and [rows, K]; then where each pattern's rows start and end.
        self.sums, self.counts = (on_device(_stacked(x, self.width), self.device) for x in matrices)
        self.bounds = np.array([offsets_of(list(map(len, each))) for each in matrices], np.int32)
        self._firsts = on_device(self.bounds[:, :-1, None].copy(), self.device)

    def owners(self, part: int) -> Tensor:
        """The pattern of each row of `sums` (0) or of `counts` (1)."""
        owners = np.repeat(np.arange(len(self.masks)), np.diff(self.bounds[part]))
        return on_device(owners, self.device)

    def in_matrices(self, rows: Tensor) -> Tensor:
        """A finder's rows -> [2, T, P] rows of `sums` and of `counts`."""
        return torch_kernel.dense((rows + self._firsts).transpose(1, 2))

    def observe(
        self, words: Tensor, ids: Tensor, left_out: Sequence[int] | None = None
    ) -> tuple[Tensor, Tensor]:
        """([T, P, K, SUMS] sums, [T, P, K] counts).

        For tokens of the training text, `left_out` gives the thresholds at which entries were
        cut, and the result is what counting without that one token would have given.
        """
        rows = self.in_matrices(self.finder.find(words, ids)[1])
        sums, counts = take_rows(self.sums, rows[0]), take_rows(self.counts, rows[1])
        if left_out is None:
            return sums, counts
        # A word before the pattern is one different word fewer if only this token had it there.
        longer = torch.full((len(self.masks), self.width), len(self.masks))
        for p, each in enumerate(self.patterns):
            extended = [self.masks.index(each.mask | 1 << j >> 1) for j in each.kinds]
            longer[p, : len(each.kinds)] = torch.tensor(extended)
        reach = list(map(farthest, self.masks))
        exists = torch.nn.functional.pad(words.t() >= 0, (1, 0), value=True)[:, reach]
        lost = torch.nn.functional.pad(exists & (counts[:, :, 0] <= 1), (0, 1))[:, longer]
        lost[:, :, 0] = exists
        fewer = (counts - lost.int()).clamp_(min=0)
        thresholds = torch.tensor([[left_out[mask.bit_count()]] for mask in self.masks])
        fewer *= fewer[:, :, :1] > thresholds
        for hinge in range(HINGES):
            sums[..., hinge] -= (counts - hinge).clamp_(min=0) - (fewer - hinge).clamp_(min=0)
        sums[..., HINGES] -= lost.int()
        return sums.clamp_(min=0) * (sums[:, :, :1, :1] > 0), fewer


def take_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    """`matrix[rows]`, by the faster `index_select`."""
    return matrix.index_select(0, rows.reshape(-1)).view(*rows.shape, *matrix.shape[1:])
