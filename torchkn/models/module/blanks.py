"""Steps for a speech model's own loop, which has a blank among its labels."""

import math

import torch
from torch import Tensor

from torchkn.errors import TorchknError


def moving(ids: Tensor, mask: Tensor | None, blank: int | None) -> Tensor | None:
    """Which of [B] ids move their states on, or None if all do."""
    if mask is not None:
        mask = torch.as_tensor(mask).to(ids.device)
        if mask.dtype != torch.bool or mask.shape != ids.shape:
            raise TorchknError(f"the mask must be {len(ids)} booleans, one for each state")
    if blank is None:
        return mask
    return ids != blank if mask is None else (ids != blank) & mask


def column_of(blank: int, width: int) -> int:
    if not 0 <= blank < width:
        raise TorchknError(f"the blank, {blank}, is not among the {width:,} columns")
    return blank


def fused(logits: Tensor, logprobs: Tensor, weight: float, blank: int) -> Tensor:
    if logits.ndim != 2 or len(logits) != len(logprobs) or not 0 <= weight < math.inf:
        raise TorchknError(
            f"give logits of the shape [{len(logprobs)}, labels], and a weight of 0 or more"
        )
    width, known = logits.shape[1], logprobs.shape[1]
    if width > known + (column_of(blank, width) == known):
        raise TorchknError(f"the logits have {width:,} columns, but the model has {known:,} tokens")
    added = torch.nn.functional.pad(logprobs.to(logits.device), (0, width - known)).clamp(min=-1e4)
    labels = logits.to(torch.float32, copy=True)
    labels.select(1, blank).fill_(-math.inf)
    found = labels.add(added, alpha=weight)
    found = found.sub_(found.amax(1, True).nan_to_num(0, 0, 0)).add_(labels.amax(1, True))
    found.select(1, blank).zero_().add_(logits.select(1, blank))
    return found.to(logits.dtype)
