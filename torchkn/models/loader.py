"""An engine from a model or its file. PyTorch is imported only if the model needs it."""

import os
from typing import Any

from torchkn.models.engine import Engine
from torchkn.models.kinds import kind_named
from torchkn.models.model_file import ModelFile, naming
from torchkn.runtime.devices import choose_device, forced_kernel
from torchkn.runtime.progress import progress_line


def _core(model: Any, device: Any) -> Any:
    from torchkn.models.language_model import core_of, from_checkpoint

    return core_of(model if device is None else from_checkpoint(model, device))


@progress_line()
def open_engine(model: Any, device: Any = "cpu", running: bool = True) -> Engine:
    """`model` is a path, a `ModelFile`, or a loaded model, which stays on its device.

    Without `running`, each sentence stands alone.
    """
    if isinstance(model, str | os.PathLike | ModelFile):
        file, device = ModelFile.of(model), choose_device(device)
        checkpoint = file.read()
        with naming(file.path):
            if device == "cpu" and forced_kernel() in (None, "numba"):
                kernel = kind_named(checkpoint.kind).host_kernel(checkpoint)
                if kernel is not None:
                    return Engine(checkpoint.encoder, kernel, checkpoint.normalised)
            core = _core(checkpoint, device)
    else:
        core = _core(model, None)
    from torchkn.models.streams import engine_of

    return engine_of(core, running)
