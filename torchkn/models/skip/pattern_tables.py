"""From context words and next words to every pattern's counts, on any device."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchkn.kernels import torch_kernel
from torchkn.kernels.dispatch import uses_numba
from torchkn.models.skip.patterns import HINGES, ORDER_LIMIT, Pattern, farthest, parent
from torchkn.models.skip.probes import find_rows
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.devices import on_device
from torchkn.tables.table import host_address


def _stacked(matrices: Sequence[Array], width: int) -> Array:
    """Every pattern's rows in one matrix, with zeros for the kinds that a pattern lacks."""
    return np.concatenate(
        [
            np.pad(m.clip(0, None), [(0, 0), (0, width - m.shape[1]), *[(0, 0)] * (m.ndim - 2)])
            for m in matrices
        ]
    )


class PatternTables:
    """P patterns, each with up to K kinds of count. `place` gives a table's tensor."""

    def __init__(
        self, patterns: Sequence[Pattern[Array]], size: int, place: Callable[[Array], Tensor]
    ) -> None:
        self.patterns, self.size, self.masks = patterns, size, [each.mask for each in patterns]
        self._tensors = [(each.contexts.map(place), each.entries.map(place)) for each in patterns]
        self.device = self._tensors[0][0].data.device
        tables = [table for each in patterns for table in (each.contexts, each.entries)]
        self._plan = np.array([table.describe(host_address) for table in tables], np.int64)
        self._shorter = np.full((len(patterns), ORDER_LIMIT), -1)
        for p, mask in enumerate(self.masks):
            less = [mask ^ 1 << j for j in reversed(range(farthest(mask))) if mask >> j & 1]
            own = [self.masks.index(each) for each in less if each in self.masks]
            self._shorter[p, : len(own)] = own
        self._reach = np.array(list(map(farthest, self.masks)))
        self.width = max(len(each.kinds) for each in patterns)
        matrices = [each.sums for each in patterns], [each.counts for each in patterns]
        # int32 [rows, K, SUMS] and [rows, K]; then where each pattern's rows start and end.
        self.sums, self.counts = (
            on_device(_stacked(each, self.width), self.device) for each in matrices
        )
        self.bounds = np.array([offsets_of(list(map(len, each))) for each in matrices], np.int32)
        self._firsts = on_device(self.bounds[:, :-1, None].copy(), self.device)
        self._lasts = on_device(np.diff(self.bounds)[:, :, None] - 1, self.device)

    def owners(self, part: int) -> Tensor:
        """The pattern of each row of `sums` (0) or of `counts` (1)."""
        return on_device(
            np.repeat(np.arange(len(self.masks)), np.diff(self.bounds[part])), self.device
        )

    def _find_compiled(self, words: Tensor, ids: Tensor | None) -> tuple[Tensor, Tensor]:
        slots = np.full((len(self.masks), words.shape[1]), -1)
        rows, nexts = (
            np.zeros((2, *slots.shape), np.int32),
            slots[0, :0] if ids is None else ids.numpy(),
        )
        plan = host_address(self._plan)
        find_rows(
            plan,
            self._shorter,
            self._reach,
            self.size,
            words.contiguous().numpy(),
            nexts,
            slots,
            rows,
        )
        return torch.from_numpy(slots), torch.from_numpy(rows)

    def _find_in_torch(self, words: Tensor, ids: Tensor | None) -> tuple[Tensor, Tensor]:
        slots, contexts, entries, compact = (
            dict[int, Tensor](),
            [],
            [],
            torch_kernel.compacts(words),
        )
        for mask, tables in zip(self.masks, self._tensors, strict=True):
            far = words.select(0, farthest(mask) - 1)
            keys = (
                torch.where(far < 0, -1, slots[parent(mask)] * self.size + far) if mask else far * 0
            )
            slots[mask], row, _ = torch_kernel.look_up(tables[0], keys, compact)
            contexts.append(row)
            keys = slots[mask] * self.size + (0 if ids is None else ids)
            entries.append(
                row if ids is None else torch_kernel.look_up(tables[1], keys, compact)[1]
            )
        rows = (
            torch.stack([torch.stack(contexts), torch.stack(entries)]).view(torch.int32)
            & 0x7FFFFFFF
        )
        return torch.stack(list(slots.values())), rows

    def find(self, words: Tensor, ids: Tensor | None) -> tuple[Tensor, Tensor]:
        """int64 [order - 1, T] words back and [T] ids -> [P, T] context slots, and int32 [2, P, T]
        rows of each pattern's sums and counts. Without ids, the latter mean nothing."""
        return (self._find_compiled if uses_numba(self.device) else self._find_in_torch)(words, ids)

    def in_matrices(self, rows: Tensor) -> Tensor:
        """`find`'s rows -> [2, T, P] rows of `sums` and of `counts`."""
        return torch_kernel.dense((rows.minimum(self._lasts) + self._firsts).transpose(1, 2))

    def observe(
        self, words: Tensor, ids: Tensor, left_out: Sequence[int] | None = None
    ) -> tuple[Tensor, Tensor]:
        """([T, P, K, SUMS] sums, [T, P, K] counts).

        For tokens of the training text, `left_out` gives the thresholds at which entries were
        cut, and the result is what counting without that one token would have given.
        """
        rows = self.in_matrices(self.find(words, ids)[1])
        sums, counts = take_rows(self.sums, rows[0]), take_rows(self.counts, rows[1])
        if left_out is None:
            return sums, counts
        # A word before the pattern is one different word fewer if only this token had it there.
        longer = torch.full((len(self.masks), self.width), len(self.masks))
        for p, each in enumerate(self.patterns):
            longer[p, : len(each.kinds)] = torch.tensor(
                [self.masks.index(each.mask | 1 << j >> 1) for j in each.kinds]
            )
        exists = torch.nn.functional.pad(words.t() >= 0, (1, 0), value=True)[:, self._reach]
        lost = torch.nn.functional.pad(exists & (counts[:, :, 0] <= 1), (0, 1))[:, longer]
        lost[:, :, 0] = exists
        fewer = (counts - lost.int()).clamp_(min=0)
        fewer *= fewer[:, :, :1] > torch.tensor(
            [[left_out[mask.bit_count()]] for mask in self.masks]
        )
        for hinge in range(HINGES):
            sums[..., hinge] -= (counts - hinge).clamp_(min=0) - (fewer - hinge).clamp_(min=0)
        sums[..., HINGES] -= lost.int()
        return sums.clamp_(min=0) * (sums[:, :, :1, :1] > 0), fewer


def take_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    return matrix.index_select(0, rows.reshape(-1)).view(*rows.shape, *matrix.shape[1:])
