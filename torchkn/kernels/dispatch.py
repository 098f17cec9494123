"""The contract that the three kernels share, and the choice among them.

- `score(ids [T], offsets [S + 1], bos)` gives each token's natural log-probability (float32)
  and matched length (int32). Sentences open in the context `bos`, or in none if it is -1.
- A state is int64 [B, order - 1]. Column k is the slot of the last k + 1 words, or -1 if those
  words can change no later score; so equal states have equal futures.
- `advance(state, ids [B])` gives the next state, and `next_logprobs(state)` a [B, V] matrix.

Ids and slots out of range are clamped or ignored: no input can crash or hang a kernel.
"""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.kernels import numba_kernel, torch_kernel
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import check_room, forced_kernel, table_on_device
from torchkn.tables.successors import Successors, index_successors
from torchkn.tables.table import Tables


def uses_numba(device: torch.device) -> bool:
    forced = forced_kernel()
    if forced == "numba" and device.type != "cpu":
        raise TorchknError(f"TORCHKN_KERNEL=numba runs on the CPU, but the model is on {device}")
    return device.type == "cpu" and forced in (None, "numba") and not torch.compiler.is_compiling()


class Kernels:
    """One model's tables on one device."""

    def __init__(self, host: Tables[Array], tensors: Tables[Tensor], never: int) -> None:
        self.host, self.tensors, self._never = host, tensors, never
        self.device = tensors.unigrams.device
        self._successors: Successors[Tensor] | None = None
        self._lock = threading.Lock()

    @cached_property
    def host_successors(self) -> Successors[Array]:
        return index_successors(self.host, self._never)

    def successors(self) -> Successors[Tensor]:
        if self._successors is None:
            with self._lock:
                self._successors = self._successors or self._index()
        return self._successors

    def _index(self) -> Successors[Tensor]:
        on_cpu = self.device.type == "cpu"
        index = self.host_successors if on_cpu else index_successors(self.host, self._never)
        check_room(sum(array.nbytes for array in index[:4]), self.device, "the successor index")
        a, b, c, d = (table_on_device(array, self.device) for array in index[:4])
        return Successors(a, b, c, d, index.firsts, index.widest)

    @cached_property
    def _triton(self) -> Any:
        from torchkn.kernels.triton_guard import GuardedTriton

        return GuardedTriton(self.host, self.tensors)

    def _kernel(self, name: str) -> Callable[..., Any]:
        forced = forced_kernel()
        wanted = forced == "triton" or (forced is None and self.device.type == "cuda")
        if wanted and not torch.compiler.is_compiling() and type(self.tensors.unigrams) is Tensor:
            return self._triton.kernel(name, forced is not None)
        return getattr(torch_kernel, name)

    def score(self, ids: Tensor, offsets: Tensor, bos: int) -> tuple[Tensor, Tensor]:
        if uses_numba(self.device):
            logprob, order = numba_kernel.score(self.host, ids.numpy(), offsets.numpy(), bos)
            return torch.from_numpy(logprob), torch.from_numpy(order)
        return self._kernel("score")(self.tensors, ids, offsets, bos)

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        if uses_numba(self.device):
            return torch.from_numpy(numba_kernel.advance(self.host, state.numpy(), ids.numpy()))
        return self._kernel("advance")(self.tensors, state, ids)

    def next_logprobs(self, state: Tensor) -> Tensor:
        if not uses_numba(self.device):
            return self._kernel("next_logprobs")(self.tensors, self.successors(), state)
        rows = state.new_empty((len(state), self.host.words), dtype=torch.float32)
        numba_kernel.next_logprobs(self.host, self.host_successors, state.numpy(), rows.numpy())
        return rows
