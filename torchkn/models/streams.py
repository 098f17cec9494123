"""A model as a `Scorer`, which streams files through it.

On a GPU each thread has its own stream. While one block is copied and scored, the other
threads read and tokenise the next.
"""

import threading
from typing import TYPE_CHECKING

import torch

from torchkn.models.engine import Scorer
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import free_memory, on_device
from torchkn.runtime.threads import thread_count

if TYPE_CHECKING:
    from torchkn.models.language_model import LanguageModel

_GPU_THREADS = 3  # at least: one each to tokenise, to copy and to compute
_WORKING_BYTES = 256  # on the GPU for each byte of text, at worst: one token, in the PyTorch kernel
_SMALLEST, _LARGEST = 1 << 14, 1 << 23


def block_bytes(free: int, threads: int) -> int:
    """Blocks of text that together keep within half of a GPU's free memory."""
    return min(max(free // (2 * threads * _WORKING_BYTES), _SMALLEST), _LARGEST)


def scorer_of(model: "LanguageModel", running: bool = True) -> Scorer:
    device, local = model.device, threading.local()
    run, lookback = (model._score_running, model._lookback) if running else (model._score, 0)

    def on_cpu(ids: Array, offsets: Array, bos: bool) -> tuple[Array, Array]:
        logprob, order = run(on_device(ids, device), on_device(offsets, device), bos)
        return logprob.cpu().numpy(), order.cpu().numpy()

    def on_gpu(ids: Array, offsets: Array, bos: bool) -> tuple[Array, Array]:
        if not hasattr(local, "stream"):
            local.stream = torch.cuda.Stream(device)
        with torch.cuda.stream(local.stream):
            results = run(on_device(ids, device), on_device(offsets, device), bos)
            logprob, order = (each.to("cpu", non_blocking=True) for each in results)
        local.stream.synchronize()
        return logprob.numpy(), order.numpy()

    normalised = model._checkpoint.about.get("normalised") is not False
    if device.type != "cuda":
        return Scorer(model._encoder, on_cpu, normalised, lookback=lookback)
    torch.cuda.synchronize(device)  # the tables were copied on another stream
    size = block_bytes(free_memory(device), max(thread_count(), _GPU_THREADS))
    return Scorer(model._encoder, on_gpu, normalised, size, _GPU_THREADS, lookback)
