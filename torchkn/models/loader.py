"""An engine from a model or its file. PyTorch is imported only if the model needs it."""

import os
from dataclasses import replace
from typing import Any

from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.contract.kinds import kind_named
from torchkn.models.files.model_file import ModelFile, naming
from torchkn.models.running.engine import Engine
from torchkn.models.running.placement import Handover, device_for_model
from torchkn.runtime.devices import (
    choose_device,
    cuda_is_started,
    forced_kernel,
    is_automatic,
    may_choose_gpu,
    prefer_cpu,
)
from torchkn.runtime.progress import progress_line
from torchkn.runtime.threads import thread_count

# Tokens that one thread scores in the seconds that it takes to import PyTorch and start CUDA; and
# the same for the kinds that score through PyTorch, which are slower and have imported it.
_HOST_TOKENS, _TENSOR_TOKENS = 1 << 25, 1 << 21


def _host_engine(checkpoint: Checkpoint) -> Engine | None:
    if forced_kernel() not in (None, "numba"):
        return None
    kernel = kind_named(checkpoint.kind).host_kernel(checkpoint)
    return None if kernel is None else Engine(checkpoint.encoder, kernel, checkpoint.normalised)


def _tensor_engine(checkpoint: Checkpoint, device: str, running: bool) -> Engine:
    from torchkn.models.module.language_model import core_on
    from torchkn.models.running.streams import engine_of

    return engine_of(core_on(checkpoint, device), running)


def _engine(checkpoint: Checkpoint, asked: Any, running: bool) -> Engine:
    asked = device_for_model(checkpoint, asked)
    if asked != "cpu" and not is_automatic(asked):
        return _tensor_engine(checkpoint, asked, running)
    host = _host_engine(checkpoint)
    engine = host or _tensor_engine(checkpoint, "cpu", running)
    if not may_choose_gpu(asked):
        return engine
    if cuda_is_started():  # only the copy of the tables is left to pay for
        asked, tokens = choose_device(asked), _TENSOR_TOKENS
        if asked == "cuda":  # this thread's GPU, and not that of the thread that will start it
            from torch.cuda import current_device

            asked = choose_device(asked, current_device())
    else:
        tokens = (_HOST_TOKENS if host else _TENSOR_TOKENS) * thread_count()
    prefer_cpu(asked, "it ends a short job before a GPU can start; a long job moves to the GPU")
    handover = Handover(
        engine.kernel, lambda gpu: _tensor_engine(checkpoint, gpu, running).kernel, asked, tokens
    )
    return replace(engine, kernel=handover)


@progress_line()
def open_engine(model: Any, device: Any = "cpu", running: bool = True) -> Engine:
    """Make the engine that takes text to scores.

    Args:
        model: A path, a `ModelFile`, or a loaded model, which stays on its device.
        device: As `choose_device` takes it. With `auto`, PyTorch is not imported for a short job.
        running: Whether the sentences are one running text. Otherwise each stands alone.

    Raises:
        TorchknError: If the model cannot be read, or a GPU that was named cannot hold or run it.
    """
    if isinstance(model, str | os.PathLike | ModelFile):
        file = ModelFile.of(model)
        device = device if is_automatic(device) else choose_device(device)
        copied = not is_automatic(device) and device != "cpu"  # which reads it all anyway
        checkpoint = replace(file, verify=file.verify or copied).read()
        with naming(file.path):
            return _engine(checkpoint, device, running)
    from torchkn.models.module.language_model import core_of
    from torchkn.models.running.streams import engine_of

    return engine_of(core_of(model), running)
