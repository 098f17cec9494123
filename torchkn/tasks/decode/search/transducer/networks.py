"""The user's predictor and joiner, with a row for each hypothesis, and their results checked."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchkn.errors import TorchknError

Predictor = Callable[[Tensor, Any], tuple[Tensor, Any]]
Joiner = Callable[[Tensor, Tensor], Tensor]


def _shape(value: Any) -> str:
    return str(list(value.shape)) if isinstance(value, Tensor) else type(value).__name__


def _rows(values: Any, rows: Tensor) -> Any:
    return tree_map_only(Tensor, lambda each: each.index_select(0, rows), values)


class Networks:
    """On the CPU, only the rows that need it are computed. Elsewhere, picking them would mean
    waiting for the device, so every shape stays fixed."""

    def __init__(self, predictor: Predictor, joiner: Joiner, blanks: Tensor) -> None:
        self._predictor, self._joiner, self._picks = predictor, joiner, blanks.device.type == "cpu"
        self._held = self._predict(blanks, None)  # (hidden, state)

    def _predict(self, labels: Tensor, state: Any) -> tuple[Tensor, Any]:
        found = self._predictor(labels, state)
        if not (
            isinstance(found, tuple | list) and len(found) == 2 and isinstance(found[0], Tensor)
        ):
            raise TorchknError(f"the predictor must return (hidden, state), not {_shape(found)}")
        for each in (found[0], *tree_leaves(found[1])):
            if each is not None and not (
                isinstance(each, Tensor) and each.shape[:1] == labels.shape
            ):
                raise TorchknError(
                    f"the predictor returned {_shape(each)} for {len(labels)} labels; its output "
                    "and "
                    "its state must be tensors with the batch first"
                )
        return found[0], found[1]

    def logits(self, frames: Tensor, at: Tensor, wanted: Tensor) -> Tensor:
        """float32 [N, V] for each row's frame. Rows that are not `wanted` hold zeros."""
        hidden, rows = self._held[0], None
        if self._picks and not wanted.all():
            rows = wanted.nonzero().squeeze(1)
            hidden, at = _rows((hidden, at), rows)
        found = self._joiner(frames.index_select(0, at), hidden)
        if not (isinstance(found, Tensor) and found.shape[:-1] == at.shape):
            raise TorchknError(f"the joiner returned {_shape(found)}, not [{len(at)}, labels]")
        if rows is not None:
            return found.new_zeros((len(wanted), found.shape[1]), dtype=torch.float32).index_copy_(
                0, rows, found.float()
            )
        return (
            found.float()
            if self._picks
            else found.float().masked_fill(wanted.logical_not().unsqueeze(1), 0)
        )

    def advance(self, parents: Tensor | None, labels: Tensor, written: Tensor) -> None:
        held = self._held = self._held if parents is None else _rows(self._held, parents)
        rows = written.nonzero().squeeze(1) if self._picks else None
        if rows is not None and not len(rows):
            return
        given = (labels, held[1]) if rows is None else _rows((labels, held[1]), rows)
        found = tree_leaves(self._predict(*given))
        shapes = [
            [None if x is None else x.shape[1:] for x in each]
            for each in (found, tree_leaves(held))
        ]
        if shapes[0] != shapes[1]:
            raise TorchknError(
                "the predictor's output and state must keep their shapes between calls"
            )
        new = (each for each in found if each is not None)

        def merged(old: Tensor) -> Tensor:
            if rows is not None:
                return old.index_copy(0, rows, next(new).to(old.dtype))
            return torch.where(written.view(-1, *[1] * (old.ndim - 1)), next(new), old)

        self._held = tree_map_only(Tensor, merged, held)
