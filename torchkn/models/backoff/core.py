"""The backoff model on tensors."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.formats.checkpoint import Checkpoint, backoff_tables
from torchkn.kernels.dispatch import Kernels
from torchkn.models.core import Core


class BackoffCore(Core):
    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        super().__init__(checkpoint, device)
        self.tables = backoff_tables(checkpoint)
        self.order, self.state_width = self.tables.order, self.tables.order - 1
        opening = self.tables.unigrams.view(np.int32)[2 * self.vocab.bos_id + 1]
        self._opening = self.vocab.bos_id if opening else -1
        never = -1 if self.vocab.bos_id == self.vocab.eos_id else self.vocab.bos_id
        self.kernels = Kernels(self.tables, self.tables.map(self.hold), never)

    def score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        return self.kernels.score(ids, offsets, self._opening if bos else -1)

    def start(self, batch_size: int, bos: bool) -> Tensor:
        state = self.full((batch_size, self.state_width), -1)
        state.narrow(1, 0, min(self.state_width, int(bos))).fill_(self._opening)
        return state

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        return self.kernels.advance(state, ids)

    def next_logprobs(self, state: Tensor) -> Tensor:
        return self.kernels.next_logprobs(state)

    def build_index(self) -> None:
        self.kernels.successors()

    @cached_property
    def _sampler(self) -> Any:
        from torchkn.kernels.sampler import Sampler

        return Sampler(self.tables, self.kernels.host_successors)

    def draw(self, state: Tensor, length: int, seed: int) -> Tensor | None:
        exact = self.checkpoint.about.get("normalised") and not self.checkpoint.about.get(
            "quantised"
        )
        if self.device.type != "cpu" or not exact:
            return None
        seeds = np.random.default_rng(seed).integers(2**64, size=len(state), dtype=np.uint64)
        return torch.from_numpy(self._sampler(state.numpy(), self.vocab.eos_id, seeds, length))
