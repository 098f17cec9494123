"""A `Scorer` from a model or its file. The ordinary model on the CPU needs no PyTorch."""

import os
from typing import Any

from torchkn.formats.checkpoint import backoff_tables
from torchkn.models.engine import Scorer, host_scorer
from torchkn.models.model_file import naming, read_model
from torchkn.runtime.devices import choose_device, forced_kernel
from torchkn.runtime.progress import progress_line


@progress_line()
def open_scorer(model: Any, device: Any = "cpu", running: bool = True) -> Scorer:
    """A loaded model stays on its device. Without `running`, each sentence stands alone."""
    if isinstance(model, str | os.PathLike):
        path, device = model, choose_device(device)
        checkpoint = read_model(path)
        if checkpoint.kind == "backoff" and device == "cpu" and forced_kernel() in (None, "numba"):
            with naming(path):
                tables = backoff_tables(checkpoint)
            return host_scorer(
                checkpoint.encoder, tables, checkpoint.about.get("normalised") is not False
            )
        from torchkn.models.core import from_file

        model = from_file(path, checkpoint).to(device)
    from torchkn.models.streams import scorer_of

    return scorer_of(model, running)
