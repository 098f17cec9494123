"""The user's networks, with a row for each hypothesis, and their results checked."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchkn.errors import TorchknError

Predictor = Callable[..., tuple[Tensor, Any]]
Joiner = Callable[[Tensor, Tensor], Tensor]


def _shape(value: Any) -> str:
    return str(list(value.shape)) if isinstance(value, Tensor) else type(value).__name__


def _rows(values: list[Tensor], rows: Tensor | None) -> list[Tensor]:
    return values if rows is None else [each.index_select(0, rows) for each in values]


def _picks_rows(mask: Tensor) -> bool:
    """On a GPU, picking the rows to compute would mean waiting for it, so shapes stay fixed."""
    return mask.device.type == "cpu"


def _updated(old: list[Tensor], mask: Tensor, call: Any, given: list[Tensor]) -> list[Tensor]:
    """`old`, with the rows of the mask from `call(given)`."""
    if not _picks_rows(mask):
        pairs = zip(old, call(given), strict=True)
        return [torch.where(mask.view(-1, *[1] * (x.ndim - 1)), y, x) for x, y in pairs]
    if not len(rows := mask.nonzero().squeeze(1)):
        return old
    pairs = zip(old, call(_rows(given, rows)), strict=True)
    return [x.index_copy(0, rows, y.to(x.dtype)) for x, y in pairs]


class _Recurrent:
    """A function from `(*inputs, state)` to `(output, state)`, as one between flat lists of
    tensors with the batch first. The state's own batch may be any axis."""

    def __init__(self, network: Predictor, inputs: list[Tensor]) -> None:
        self._network, self._inputs, size = network, len(inputs), len(inputs[0])
        found, self._form = self._run(inputs, None)
        self._axes = [each.shape.index(size) if size in each.shape else 0 for each in found]
        if size > 1 and any(each.shape.count(size) > 1 for each in found[1:]):
            # An LSTM has as many layers as there are rows, say. Only the batch changes with them.
            pairs = zip(found, self._run([each[:1] for each in inputs], None)[0], strict=False)
            changes = ([m != n for m, n in zip(x.shape, y.shape, strict=False)] for x, y in pairs)
            self._axes = [max(range(len(each)), key=each.__getitem__) for each in changes]
        self._shapes: list[Any] = []
        self.first = self._checked(found, size)

    def _run(self, inputs: list[Tensor], state: Any) -> tuple[list[Tensor], Any]:
        found = self._network(*inputs, state)
        if not (isinstance(found, tuple | list) and len(found) == 2):
            raise TorchknError(f"the predictor must return (output, state), not {_shape(found)}")
        parts = [found[0], *(each for each in tree_leaves(found[1]) if each is not None)]
        for each in parts:
            if not (isinstance(each, Tensor) and len(inputs[0]) in each.shape):
                raise TorchknError(
                    f"the predictor returned {_shape(each)} for {len(inputs[0])} labels; its "
                    "output and its state must be tensors with an axis for the batch"
                )
        return parts, found[1]

    def _checked(self, found: list[Tensor], size: int) -> list[Tensor]:
        moved = [each.movedim(axis, 0) for each, axis in zip(found, self._axes, strict=False)]
        self._shapes = self._shapes or [each.shape[1:] for each in moved]
        expected = [(size, *each) for each in self._shapes]
        if len(found) != len(expected) or [each.shape for each in moved] != expected:
            raise TorchknError("the predictor's output and state must keep their shapes")
        return moved

    def __call__(self, given: list[Tensor]) -> list[Tensor]:
        pairs = zip(given[self._inputs :], self._axes[1:], strict=True)
        parts = (each.movedim(0, axis).contiguous() for each, axis in pairs)
        state = tree_map_only(Tensor, lambda _: next(parts), self._form)
        return self._checked(self._run(given[: self._inputs], state)[0], len(given[0]))


class Networks:
    """A predictor and a joiner. Each row holds the predictor's output and its state."""

    def __init__(self, predictor: Predictor, joiner: Joiner, blanks: Tensor) -> None:
        self._predictor, self._joiner = _Recurrent(predictor, [blanks]), joiner
        self._held = self._predictor.first

    def logits(self, frames: Tensor, wanted: Tensor) -> Tensor:
        """[N, V] for each row's frame. Rows that are not `wanted` hold zeros."""
        picks = _picks_rows(wanted)
        rows = wanted.nonzero().squeeze(1) if picks and not wanted.all() else None
        frames, hidden = _rows([frames, self._held[0]], rows)
        found = self._joiner(frames, hidden)
        if not (isinstance(found, Tensor) and found.shape[:-1] == frames.shape[:1]):
            raise TorchknError(f"the joiner returned {_shape(found)}, not [{len(frames)}, labels]")
        if rows is not None:
            return found.new_zeros((len(wanted), found.shape[1])).index_copy_(0, rows, found)
        return found if picks else found.masked_fill(wanted.logical_not().unsqueeze(1), 0)

    def advance(self, parents: Tensor | None, labels: Tensor, written: Tensor) -> None:
        held = _rows(self._held, parents)
        self._held = _updated(held, written, self._predictor, [labels, *held[1:]])


class _Fused(Networks):
    """One function for both. Each row holds its last label and the state from before that."""

    def __init__(self, fused: Predictor, frames: Tensor, blanks: Tensor) -> None:
        self._fused = _Recurrent(fused, [frames, blanks])
        self._zeros = list(map(torch.zeros_like, first := self._fused.first))
        self._held, self._next = [blanks, *self._zeros[1:]], self._zeros[1:]
        again = self._fused([frames, *self._held])[0]
        if again.ndim != 2 or not again.allclose(first[0], 0.01, 0.01, equal_nan=True):
            raise TorchknError(
                "without a joiner, the predictor must return [rows, labels] logits, and take a "
                "state of None to mean zeros"
            )

    def logits(self, frames: Tensor, wanted: Tensor) -> Tensor:
        found, *self._next = _updated(self._zeros, wanted, self._fused, [frames, *self._held])
        return found

    def advance(self, parents: Tensor | None, labels: Tensor, written: Tensor) -> None:
        after = [labels, *_rows(self._next, parents)]
        self._held = _updated(_rows(self._held, parents), written, list, after)


def open_networks(predictor: Any, joiner: Joiner | None, frames: Tensor, blank: int) -> Networks:
    blanks = torch.full((len(frames),), blank, device=frames.device)
    if joiner is None:
        return _Fused(predictor, frames, blanks)
    return Networks(predictor, joiner, blanks)
