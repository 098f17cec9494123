"""What makes a model a module: its arrays as buffers, moving them, and pickling."""

import os
import warnings
from collections.abc import Callable
from importlib import import_module
from multiprocessing.reduction import ForkingPickler
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, damaged
from torchkn.models.model_file import naming, read_model
from torchkn.runtime.arrays import Array, aligned
from torchkn.runtime.devices import check_room
from torchkn.runtime.files import PathLike

_KINDS = {  # each is imported when a checkpoint first needs it
    "backoff": "backoff:BackoffModel",
    "mixture": "mixture:Mixture",
    "glm": "skip:SkipModel",
    "unbounded": "unbounded:UnboundedModel",
}


class Holder(nn.Module):
    """A module over a checkpoint's arrays, which stay on the host, mapped or in memory.

    Buffers are integer views of them, so that `.half()` on a parent module leaves them alone.
    They are not in `state_dict()`: a parent's checkpoints should not carry a copy of the model.
    """

    _anchor: Tensor

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        ForkingPickler.register(cls, cls._reduce_between_processes)

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__()
        self._checkpoint = checkpoint
        self._file: tuple[str, tuple[int, ...]] | None = None  # the file it is mapped from
        self._names: dict[int, tuple[str, torch.dtype]] = {}
        self.register_buffer("_anchor", torch.zeros(1, dtype=torch.int32, device="cpu"), False)

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    def _hold(self, array: Array) -> Array:
        with torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
            tensor = torch.from_numpy(array)  # read-only or not: nothing writes to it
            self._names[id(array)] = f"_array{len(self._names)}", tensor.dtype
            whole = tensor.view(torch.int32) if tensor.dtype == torch.float32 else tensor
        self.register_buffer(self._names[id(array)][0], whole, persistent=False)
        return array

    def _held(self, array: Array) -> Tensor:
        """An array that was given to `_hold`, on the model's device."""
        name, dtype = self._names[id(array)]
        return getattr(self, name).view(dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = fn(torch.empty(0, dtype=torch.int32, device=self.device))
        if probe.dtype != torch.int32:
            raise TorchknError("a language model's tables cannot change their type")
        if probe.device == self.device:  # a cast, or share_memory(): nothing to do
            return self
        if probe.device.type == "mps":
            raise TorchknError("a language model runs on the CPU or CUDA; keep it on the CPU")
        check_room(sum(each.nbytes for each in self.buffers()), probe.device, "the model")
        super()._apply(fn, recurse)
        self._moved()
        return self

    def _moved(self) -> None:
        """Make what depends on the device, so that no later call has to."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _unpickle, (self._checkpoint, self._anchor)  # which `map_location` can move

    def _reduce_between_processes(self) -> tuple[Any, ...]:
        """Worker processes map the same file, and so share its memory."""
        if self._file is not None and _identity(self._file[0]) == self._file[1]:
            return _reopen, (*self._file, str(self.device))
        return self.__reduce_ex__(None)


def _identity(path: str) -> tuple[int, ...]:
    try:
        found = os.stat(path)
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns


def from_checkpoint(checkpoint: Checkpoint) -> Any:
    if checkpoint.kind not in _KINDS:
        raise damaged("the kind of model")
    module, _, name = _KINDS[checkpoint.kind].partition(":")
    return getattr(import_module(f"torchkn.models.{module}"), name)(checkpoint)


def from_file(path: PathLike, checkpoint: Checkpoint) -> Any:
    """The model of a checkpoint that was read from `path`."""
    with naming(path):
        model = from_checkpoint(checkpoint)
    if checkpoint.mapped:
        model._file = os.path.abspath(path), _identity(os.fspath(path))
    return model


def _unpickle(checkpoint: Checkpoint, anchor: Tensor) -> Any:
    checkpoint.tensors = {name: aligned(array) for name, array in checkpoint.tensors.items()}
    return from_checkpoint(checkpoint).to(anchor.device)


def _reopen(path: str, identity: tuple[int, ...], device: str) -> Any:
    if _identity(path) != identity:
        raise TorchknError(f"{path}: the file changed while its model was sent to another process")
    return from_file(path, read_model(path)).to(device)
