"""A KenLM probing model on tensors. `kernels/step.py` describes its states.

A search of KenLM's tables takes an unknown number of steps, which a GPU would have to report
back. So the PyTorch path sorts each table's keys once, and looks them up by binary search.
"""

import numpy as np
import torch
from torch import Tensor

from torchkn.formats.checkpoint import Checkpoint
from torchkn.formats.kenlm.probing import probing_tables
from torchkn.kernels import probing_kernel
from torchkn.kernels.dispatch import uses_numba
from torchkn.kernels.step import start_state
from torchkn.models.core import Core
from torchkn.runtime.arrays import sentence_starts
from torchkn.tables.probing import extend_key

_LOW = 0xFFFFFFFF
_extend = extend_key.py_func


def _bits(backoff: Tensor) -> Tensor:
    return backoff.view(torch.int32).long() & _LOW


class ProbingCore(Core):
    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        super().__init__(checkpoint, device)
        self.tables = tables = probing_tables(checkpoint)
        self.order, self.state_width = tables.order, tables.order - 1
        self._unigrams = self.hold(tables.unigrams.reshape(-1, 2))
        self._ids = self.hold(tables.ids.astype(np.int64))
        self._opening = start_state(tables, self.vocab.bos_id)[0]
        self._sorted: list[tuple[Tensor, Tensor]] = []
        if device.type != "cpu":
            self._sort()

    def _sort(self) -> None:
        found = []
        for table in self.tables.higher:
            slots = np.flatnonzero(table.keys)
            slots = slots[np.argsort(table.keys[slots], kind="stable")]
            last = np.full(1, 2**63 - 1)  # so that every search ends at some key
            keys, values = np.append(table.keys[slots], last), table.values_at(np.append(slots, 0))
            found.append((self.hold(keys), self.hold(values)))
        self._sorted = found

    def _look_up(self, n: int, keys: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(whether each wanted key is in order n, its log-probability, its backoff or +0.0)."""
        if not self._sorted:
            self._sort()
        stored, values = self._sorted[n - 2]
        at = torch.searchsorted(stored, keys)
        found = wanted & (stored.take(at) == keys)
        return found, values.take(2 * at), torch.where(found, values.take(2 * at + 1), 0)

    def score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        opening = self.vocab.bos_id
        if uses_numba(self.device):
            given = self.tables, ids.numpy(), offsets.numpy(), opening if bos else -1
            logprob, order = map(torch.from_numpy, probing_kernel.score(*given))
            return logprob, order
        word, first = ids.long().clamp(0, len(self.vocab) - 1), sentence_starts(ids, offsets)
        context = word.roll(1).masked_fill(first, opening)
        logprob, backoff = self._unigrams.take(2 * word), self._unigrams.take(2 * context + 1)
        backoff = backoff if bos else backoff.masked_fill(first, 0)
        keys, front = self._ids.take(word), self._ids.take(context)
        order = torch.ones_like(word, dtype=torch.int32)
        for n in range(2, self.tables.order + 1):
            keys, wanted = _extend(keys, front), (_bits(backoff) != 0) & (order == n - 1)
            found, match, weight = self._look_up(n, keys, wanted)
            logprob, order = torch.where(found, match, logprob + backoff), order + found
            front, backoff = front.roll(1), weight.roll(1).masked_fill(first, 0)
        return logprob, order

    def start(self, batch_size: int, bos: bool) -> Tensor:
        state = self.full((batch_size, self.state_width), -1)
        state.select(1, 0).fill_(self._opening if bos else -1)
        return state

    def _step(self, state: Tensor, word: Tensor) -> tuple[Tensor, list[Tensor]]:
        """States [B, width] and words [B, 1] or [1, V] -> (scores, the next states' columns)."""
        logprob, weight = self._unigrams.take(2 * word), self._unigrams.take(2 * word + 1)
        keys = front = self._ids.take(word)
        found, columns = torch.ones_like(word, dtype=torch.bool), []
        for n, context in enumerate(state.split(1, 1), 2):
            columns.append(torch.where(_bits(weight) != 0, front << 32 | _bits(weight), -1))
            front, backoff = context >> 32, context.int().view(torch.float32)
            keys = _extend(keys, front)
            found, match, weight = self._look_up(n, keys, found & (context >= 0))
            logprob = torch.where(found, match, logprob + backoff.masked_fill(context < 0, 0))
        return logprob, columns

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        if uses_numba(self.device):
            return torch.from_numpy(probing_kernel.advance(self.tables, state.numpy(), ids.numpy()))
        return torch.cat(self._step(state, ids.clamp(0, len(self.vocab) - 1).unsqueeze(1))[1], 1)

    def next_logprobs(self, state: Tensor) -> Tensor:
        if uses_numba(self.device):
            rows = torch.from_numpy(probing_kernel.next_logprobs(self.tables, state.numpy()))
        else:
            words = torch.arange(len(self.vocab), device=self.device)
            rows = self._step(state, words.unsqueeze(0))[0]
        rows.select(1, self.vocab.bos_id).fill_(-torch.inf)
        return rows
