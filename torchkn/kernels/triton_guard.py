"""Each Triton function is trusted only once it has matched the PyTorch kernel on this model."""

import threading
from collections.abc import Callable
from functools import cached_property, partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.errors import TorchknError, warn
from torchkn.kernels import torch_kernel
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import current
from torchkn.tables.entries import entries_at, words_of
from torchkn.tables.table import Tables

_SAMPLES = 48  # slots of each table
_ROWS = 8
_MODULES = {"fuse": "triton_fusion"}


def _sample_ids(tables: Tables[Array]) -> Array:
    """The model's own n-grams end to end, which gives both matches and misses in every order."""
    ngrams = []
    for n in range(tables.order, 0, -1):
        slots = np.linspace(0, tables.slots(n) - 1, _SAMPLES).astype(np.int64)
        ngrams.append(words_of(tables, n, entries_at(tables, n, slots)).ravel())
    return np.concatenate(ngrams).astype(np.int64)


def _agree(one: Tensor, other: Tensor) -> bool:
    if one.is_floating_point():
        return torch.allclose(one, other, rtol=1e-5, atol=1e-5, equal_nan=True)
    return torch.equal(one, other)


class GuardedTriton:
    def __init__(self, host: Tables[Array], tables: Tables[Tensor]) -> None:
        self._host, self._tables, self._device = host, tables, tables.unigrams.device
        self._chosen: dict[str, Callable[..., Any]] = {}
        self._lock = threading.RLock()  # one function's check may call another

    @cached_property
    def _descriptors(self) -> Tensor:
        with torch.inference_mode(False):
            return torch.from_numpy(self._tables.describe(Tensor.data_ptr)).to(self._device)

    def kernel(self, reference: Callable[..., Any], forced: bool) -> Callable[..., Any]:
        if (name := reference.__name__) in self._chosen:
            return self._chosen[name]
        if find_spec("triton") is None and forced:
            raise TorchknError("TORCHKN_KERNEL=triton needs Triton; run: pip install triton")
        if find_spec("triton") is None:
            return self._chosen.setdefault(name, reference)
        with current(self._device):  # the check reads results back, which a CUDA graph cannot
            if self._device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                return reference
        return partial(self._first_use, reference)

    def _launch(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with current(self._device):
            return function(self._descriptors, *arguments)

    def _first_use(self, reference: Callable[..., Any], *arguments: Any) -> Any:
        with self._lock:
            if (name := reference.__name__) not in self._chosen:
                self._chosen[name] = self._checked(reference, arguments)
        return self._chosen[name](*arguments)

    def _check_support(self, name: str) -> None:
        if self._device.type == "cuda" and torch.cuda.get_device_capability(self._device) < (7, 0):
            raise TorchknError("Triton needs a GPU of sm_70 or later")  # its compiler may abort
        if name == "score" and not hasattr(import_module("triton.language"), "gather"):
            raise TorchknError("it needs Triton 3.3, which comes with PyTorch 2.7")

    def _checked(self, reference: Callable[..., Any], arguments: Any) -> Callable[..., Any]:
        name = reference.__name__
        try:
            self._check_support(name)
            module = import_module(f"torchkn.kernels.{_MODULES.get(name, 'triton_kernel')}")
            fused = partial(self._launch, getattr(module, name))
            trial = self._trial(name, arguments)
            results = [
                r if isinstance(r, tuple) else (r,) for r in (fused(*trial), reference(*trial))
            ]
            if all(map(_agree, *results)):
                return fused
            cause = "its results differ from the PyTorch kernel's"
        except TorchknError as error:
            cause = str(error)
        except Exception as error:  # compilers and drivers raise anything
            cause = f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[-1]}"
        warn(f"the Triton kernel for {name} is not used ({cause}); the PyTorch kernel stands in")
        return reference

    def _trial(self, name: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """Arguments of the same types as a real call's, that reach every order."""
        tables = self._tables
        ids = torch.from_numpy(_sample_ids(self._host)).to(self._device)
        if name == "score":
            offsets = ids.new_tensor([0, len(ids) // 2, len(ids) // 2, len(ids)])
            return tables, ids.to(arguments[1].dtype), offsets, arguments[3]
        if name == "fuse":
            step, _, scores, *settings = arguments
            ngrams = ids[: _ROWS * tables.order].view(_ROWS, -1, 1)
            waves = torch.arange(_ROWS * scores.shape[1], device=self._device).float().sin()
            return step, (ngrams == step.words).int().argmax(2), waves.view(_ROWS, -1), *settings
        state = ids.new_full((len(ids), tables.order - 1), -1)
        for back in range(tables.order - 1, 0, -1):
            state = torch_kernel.advance(tables, state, ids.roll(back))
        if name == "advance":
            return tables, state, ids
        return tables, arguments[1], state[tables.order - 1 :][:_ROWS].contiguous()
