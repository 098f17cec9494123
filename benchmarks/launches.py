"""What the PyTorch kernel asks of a GPU: its launches, and the bytes that they read and write.

These are counts, not times. They come from meta tensors, so they need no GPU.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchkn
from benchmarks.harness import Bench, table
from torchkn.models.module.language_model import core_of

_GATHERS = {"index", "index_select", "gather", "take"}  # of their source, only what they return
_SCATTERS = {"scatter_", "scatter_add_", "index_add_", "index_fill_"}  # one write for each index
_WRITERS = {"new_zeros", "new_full", "zeros_like", "ones_like", "full_like"}  # they read nothing
_FREE = {"empty", "empty_like", "new_empty", "_unsafe_view"}


def _size(tensor: Tensor) -> int:
    """Its bytes, with a broadcast dimension counted once."""
    sizes = (n for n, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)
    return torch.Size(sizes).numel() * tensor.element_size()


class Traffic(TorchDispatchMode):
    """Counts each operation that is not a view as one launch."""

    launches = bytes = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        if op.is_view or name in _FREE:
            return result
        read, written = (
            [_size(each) for each in tree_leaves(side) if isinstance(each, Tensor)]
            for side in ((args, kwargs), result)
        )
        if name in _GATHERS:
            read[0] = written[0]
        elif name in _SCATTERS:
            read[0], written[0] = 0, args[2].numel() * result.element_size()
        self.launches += 1
        self.bytes += sum(written) + (0 if name in _WRITERS else sum(read))
        return result


def count(work: Callable[[], Any]) -> tuple[int, int]:
    """(launches, bytes) of a second call. The first may build an index."""
    work()
    with Traffic() as traffic:
        work()
    return traffic.launches, traffic.bytes


def calls(lm: Any, tokens: int = 1 << 20, states: int = 256) -> Iterator[list[Any]]:
    """A row for each of the kernel's functions. The model moves to the meta device."""
    core = core_of(lm.to("meta"))
    ids = torch.empty(tokens, dtype=torch.int32, device="meta")
    offsets, words = core.full((tokens // 20 + 1,), 0), core.full((states,), 0)
    state = core.start(states, True)
    for name, unit, size, work in (
        ("score", "token", tokens, lambda: core.score(ids, offsets, True)),
        ("advance", "state", states, lambda: core.advance(state, words)),
        ("next_logprobs", "state", states, lambda: core.next_logprobs(state)),
    ):
        launches, moved = count(work)
        yield [name, launches, moved // size, unit]


def run(bench: Bench) -> None:
    rows = calls(torchkn.load(bench.ours()))
    table("The PyTorch kernel with fixed shapes", ["call", "launches", "bytes", "for each"], rows)
