"""The model of unlimited order. It computes on the CPU, whichever device its results go to."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkn.errors import warn
from torchkn.formats.checkpoint import Checkpoint, get_table
from torchkn.models.contract.core import Core
from torchkn.models.unbounded import walk
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import on_device
from torchkn.runtime.threads import run_ranges, slices
from torchkn.tables.descriptors import host_address
from torchkn.tables.successors import list_successors

_THREAD_SENTENCES = 128


def _on_host(integers: Tensor) -> Array:
    return np.ascontiguousarray(integers.cpu().numpy(), np.int64)


class UnboundedCore(Core):
    order = math.inf
    state_width = 2

    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        super().__init__(checkpoint, device)
        size, states = len(self.vocab), checkpoint.tensor("states", np.int32, None, 4)
        self._edges = get_table(checkpoint, "edges", len(states) * size)
        self._graph = walk.Graph(
            self._edges.describe(host_address),
            states,
            checkpoint.tensor("roots", np.int32, size),
            checkpoint.tensor("unigrams", np.float64, size),
            checkpoint.tensor("discounts", np.float64, None),
            self.vocab.bos_id,
        )
        if self.device.type == "cuda":
            warn("a model of unlimited order computes on the CPU; only its results move to the GPU")

    def score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        words, edges = _on_host(ids), _on_host(offsets)
        logprob, order = np.zeros(len(words), np.float32), np.zeros(len(words), np.int32)
        run_ranges(
            lambda a, b: walk.score(self._graph, words, edges[a : b + 1], int(bos), logprob, order),
            len(edges) - 1,
            _THREAD_SENTENCES,
        )
        return on_device(logprob, self.device), on_device(order, self.device)

    def start(self, batch_size: int, bos: bool) -> Tensor:
        return self.full((batch_size, 2), int(bos))

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        after = np.empty(state.shape, np.int64)
        walk.advance(self._graph, _on_host(state), _on_host(ids), after)
        return on_device(after, self.device)

    @cached_property
    def _successors(self) -> tuple[Array, Array, Array]:
        starts, words, values = list_successors(
            self._edges, len(self._graph.states), len(self.vocab)
        )
        return starts, words, values[:, 0].copy()

    def next_logprobs(self, state: Tensor) -> Tensor:
        rows = np.zeros((len(state), len(self.vocab)))
        states, index = _on_host(state), self._successors
        for start, stop in slices(0, len(rows), 1):
            walk.fill_rows(self._graph, *index, states[start:stop], rows[start:stop])
        return torch.from_numpy(rows).log_().float().to(self.device)
