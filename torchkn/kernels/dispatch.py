"""The contract that the three kernels share, and the choice among them.

The kernels are compiled code for the CPU, array operations for any device, and Triton for CUDA.

- `score(ids [T], offsets [S + 1], bos)` gives each token's natural log-probability (float32)
  and matched length (int32). Sentences open in the context `bos`, or in none if it is -1.
- `score_ngrams(ids, offsets, last [S])` gives the same for one token of each sentence, with no
  context before the sentence.
- A state is int64 [B, order - 1], as `step.py` describes. `advance(state, ids [B])` gives the
  next state, and `next_logprobs(state)` a [B, V] matrix.

Ids and slots out of range are clamped or ignored: no input can crash or hang a kernel.
"""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, wraps
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from torchkn.errors import TorchknError
from torchkn.kernels import numba_kernel, torch_kernel
from torchkn.kernels.torch_probe import sort_keys
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import check_room, forced_kernel, table_on_device
from torchkn.tables.probing import AnyTables, ProbingTables
from torchkn.tables.successors import Successors, index_successors
from torchkn.tables.table import Tables


def uses_numba(device: torch.device) -> bool:
    forced = forced_kernel()
    if forced == "numba" and device.type != "cpu":
        raise TorchknError(f"TORCHKN_KERNEL=numba runs on the CPU, but the model is on {device}")
    return device.type == "cpu" and forced in (None, "numba") and not torch.compiler.is_compiling()


def untraced(method: Callable[..., None]) -> Callable[..., None]:
    """`torch.compile` and `torch.export` run such a method for real, so it keeps real tensors."""

    @wraps(method)
    def run(self: Any, *arguments: Any) -> None:
        with _disable_current_modes() if torch.compiler.is_compiling() else nullcontext():
            method(self, *arguments)

    # What `torch.compiler.assume_constant_result` does, without importing the compiler.
    run._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return run


class Kernels:
    """One model's tables on one device.

    Args:
        host: The tables as arrays.
        hold: Puts one of their arrays on the device.
        never: The id of `<s>`, which is never predicted, or -1 if it also ends sentences.
    """

    def __init__(self, host: AnyTables, hold: Callable[[Array], Tensor], never: int) -> None:
        self.host, self._hold, self.never = host, hold, never
        self._unigrams = hold(host.unigrams)
        self.device, self._lock = self._unigrams.device, threading.Lock()
        self._tensors: Any = None
        self._successors: Successors[Tensor] | None = None
        if not isinstance(host, ProbingTables) or self.device.type != "cpu":
            self.tensors()  # but on the CPU, KenLM's tables are copied only if PyTorch needs them

    @untraced
    def _hold_tables(self) -> None:
        if self._tensors is None:
            host, unigrams, hold = self.host, self._unigrams, self._hold
            if isinstance(host, ProbingTables):
                self._tensors = sort_keys(host, unigrams, hold)
            else:
                self._tensors = host.map(
                    lambda each: unigrams if each is host.unigrams else hold(each)
                )

    def tensors(self) -> torch_kernel.TensorTables:
        self._hold_tables()
        return self._tensors

    @cached_property
    def host_successors(self) -> Successors[Array] | None:
        host = self.host
        return (
            index_successors(host, self.never) if isinstance(host, Tables) and host.exact else None
        )

    def successors(self) -> Successors[Tensor] | None:
        if self._successors is None and self.host.exact:
            with self._lock:
                self._successors = self._successors or self._index()
        return self._successors

    def _index(self) -> Successors[Tensor]:
        index = self.host_successors
        assert index is not None
        if self.device.type != "cpu":
            del self.host_successors
        check_room(sum(array.nbytes for array in index[:4]), self.device, "the successor index")
        a, b, c, d = (table_on_device(array, self.device) for array in index[:4])
        return Successors(a, b, c, d, index.firsts, index.widest)

    @cached_property
    def _triton(self) -> Any:
        from torchkn.kernels.triton_guard import GuardedTriton

        return GuardedTriton(self.host, self.tensors())  # type: ignore[arg-type]

    def _uses_triton(self) -> bool:
        forced = forced_kernel()
        wanted = forced == "triton" or (forced is None and self.device.type == "cuda")
        real = not torch.compiler.is_compiling() and type(self._unigrams) is Tensor
        return wanted and real and not isinstance(self.host, ProbingTables)

    def choose(self, reference: Callable[..., Any]) -> Callable[..., Any]:
        """A function of PyTorch operations, or the Triton function of the same name."""
        if self._uses_triton():
            return self._triton.kernel(reference, forced_kernel() is not None)
        return reference

    def score(self, ids: Tensor, offsets: Tensor, bos: int) -> tuple[Tensor, Tensor]:
        if uses_numba(self.device):
            logprob, order = numba_kernel.score(self.host, ids.numpy(), offsets.numpy(), bos)
            return torch.from_numpy(logprob), torch.from_numpy(order)
        return self.choose(torch_kernel.score)(self.tensors(), ids, offsets, bos)

    def score_ngrams(self, ids: Tensor, offsets: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Array operations make every probe whether it is wanted or not, so they halve their work
        by knowing which tokens count. The other kernels already skip a probe that must miss, and
        the rest are nearly all needed: an n-gram's key holds the slot of its prefix."""
        if not uses_numba(self.device) and self.choose(torch_kernel.score) is torch_kernel.score:
            return torch_kernel.score_ngrams(self.tensors(), ids, offsets, last)
        logprob, order = self.score(ids, offsets, -1)
        return logprob.index_select(0, last), order.index_select(0, last)

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        if uses_numba(self.device):
            return torch.from_numpy(numba_kernel.advance(self.host, state.numpy(), ids.numpy()))
        return self.choose(torch_kernel.advance)(self.tensors(), state, ids)

    def next_logprobs(self, state: Tensor) -> Tensor:
        if uses_numba(self.device):
            rows = state.new_empty((len(state), self.host.words), dtype=torch.float32)
            numba_kernel.next_logprobs(self.host, self.host_successors, state.numpy(), rows.numpy())
        else:
            kernel: Callable[..., Tensor] = torch_kernel.next_logprobs
            kernel = self.choose(kernel) if self.host.exact else kernel
            rows = kernel(self.tensors(), self.successors(), state)
        if not self.host.exact and self.never >= 0:  # an index of successors has done this already
            rows.select(1, self.never).fill_(-torch.inf)
        return rows
