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

    def __init__(self, name: str, network: Predictor, inputs: list[Tensor]) -> None:
        self._name, self._network, self._inputs, size = name, network, len(inputs), len(inputs[0])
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
            raise TorchknError(f"{self._name} must return (output, state), not {_shape(found)}")
        parts = [found[0], *(each for each in tree_leaves(found[1]) if each is not None)]
        for each in parts:
            if not (isinstance(each, Tensor) and len(inputs[0]) in each.shape):
                raise TorchknError(
                    f"{self._name} returned {_shape(each)} for {len(inputs[0])} rows; its "
                    "output and its state must be tensors with an axis for the batch"
                )
        return parts, found[1]

    def _checked(self, found: list[Tensor], size: int) -> list[Tensor]:
        moved = [each.movedim(axis, 0) for each, axis in zip(found, self._axes, strict=False)]
        self._shapes = self._shapes or [each.shape[1:] for each in moved]
        expected = [(size, *each) for each in self._shapes]
        if len(found) != len(expected) or [each.shape for each in moved] != expected:
            raise TorchknError(f"{self._name}'s output and state must keep their shapes")
        return moved

    def __call__(self, given: list[Tensor]) -> list[Tensor]:
        pairs = zip(given[self._inputs :], self._axes[1:], strict=True)
        parts = (each.movedim(0, axis).contiguous() for each, axis in pairs)
        state = tree_map_only(Tensor, lambda _: next(parts), self._form)
        return self._checked(self._run(given[: self._inputs], state)[0], len(given[0]))


class Networks:
    """With a joiner, each row holds the predictor's output and state. With one function for both,
    it holds its last label and the state from before that. `frames` has a row for each."""

    def __init__(self, predictor: Any, joiner: Joiner | None, frames: Tensor, blank: int) -> None:
        blanks = torch.full((len(frames),), blank, device=frames.device)
        self._fused = joiner is None
        if joiner is None:
            self._joiner = _Recurrent("the predictor", predictor, [frames, blanks])
            self._held = [blanks, *map(torch.zeros_like, self._joiner.first[1:])]
        else:
            self._predictor = _Recurrent("the predictor", predictor, [blanks])
            self._held = self._predictor.first
            given = [frames, self._held[0]]
            self._joiner = _Recurrent("the joiner", lambda x, y, _: (joiner(x, y), None), given)
        if (first := self._joiner.first[0]).ndim != 2:
            raise TorchknError(f"the joiner returned {_shape(first)}, not [rows, labels] logits")
        self.width, self._zeros = first.shape[1], list(map(torch.zeros_like, self._joiner.first))
        if self._fused and not self.logits(frames, blanks >= 0).allclose(first, 0.01, 0.01, True):
            raise TorchknError("without a joiner, the predictor must take None to mean zeros")

    def logits(self, frames: Tensor, wanted: Tensor) -> Tensor:
        """[N, V] for each row's frame. Rows that are not `wanted` hold zeros."""
        given = [frames, *self._held[: None if self._fused else 1]]
        found, *self._next = _updated(self._zeros, wanted, self._joiner, given)
        return found

    def advance(self, parents: Tensor | None, labels: Tensor, written: Tensor) -> None:
        held = _rows(self._held, parents)
        if self._fused:
            self._held = _updated(held, written, list, [labels, *_rows(self._next, parents)])
        else:
            self._held = _updated(held, written, self._predictor, [labels, *held[1:]])
