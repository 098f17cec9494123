"""Sentences and their scores as flat tensors, with no padding."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchkn.runtime.arrays import segment_sums


@dataclass(frozen=True, eq=False)
class Batch:
    """Sentence i is `ids[offsets[i]:offsets[i + 1]]`, its closing `</s>` included."""

    ids: Tensor  # int32 [T]
    offsets: Tensor  # int64 [S + 1]
    bos: bool = True  # each sentence is scored after <s>
    eos: bool = True  # each sentence ends in </s>

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def to(self, device: Any, non_blocking: bool = False) -> "Batch":
        ids, offsets = (
            x.to(device=device, non_blocking=non_blocking) for x in (self.ids, self.offsets)
        )
        return replace(self, ids=ids, offsets=offsets)

    def pin_memory(self) -> "Batch":
        return replace(self, ids=self.ids.pin_memory(), offsets=self.offsets.pin_memory())


@dataclass(frozen=True, eq=False)
class TokenScores:
    """One value for each word and `</s>`."""

    logprob: Tensor  # float32 [T], natural log
    order: Tensor  # int32 [T]: the length of the longest n-gram that matched
    oov: Tensor  # bool [T]
    offsets: Tensor  # int64 [S + 1]


def positions_like(ids: Tensor) -> Tensor:
    return torch.arange(len(ids), device=ids.device)


def sentence_of(offsets: Tensor, positions: Tensor) -> Tensor:
    """The sentence that holds each position."""
    return (torch.searchsorted(offsets, positions, right=True) - 1).clamp_(
        0, max(len(offsets) - 2, 0)
    )


def without_eos(batch: Batch) -> Batch:
    offsets = batch.offsets - positions_like(batch.offsets)
    kept = torch.arange(max(len(batch.ids) - len(batch), 0), device=offsets.device)
    return Batch(
        batch.ids.index_select(0, kept + sentence_of(offsets, kept)), offsets, batch.bos, False
    )


def sentence_sums(values: Any, offsets: Any) -> Tensor:
    """A float32 array or tensor [T] -> [S], added up in float64."""
    if not isinstance(values, Tensor):
        return torch.from_numpy(segment_sums(values, offsets).astype("float32"))
    sums = values.new_zeros(len(offsets) - 1, dtype=torch.float64)
    return sums.index_add_(0, sentence_of(offsets, positions_like(values)), values.double()).float()
