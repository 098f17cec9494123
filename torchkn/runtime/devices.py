"""Choosing a device. PyTorch is imported only where a GPU may be involved."""

import ctypes
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.memory import format_size
from torchkn.runtime.progress import notice

if TYPE_CHECKING:
    import torch

Result = TypeVar("Result")

KERNELS = ("torch", "numba", "triton")
_PINNED_BYTES = 128 << 20  # larger arrays are tables, copied once
_ROCM_DEVICES = ("/dev/kfd", "/dev/dxg")  # on Linux, and under WSL
_FAULT_TYPES = ("AcceleratorError", "CudaError", "DeferredCudaCallError")
_MEMORY_WORDS = "(CUDA|HIP|MPS backend)( error:)? out of memory"
_FAULT_WORDS = (
    r"CUDA (\w+ )?error|CUDA driver|NVIDIA driver|No CUDA GPUs|compiled with CUDA|"
    r"cudaGetDeviceCount|CUBLAS_STATUS|CUDNN_STATUS|cuDNN error|Triton Error|"
    r"HIP error|No HIP GPUs|HIPBLAS_STATUS|miopenStatus|MPS (device|backend|framework)"
)
_warn = logging.getLogger("torchkn").warning
_said: set[str] = set()  # each reason for using the CPU is given once


class DeviceError(TorchknError):
    """The GPU cannot do the work. The message is the cause, a semicolon, and some advice."""


class Automatic(str):
    """The name of a GPU that `auto` chose. Work that cannot run there may use the CPU."""


def forced_kernel() -> str | None:
    name = os.environ.get("TORCHKN_KERNEL", "").strip().lower()
    if name and name not in KERNELS:
        raise TorchknError(f"TORCHKN_KERNEL={name} is not one of {', '.join(KERNELS)}")
    return name or None


def _has_rocm() -> bool:
    """Whether there is AMD's driver, and a PyTorch built for it, which calls its GPUs `cuda`."""
    if sys.platform != "win32" and not any(map(os.path.exists, _ROCM_DEVICES)):
        return False
    if (spec := find_spec("torch")) is None or spec.origin is None:
        return False
    try:
        version = Path(spec.origin).with_name("version.py").read_text("utf-8")
    except OSError:
        return False
    return re.search(r"""(?m)^hip\b.*= *['"]""", version) is not None


def _has_driver() -> bool:
    """Whether a GPU may be usable, as far as can be told without importing PyTorch."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        if not _has_rocm() or os.environ.get("HIP_VISIBLE_DEVICES") in ("", "-1"):
            return False
    return os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")


def gpu_count() -> int:
    if "torch" not in sys.modules and not _has_driver():
        return 0
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def cuda_is_started() -> bool:
    return "torch" in sys.modules and sys.modules["torch"].cuda.is_initialized()


def is_automatic(asked: Any) -> bool:
    return isinstance(asked, Automatic) or str(asked).lower() == "auto"


def may_choose_gpu(asked: Any) -> bool:
    """Whether the choice is left to us, and there seems to be a GPU. This imports nothing."""
    return is_automatic(asked) and forced_kernel() != "numba" and (_has_driver() or gpu_count() > 0)


def _first_line(error: Exception | Warning | str) -> str:
    line = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return re.split(r"\. Please | \(Triggered internally", line)[0].rstrip(".").replace(";", ",")


def _lacks_code(capability: tuple[int, int], built: list[str]) -> bool:
    """Machine code runs on later GPUs of its own generation, and PTX on every later GPU."""
    targets = [
        (kind, (int(major), int(minor)))
        for kind, major, minor in re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(built))
    ]
    return bool(targets) and not any(
        target <= capability and (kind == "compute" or target[0] == capability[0])
        for kind, target in targets
    )


def _try_gpu(index: int) -> None:
    import torch

    torch.ones(1, device=f"cuda:{index}").add_(1).item()


def _obstacle(index: int | None) -> str | None:
    """Why a GPU that is there cannot run. Without an index, it is the thread's current one."""
    if "torch" not in sys.modules and not _has_driver():
        return None
    import torch

    cuda = torch.cuda
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            if not cuda.is_available():  # PyTorch warns if a driver is the cause
                return f"CUDA cannot start ({_first_line(caught[0].message)})" if caught else None
            if (index or 0) >= (count := cuda.device_count()):
                return None
            at = index if index is not None else cuda.current_device() if cuda_is_started() else 0
            major, minor = cuda.get_device_capability(at)
            if _lacks_code((major, minor), built := cuda.get_arch_list()):
                return (
                    f"PyTorch {torch.__version__} has no code for cuda:{at}, which is "
                    f"sm_{major}{minor} (it has {', '.join(built)})"
                )
            if index is not None or count == 1:  # or we might take memory on another's GPU
                _try_gpu(at)
        except Exception as error:  # drivers raise anything
            return f"the GPU cannot run ({_first_line(error)})"
    return None


def _use_cpu(reason: str, say: Callable[[str], None] = _warn) -> str:
    if reason not in _said:
        _said.add(reason)
        say(f"using the CPU: {reason}")
    return "cpu"


def prefer_cpu(asked: Any, reason: str) -> Any:
    """The device for work that the CPU does faster: the CPU, unless a device was named."""
    if may_choose_gpu(asked):
        _use_cpu(reason, notice)
    return "cpu" if is_automatic(asked) else asked


def device_for_tables(device: Any) -> Any:
    """The device, but the CPU in place of MPS, where only neural models run."""
    if not str(device).startswith("mps"):
        return device
    return _use_cpu("an n-gram model has no kernel for MPS", notice)


def choose_device(asked: Any, place: int | None = None) -> str:
    """Turn a user's choice into the name of a device that can run.

    Args:
        asked: `auto`, `cpu`, `cuda`, `cuda:N`, `mps`, a `torch.device`, or an earlier result.
        place: The number of a worker. Workers that name no GPU take the GPUs in turn.

    Returns:
        The name. A GPU that `auto` chose is an `Automatic`: pass it on as it is.

    Raises:
        TorchknError: If the name is not a device, or names a GPU that is absent or cannot run.
    """
    automatic, name = is_automatic(asked), str(asked).lower()
    if name == "auto":
        name = "cpu" if forced_kernel() == "numba" else "cuda"
    if not (match := re.fullmatch(r"(?:cpu|mps)(?::0)?|(cuda)(?::(\d+))?", name)):
        advice = "; PyTorch calls AMD's GPUs cuda too" * name.startswith(("rocm", "hip"))
        raise TorchknError(f"--device {asked} is not auto, cpu, cuda, cuda:N or mps{advice}")
    if name.startswith("cpu"):
        return "cpu"
    if not automatic:
        import torch  # a GPU that was named is looked for by PyTorch itself, whoever made it
    if not match[1]:
        if not torch.backends.mps.is_available():
            raise DeviceError("this PyTorch cannot use Apple's MPS here; run with --device cpu")
        return "mps"
    index = int(match[2]) if match[2] else None
    if index is None and place is not None and (count := gpu_count()):
        name = f"cuda:{(index := place % count)}"
    if obstacle := _obstacle(index):
        if automatic:
            return _use_cpu(obstacle)
        raise DeviceError(f"{obstacle}; run with --device cpu")
    if not (count := gpu_count()):
        if automatic:
            return "cpu"
        raise DeviceError("there is no CUDA GPU that this PyTorch can use; run with --device cpu")
    if (index or 0) >= count:
        raise TorchknError(f"there is no {name}: the GPUs are cuda:0 to cuda:{count - 1}")
    return Automatic(name) if automatic else name


def with_fallback(device: Any, work: Callable[[Any], Result]) -> Result:
    """`work(device)`; or `work("cpu")`, if `auto` chose a GPU and that fails or has no room."""
    try:
        return work(device)
    except Exception as error:
        fault = str(error) if isinstance(error, DeviceError) else describe_fault(error)
        if fault is None or not isinstance(device, Automatic):
            raise
    return work(_use_cpu(fault.rpartition(";")[0]))


def current(device: "torch.device") -> AbstractContextManager[Any]:
    """Make a GPU this thread's own for a while. Streams and pinning would otherwise start GPU 0."""
    import torch

    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def free_memory(device: "torch.device") -> int:
    """On a GPU: what the driver has left, and what PyTorch's allocator holds unused."""
    import torch

    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + unused


def check_room(nbytes: int, device: "torch.device", what: str) -> None:
    if device.type == "cuda" and gpu_count() and nbytes > (free := free_memory(device)):
        raise DeviceError(
            f"{what} needs {format_size(nbytes)}, but {device} has {format_size(free)} free; "
            "prune or quantise the model, or use --device cpu"
        )


def _upload(tensor: "torch.Tensor", device: "torch.device", wait: bool = False) -> "torch.Tensor":
    if device.type == "cuda" and tensor.nbytes < _PINNED_BYTES and not wait:
        with current(device):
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
    kind, line = type(error).__name__, _first_line(error)
    if kind == "OutOfMemoryError" or re.search(_MEMORY_WORDS, line):
        return "the GPU is out of memory; free some, or run with --device cpu"
    worded = isinstance(error, RuntimeError | AssertionError) and re.search(_FAULT_WORDS, line)
    if kind in _FAULT_TYPES or worded:
        return f"the GPU failed ({line}); run with --device cpu"
    return None
