"""Checking the tensors that callers give to a model, without waiting for a GPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.kernels.torch_kernel import readable
from torchkn.models.running.batch import Batch, without_eos


def _as_tensor(given: Any, name: str) -> Tensor:
    if isinstance(given, np.ndarray):  # PyTorch refuses negative strides and foreign byte orders
        given = np.require(given, given.dtype.newbyteorder("="), ("C", "A", "W"))
        given = given.copy() if min(given.strides, default=0) < 0 else given  # an axis of one
    try:
        return torch.as_tensor(given)
    except (TypeError, ValueError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise TorchknError(f"{name} must be a rectangular array of integers ({cause})") from None


def integers(given: Any, device: torch.device, name: str, *dimensions: str) -> Tensor:
    """A contiguous int32 or int64 tensor on the device, with as many dimensions as are named."""
    tensor = given if isinstance(given, Tensor) else _as_tensor(given, name)
    if tensor.dim() != len(dimensions):
        shape = ", ".join(dimensions)
        raise TorchknError(f"{name} must have the shape [{shape}], not {list(tensor.shape)}")
    if tensor.dtype not in (torch.int32, torch.int64):
        if tensor.numel() and (
            tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool
        ):
            raise TorchknError(f"{name} must be integers, not {tensor.dtype}")
        tensor = tensor.long()
    return (tensor if tensor.device == device else tensor.to(device)).contiguous()


def outside(values: Tensor, end: int, what: str, start: int = 0) -> Tensor | None:
    """A mask of the values not in `range(start, end)`; or for readable ones, an error or None."""
    if not readable(values):
        return (values < start) | (values >= end)
    array = values.numpy() - start if start else values.numpy()
    if array.size and (unsigned := array.view(f"u{array.itemsize}")).max() >= end - start:
        wrong = array.flat[unsigned.argmax()] + start
        raise TorchknError(f"{what} {wrong} is outside {start} to {end - 1:,}")
    return None


def _spans(batch: Batch) -> bool:
    offsets = batch.offsets.numpy()
    return bool(
        offsets[0] == 0 and offsets[-1] == len(batch.ids) and np.all(offsets[1:] >= offsets[:-1])
    )


def checked_batch(given: Batch, device: torch.device, eos: bool) -> Batch:
    """The batch on the device. Without `eos`, any closing `</s>` are taken out."""
    ids = integers(given.ids, device, "ids", "T")
    batch = Batch(ids, integers(given.offsets, device, "offsets", "S + 1").long(), given.bos)
    if len(batch.offsets) == 0 or (readable(batch.offsets) and not _spans(batch)):
        raise TorchknError("offsets must rise from 0 to the number of ids")
    return without_eos(batch) if given.eos and not eos else batch
