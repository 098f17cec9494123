"""What the logits processors share. It can be imported without transformers.

They keep nothing between steps, but read each row's last tokens again, which takes microseconds.
So beams may be reordered, and drafts rejected, freely.
"""

import inspect
import math
from collections.abc import Sized
from importlib import import_module
from typing import Any

from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.tasks.neural.network import check_width

try:
    Processor: Any = import_module("transformers").LogitsProcessor
except ImportError:  # `generate` only calls a processor, so another decoding loop can use it too
    Processor = object

_DRAFTING = "transformers.generation.candidate_generator"


def is_foreign_draft(vocab: Sized, width: int) -> bool:
    """Whether the logits are an assistant model's, over other tokens. Other misfits are errors.

    `generate` hands its processors to the assistant too, and passes nothing that says which model
    is asking. The assistant asks first, so earlier calls cannot tell either: only the stack does.
    A draft can be left as it is, because the main model checks it with the processors.
    """
    try:
        check_width(vocab, width)
    except TorchknError:
        frame = inspect.currentframe()
        while frame is not None and frame.f_globals.get("__name__") != _DRAFTING:
            frame = frame.f_back
        if frame is None:
            raise
        return True
    return False


def hold_back_end(before: Tensor, after: Tensor, end: int, factor: Tensor | float = 1) -> Tensor:
    """Keep the end token at least `factor` times as far behind the best one as it was."""
    if 0 <= end < after.shape[1]:
        behind = (before.amax(1, True) - before.narrow(1, end, 1)) * factor
        given = (own := after.narrow(1, end, 1)).clone()
        own.fill_(-math.inf)
        own.copy_(given.fmin(after.amax(1, True) - behind).where(behind > 0, given))
    return after
