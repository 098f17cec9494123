"""From context words and next words to each pattern's rows of sums and of counts.

`words` are int64 [order - 1, T], nearest first and -1 before the sentence; `ids` are int64 [T].
Rows are int32 [2, P, T]: those of the contexts' sums, then those of the entries' counts.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkn.kernels.dispatch import uses_numba
from torchkn.kernels.torch_kernel import dense, look_up
from torchkn.models.skip.patterns import ORDER_LIMIT, Pattern, farthest, nearest, parent, source
from torchkn.models.skip.probes import Patterns, find_rows, find_running, with_scratch
from torchkn.runtime.arrays import Array
from torchkn.tables.descriptors import host_address
from torchkn.tables.probe import describe_all
from torchkn.tables.table import Table

Place = Callable[[Array], Tensor]  # puts one of the model's arrays on the device


def _look_up(table: Table[Tensor], keys: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """(slots, row numbers below `rows`); -1 and 0 for keys that are absent or negative."""
    slots, low, high = look_up(table, keys)
    row = (low.view(torch.int32) + high.view(torch.int32)) & 0x7FFFFFFF
    return slots, row.clamp_(max=rows - 1)


class Finder:
    """What both layouts of the tables do, in compiled code on the CPU and in PyTorch elsewhere.

    Args:
        patterns: The model's patterns.
        size: The size of the vocabulary.
        place: Puts an array on the device.
    """

    def __init__(self, patterns: Sequence[Pattern[Array]], size: int, place: Place) -> None:
        self.patterns, self.size = patterns, size
        self.entries = [each.entries.map(place) for each in patterns]
        self.device = self.entries[0].data.device
        self.index = {each.mask: p for p, each in enumerate(patterns)}
        self.shorter = np.full((len(patterns), ORDER_LIMIT), -1)
        for mask, p in self.index.items():
            less = [mask ^ 1 << j for j in reversed(range(farthest(mask))) if mask >> j & 1]
            own = [self.index[each] for each in less if each in self.index]
            self.shorter[p, : len(own)] = own

    def find(self, words: Tensor, ids: Tensor | None) -> tuple[Tensor, Tensor]:
        """([P, T] context slots, rows) of unrelated tokens. Without ids, only of their contexts."""
        raise NotImplementedError

    def running(self, words: Tensor, ids: Tensor) -> Tensor:
        """The rows of consecutive tokens. Those whose context starts before the first may be
        wrong."""
        return self.find(words, ids)[1]

    def compiled(self, words: Array, ids: Array) -> tuple[Array, Array]:
        """(slots, the rows that `running` gives), in compiled code."""
        raise NotImplementedError


class SharedFinder(Finder):
    """Version 2: a token's contexts are entries of the tokens before it, and are found once."""

    def __init__(self, patterns: Sequence[Pattern[Array]], size: int, place: Place) -> None:
        super().__init__(patterns, size, place)
        links = [each.links for each in patterns if each.links is not None]
        self._links = list(map(place, links))
        steps = [
            [nearest(m), farthest(m), self.index[source(m)], host_address(own), len(p.counts) - 1]
            for m, p, own in zip(self.index, patterns, links, strict=True)
        ]
        descriptors = describe_all(*(each.entries for each in patterns))
        self._described = Patterns(descriptors, self.shorter, np.array(steps, np.int64), size)

    def compiled(self, words: Array, ids: Array) -> tuple[Array, Array]:
        slots = np.empty((len(self.patterns), len(ids)), np.int64)
        rows = np.empty((2, *slots.shape), np.int32)
        find_running(self._described, with_scratch(words, ids), slots, rows)
        return slots, rows

    def _context(self, mask: int, words: Tensor, earlier: Tensor) -> Tensor:
        """[T] context slots, given what the source pattern found for the right earlier tokens."""
        far = words.select(0, farthest(mask) - 1)
        if source(mask):
            return earlier.masked_fill(far < 0, -1)
        return far if mask else torch.zeros_like(far)

    def _entries(self, words: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
        """([P, T] entry slots, rows) of consecutive tokens."""
        if uses_numba(self.device):
            found = self.compiled(dense(words).numpy(), dense(ids).numpy())
            return torch.from_numpy(found[0]), torch.from_numpy(found[1])
        slots: list[Tensor] = []
        counts: list[Tensor] = []
        sums = []
        for each, table, links in zip(self.patterns, self.entries, self._links, strict=True):
            if shared := self.index[source(each.mask)]:
                earlier, at = (x[shared].roll(nearest(each.mask)) for x in (slots, counts))
                context = self._context(each.mask, words, earlier)
            else:
                context = self._context(each.mask, words, ids)
                at = context.clamp(min=0)
            sums.append(links.index_select(0, at).masked_fill_(context < 0, 0))
            keys = torch.where((sums[-1] == 0) | (ids < 0), -1, context * self.size + ids)
            slot, row = _look_up(table, keys, len(each.counts))
            slots.append(slot)
            counts.append(row)
        return torch.stack(slots), torch.stack([torch.stack(sums), torch.stack(counts)])

    def find(self, words: Tensor, ids: Tensor | None) -> tuple[Tensor, Tensor]:
        # Each token becomes a short text of its own: its context, farthest word first, and itself.
        width, tokens = words.shape
        last = words.new_full((tokens,), -1) if ids is None else ids
        texts = pad(torch.cat([words.flip(0), last.unsqueeze(0)]).t(), (width, 0), value=-1)
        own, *back = (texts.narrow(1, width - j, width + 1).flatten() for j in range(width + 1))
        found = self._entries(torch.stack(back), own)
        slots, rows = (x.unflatten(-1, (tokens, width + 1)) for x in found)
        contexts = []
        for mask in self.index:
            earlier = slots.select(0, self.index[source(mask)]).select(1, -1 - nearest(mask))
            contexts.append(self._context(mask, words, earlier))
        return torch.stack(contexts), rows.select(-1, width)

    def running(self, words: Tensor, ids: Tensor) -> Tensor:
        return self._entries(words, ids)[1]


class TwoTableFinder(Finder):
    """Version 1: each pattern has a table of contexts beside its table of entries."""

    def __init__(self, patterns: Sequence[Pattern[Array]], size: int, place: Place) -> None:
        super().__init__(patterns, size, place)
        pairs = [(each.contexts, each.entries) for each in patterns if each.contexts is not None]
        self._contexts = [contexts.map(place) for contexts, _ in pairs]
        steps = [[len(p.sums) - 1, len(p.counts) - 1, farthest(p.mask)] for p in patterns]
        descriptors = describe_all(*(table for pair in pairs for table in pair))
        self._described = Patterns(descriptors, self.shorter, np.array(steps, np.int64), size)

    def compiled(self, words: Array, ids: Array) -> tuple[Array, Array]:
        slots = np.full((len(self.patterns), words.shape[1]), -1)
        rows = np.zeros((2, *slots.shape), np.int32)
        find_rows(self._described, with_scratch(words, ids), slots, rows)
        return slots, rows

    def find(self, words: Tensor, ids: Tensor | None) -> tuple[Tensor, Tensor]:
        if uses_numba(self.device):
            nexts = np.empty(0, np.int64) if ids is None else ids.numpy()
            found = self.compiled(dense(words).numpy(), nexts)
            return torch.from_numpy(found[0]), torch.from_numpy(found[1])
        slots: dict[int, Tensor] = {}
        sums, counts = [], []
        tables = zip(self.patterns, self._contexts, self.entries, strict=True)
        for each, contexts, entries in tables:
            mask, far = each.mask, words.select(0, farthest(each.mask) - 1)
            if mask:
                keys = torch.where(far < 0, -1, slots[parent(mask)] * self.size + far)
            else:
                keys = far * 0
            slots[mask], row = _look_up(contexts, keys, len(each.sums))
            sums.append(row)
            if ids is None:
                counts.append(torch.zeros_like(row))
            else:
                counts.append(_look_up(entries, slots[mask] * self.size + ids, len(each.counts))[1])
        rows = torch.stack([torch.stack(sums), torch.stack(counts)])
        return torch.stack(list(slots.values())), rows
