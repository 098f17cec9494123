"""The backoff model on tensors, in torchkn's tables or in KenLM's."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.formats.checkpoint import Checkpoint
from torchkn.kernels.dispatch import Kernels
from torchkn.kernels.numba_kernel import are_states
from torchkn.kernels.step import start_state
from torchkn.models.backoff.ranking import Ranking
from torchkn.models.contract.core import Core
from torchkn.tables.probing import AnyTables
from torchkn.tables.table import Tables


class BackoffCore(Core):
    def __init__(self, checkpoint: Checkpoint, device: torch.device, tables: AnyTables) -> None:
        super().__init__(checkpoint, device)
        self.tables, self.state_width = tables, tables.order - 1
        self.order = self.window = tables.order
        self._opening = [*start_state(tables, self.vocab.bos_id), -1][0]
        never = -1 if self.vocab.bos_id == self.vocab.eos_id else self.vocab.bos_id
        self.kernels = Kernels(tables, self.hold, never)
        self._ranking = Ranking(self.kernels)

    def score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        return self.kernels.score(ids, offsets, self.vocab.bos_id if bos else -1)

    def score_ngrams(self, ids: Tensor, offsets: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernels.score_ngrams(ids, offsets, last)

    def start(self, batch_size: int, bos: bool) -> Tensor:
        state = self.full((batch_size, self.state_width), -1)
        state.narrow(1, 0, min(self.state_width, int(bos))).fill_(self._opening)
        return state

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        return self.kernels.advance(state, ids)

    def next_logprobs(self, state: Tensor) -> Tensor:
        return self.kernels.next_logprobs(state)

    def next_top(self, state: Tensor, k: int) -> tuple[Tensor, Tensor]:
        return self._ranking(state, k) or super().next_top(state, k)

    def owns(self, state: Tensor) -> bool:
        tables = self.tables
        return not (isinstance(tables, Tables) and tables.exact) or are_states(
            tables.descriptors, state.numpy()
        )

    def build_index(self) -> None:
        self.kernels.tensors()
        self.kernels.successors()

    @cached_property
    def _sampler(self) -> Any:
        from torchkn.kernels.sampler import Sampler

        successors = self.kernels.host_successors
        return successors and Sampler(self.tables.descriptors, successors, self.vocab.eos_id)

    def draw(self, state: Tensor, length: int, seed: int) -> Tensor | None:
        about = self.checkpoint.about
        exact = about.get("normalised") and not about.get("quantised")
        if self.device.type != "cpu" or not exact or self._sampler is None:
            return None
        seeds = np.random.default_rng(seed).integers(2**64, size=len(state), dtype=np.uint64)
        return torch.from_numpy(self._sampler(state.numpy(), seeds, length))
