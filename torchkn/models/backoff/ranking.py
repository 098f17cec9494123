"""A backoff model's likeliest next words, on any device and without a row for each state."""

import threading
from typing import Any

import torch
from torch import Tensor

from torchkn.kernels import best
from torchkn.kernels.array_kernel import part
from torchkn.kernels.dispatch import Kernels, untraced, uses_numba
from torchkn.kernels.torch_kernel import backoffs_at
from torchkn.runtime.devices import check_room, table_on_device
from torchkn.tables.successors import Successors, index_successors
from torchkn.tables.table import Tables


def _from_heads(
    tables: Tables[Tensor], index: Successors[Tensor], state: Tensor, k: int
) -> tuple[Tensor, Tensor]:
    """In an interpolated model, the best k words are among the best k of some context.

    A word that several of those lists have gets the highest of its scores.
    """
    steps = torch.arange(k, device=state.device)
    longer, words, scores = index.logprobs.new_zeros(state.shape[0], 1), [], []
    for n in range(tables.order - 1, -1, -1):
        slot = state.select(1, n - 1) if n else state.new_zeros(state.shape[0])
        safe = slot.clamp(0, tables.slots(n) - 1 if n else 0)
        starts = part(index.starts, index.firsts[n])
        start, stop = (starts.index_select(0, each).unsqueeze(1) for each in (safe, safe + 1))
        real = (start + steps < stop) & (slot == safe).unsqueeze(1)
        at = (start + steps) * real
        words.append(torch.where(real, index.words.take(at), -1))
        scores.append(index.logprobs.take(at) + longer)
        longer = longer + backoffs_at(tables, n, slot).unsqueeze(1) if n else longer
    found, order = torch.cat(scores, 1).sort(dim=1, descending=True, stable=True)
    ids = torch.cat(words, 1).gather(1, order)
    alike, places = ids.sort(dim=1, stable=True)
    first = alike != torch.nn.functional.pad(alike, (1, -1), value=-1)
    kept = torch.where(first, places, ids.shape[1]).topk(k, largest=False).values
    return found.gather(1, kept), ids.gather(1, kept).long()


class Ranking:
    """Its index is built on first use."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels, self._lock = kernels, threading.Lock()
        self._indexes: dict[bool, Any] = {}

    def _index(self, on_host: bool) -> Any:
        kernels, host = self._kernels, self._kernels.host
        if not (
            isinstance(host, Tables) and host.exact and (on_host or best.is_interpolated(host))
        ):
            return None
        index = best.ranked(index_successors(host, kernels.never))
        if on_host:
            return index
        check_room(sum(array.nbytes for array in index[1:4]), kernels.device, "the ranked index")
        a, b, c, d = (table_on_device(array, kernels.device) for array in index[:4])
        return Successors(a, b, c, d, index.firsts, index.widest)

    @untraced
    def _build(self, on_host: bool) -> None:
        with self._lock:
            if on_host not in self._indexes:
                self._indexes[on_host] = self._index(on_host)

    def __call__(self, state: Tensor, k: int) -> tuple[Tensor, Tensor] | None:
        """None if these tables need whole rows."""
        kernels: Any = self._kernels
        self._build(on_host := uses_numba(kernels.device))
        if (index := self._indexes[on_host]) is None:
            return None
        if not on_host:
            return _from_heads(kernels.tensors(), index, state, k)
        logprobs, ids = best.best_words(kernels.host, index, state.numpy(), k)
        return torch.from_numpy(logprobs), torch.from_numpy(ids)
