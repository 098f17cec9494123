"""Choosing a device. PyTorch is imported only where a GPU may be involved."""

import ctypes
import os
import re
import sys
import warnings
from typing import TYPE_CHECKING, Any

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.memory import format_size

if TYPE_CHECKING:
    import torch

KERNELS = ("torch", "numba", "triton")
_PINNED_BYTES = 128 << 20  # larger arrays are tables, copied once


def forced_kernel() -> str | None:
    name = os.environ.get("TORCHKN_KERNEL", "").strip().lower()
    if name and name not in KERNELS:
        raise TorchknError(f"TORCHKN_KERNEL={name} is not one of {', '.join(KERNELS)}")
    return name or None


def gpu_count() -> int:
    if "torch" not in sys.modules:
        try:
            ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        except OSError:
            return 0
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def choose_device(asked: Any) -> str:
    """`auto`, `cpu` or `cuda[:N]` -> the name of a device that exists."""
    name = str(asked).lower()
    if name == "auto":
        return "cuda" if forced_kernel() != "numba" and gpu_count() else "cpu"
    if not (match := re.fullmatch(r"cpu(?::0)?|(cuda)(?::(\d+))?", name)):
        raise TorchknError(f"--device {asked} is not auto, cpu, cuda or cuda:N")
    if not match[1]:
        return "cpu"
    if not (count := gpu_count()):
        raise TorchknError("there is no CUDA GPU that this PyTorch can use; run with --device cpu")
    if int(match[2] or 0) >= count:
        raise TorchknError(f"there is no {name}: the GPUs are cuda:0 to cuda:{count - 1}")
    return name


def free_memory(device: "torch.device") -> int:
    """On a GPU: what the driver has left, and what PyTorch's allocator holds unused."""
    import torch

    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + unused


def check_room(nbytes: int, device: "torch.device", what: str) -> None:
    if device.type == "cuda" and gpu_count() and nbytes > (free := free_memory(device)):
        raise TorchknError(
            f"{what} needs {format_size(nbytes)}, but {device} has {format_size(free)} free; "
            "prune or quantise the model, or use --device cpu"
        )


def _upload(tensor: "torch.Tensor", device: "torch.device", wait: bool = False) -> "torch.Tensor":
    if device.type == "cuda" and tensor.nbytes < _PINNED_BYTES and not wait:
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def on_device(array: Array, device: "torch.device") -> "torch.Tensor":
    """An array as a tensor. The copy to a GPU is from pinned memory, and does not wait."""
    import torch

    tensor = torch.from_numpy(array if array.flags.writeable else array.copy())
    return tensor if device.type == "cpu" else _upload(tensor, device)


def table_on_device(array: Array, device: "torch.device") -> "torch.Tensor":
    """`on_device` for an array that nothing writes to. On the CPU it is never copied."""
    import torch

    with torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
        tensor = torch.from_numpy(array)
        return tensor if device.type == "cpu" else _upload(tensor, device, True)


def describe_fault(error: Exception) -> str | None:
    """One line for an error that comes from a GPU or its driver; None for any other error."""
    return "out of memory" if type(error).__name__ == "OutOfMemoryError" else None
