"""What a kind of model must provide. `kinds.py` lists the kinds."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint
from torchkn.runtime.arrays import Array
from torchkn.tables.table import Tables

if TYPE_CHECKING:
    import torch

    from torchkn.estimate.corpus import Corpus
    from torchkn.estimate.options import Options
    from torchkn.models.contract.core import Core
    from torchkn.runtime.columns.workspace import Workspace
    from torchkn.text.packed import Packed

# (ids, offsets, whether sentences open with <s>) -> (natural log-probabilities, matched lengths)
Kernel = Callable[[Any, Any, bool], tuple[Any, Any]]

# The options of `train` that only a backoff model can honour.
BACKOFF_OPTIONS = (
    "counts", "weighted", "weight_field", "update", "ngrams", "size", "learn_discounts", "quantize",
)  # fmt: skip


class Kind:
    """A kind's folder has a subclass in its `__init__.py`, which imports PyTorch only in `core`."""

    why_no_tables = ""  # for a kind that is not a table of n-grams for each order
    refused_options: tuple[str, ...] = ()  # those of `train` that it cannot honour

    def summary(self, checkpoint: Checkpoint) -> dict[str, Any]:
        """The order, and whatever else `info` should say of this kind."""
        raise NotImplementedError

    def core(self, checkpoint: Checkpoint, device: "torch.device") -> "Core":
        raise NotImplementedError

    def host_kernel(self, checkpoint: Checkpoint) -> Kernel | None:
        """A kernel over NumPy arrays, if the kind can score without PyTorch."""
        return None

    def lookups(self, checkpoint: Checkpoint, action: str) -> Any:
        """Tables whose `plan` compiled code can step through, word by word (`kernels/step.py`)."""
        return self.tables(checkpoint, action)

    def linear_parts(self, checkpoint: Checkpoint, action: str) -> tuple[list[Checkpoint], Array]:
        """The models whose weighted sum this is, and their weights: one row, or one for each
        previous word and a last for none."""
        return [checkpoint], np.ones((1, 1), np.float32)

    def tables(self, checkpoint: Checkpoint, action: str) -> Tables[Array]:
        """The model's n-grams, or an error that starts with `action`."""
        raise TorchknError(f"{action}: {self.why_no_tables}")

    def portable(self, checkpoint: Checkpoint) -> Checkpoint:
        """The model in a form that can be saved, for a kind that is another toolkit's file."""
        return checkpoint

    def trains(self, options: "Options") -> bool:
        """Whether these options ask for this kind."""
        return False

    def check(self, options: "Options") -> None:
        """Refuse, before any text is read, options that cannot work together."""

    def train(
        self, space: "Workspace", corpus: "Corpus", options: "Options", valid: "Packed | None"
    ) -> Checkpoint:
        raise NotImplementedError
