"""Checked reading of the settings and tensors in a checkpoint."""

from typing import Any, TypeVar

from numpy.typing import DTypeLike

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array

Value = TypeVar("Value")


def damaged(what: str) -> TorchknError:
    return TorchknError(f"the checkpoint is damaged: {what} is missing or wrong")


def setting(settings: object, name: str, kind: type[Value], allowed: Any = None) -> Value:
    """A value from a file's JSON, checked for its type and, if given, its allowed values."""
    value = settings.get(name) if isinstance(settings, dict) else None
    if type(value) is not kind or (allowed is not None and value not in allowed):
        raise damaged(f"the setting {name!r}")
    return value


def checked_tensor(
    tensors: dict[str, Any], name: str, dtype: DTypeLike, *shape: int | None
) -> Array:
    tensor: Array | None = tensors.get(name)
    if (
        tensor is None
        or tensor.dtype != dtype
        or tensor.ndim != len(shape)
        or any(size not in (None, found) for size, found in zip(shape, tensor.shape, strict=True))
    ):
        raise damaged(f"the tensor {name!r}")
    return tensor
