"""Streaming arrays through a model that computes on tensors.

On a GPU each thread has its own stream. While one block is copied and scored, the other
threads read and tokenise the next.
"""

import threading

import torch

from torchkn.kernels.dispatch import uses_numba
from torchkn.models.contract.core import Core
from torchkn.models.contract.kinds import kind_named
from torchkn.models.running.engine import Engine
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import current, free_memory, on_device
from torchkn.runtime.threads import thread_count

_GPU_THREADS = 3  # at least: one each to tokenise, to copy and to compute
_WORKING_BYTES = 256  # on the GPU for each byte of text, at worst: one token, in the PyTorch kernel
_SMALLEST, _LARGEST = 1 << 14, 1 << 23


def block_bytes(free: int, threads: int) -> int:
    """Blocks of text that together keep within half of a GPU's free memory."""
    return min(max(free // (2 * threads * _WORKING_BYTES), _SMALLEST), _LARGEST)


def engine_of(core: Core, running: bool = True) -> Engine:
    """An engine over NumPy arrays. Without `running`, each sentence stands alone."""
    core = core.for_text
    device, checkpoint, local = core.device, core.checkpoint, threading.local()
    run, lookback = (core.score_running, core.lookback) if running else (core.score, 0)
    host = kind_named(checkpoint.kind).host_kernel(checkpoint) if device.type == "cpu" else None

    def on_cpu(ids: Array, offsets: Array, bos: bool) -> tuple[Array, Array]:
        if host is not None and uses_numba(device):
            return host(ids, offsets, bos)
        logprob, order = run(on_device(ids, device), on_device(offsets, device), bos)
        return logprob.cpu().numpy(), order.cpu().numpy()

    def on_gpu(ids: Array, offsets: Array, bos: bool) -> tuple[Array, Array]:
        with current(device):
            if not hasattr(local, "stream"):
                local.stream = torch.cuda.Stream(device)
            with torch.cuda.stream(local.stream):
                results = run(on_device(ids, device), on_device(offsets, device), bos)
                logprob, order = (each.to("cpu", non_blocking=True) for each in results)
            local.stream.synchronize()
        return logprob.numpy(), order.numpy()

    if device.type != "cuda":
        return Engine(core.encoder, on_cpu, checkpoint.normalised, lookback=lookback)
    torch.cuda.synchronize(device)  # the tables were copied on another stream
    size = block_bytes(free_memory(device), max(thread_count(), _GPU_THREADS))
    return Engine(core.encoder, on_gpu, checkpoint.normalised, size, _GPU_THREADS, lookback)
