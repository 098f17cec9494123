"""Where `auto` puts a model's work. This imports no PyTorch, so a small job never waits for it."""

import math
import threading
from collections.abc import Callable
from typing import Any

from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.contract.kind import Kernel
from torchkn.models.contract.kinds import kind_named
from torchkn.runtime import devices
from torchkn.runtime.arrays import Array

SAMPLING = "it draws sentences faster than a GPU"
_SMALL_CALL = 1 << 12  # tokens, which are not worth two copies and a wait


def device_for_model(checkpoint: Checkpoint, asked: Any) -> Any:
    """What was asked for, but the CPU for MPS, or for `auto` if the model computes only there."""
    asked = devices.device_for_tables(asked)
    if devices.may_choose_gpu(asked):
        order = kind_named(checkpoint.kind).summary(checkpoint)["order"]
        if float(order) == math.inf:
            return devices.prefer_cpu(asked, "a model of unlimited order computes only there")
    return asked


class Handover:
    """A kernel that starts on the CPU, and moves to a GPU once the job has proved long.

    A stream's length is not known beforehand. So the CPU works for about as long as starting the
    GPU would take, and then one thread starts it while the others go on. If the GPU ever fails,
    the CPU does that block and all the rest.
    """

    def __init__(self, cpu: Kernel, make: Callable[[str], Kernel], asked: Any, tokens: int) -> None:
        self._cpu, self._make, self._asked, self._left = cpu, make, asked, tokens
        self._device, self._gpu = "cpu", cpu
        self._claim = threading.Lock()  # taken for good by the thread that starts the GPU

    def _start(self, device: str) -> None:
        self._gpu = self._cpu if device == "cpu" else self._make(device)
        self._device = device

    def __call__(self, ids: Array, offsets: Array, bos: bool) -> tuple[Array, Array]:
        if len(ids) < _SMALL_CALL:
            return self._cpu(ids, offsets, bos)
        if self._left <= 0 and self._claim.acquire(blocking=False):
            devices.with_fallback(devices.choose_device(self._asked), self._start)
        self._left -= len(ids)

        def run(device: str) -> tuple[Array, Array]:
            if device != "cpu":
                return self._gpu(ids, offsets, bos)
            if chosen != "cpu":
                self._start("cpu")
            return self._cpu(ids, offsets, bos)

        return devices.with_fallback(chosen := self._device, run)
