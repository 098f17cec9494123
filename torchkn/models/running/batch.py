"""Sentences and their scores as flat tensors, with no padding."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchkn import _hints as hints
from torchkn.runtime.arrays import segment_sums


@dataclass(frozen=True, eq=False)
class Batch:
    """Sentences as word ids, laid end to end without padding.

    `LanguageModel.encode` makes a batch, and `score` and `score_tokens` take it in place of text.
    Sentence `i` is `ids[offsets[i]:offsets[i + 1]]`, and `len(batch)` is the number of sentences.
    The ids belong to the vocabulary of the model that encoded them.

    Attributes:
        ids: An int32 tensor with the id of every token. It includes each closing `</s>` if `eos`
            is true. The `<s>` that opens a sentence is implied, and is not stored.
        offsets: An int64 tensor with the position at which each sentence starts, followed by
            `len(ids)`.
        bos: Whether each sentence is scored after `<s>`.
        eos: Whether each sentence ends with `</s>`.

    Example:
        ```python
        lm = torchkn.train("examples/corpus.txt", order=3)
        batch = lm.encode(["set a timer", "call mum"])
        batch.offsets  # tensor([0, 4, 7])
        lm.score(batch)
        ```
    """

    ids: Tensor
    offsets: Tensor
    bos: bool = True
    eos: bool = True

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def to(self, device: hints.Device, non_blocking: bool = False) -> "Batch":
        """Move the ids and offsets to a device.

        Args:
            device: A `torch.device`, or a name such as `"cuda:0"`.
            non_blocking: Whether to return before the copy is complete, as in `Tensor.to`.

        Returns:
            A batch on that device. This batch is left as it was.
        """
        ids = self.ids.to(device=device, non_blocking=non_blocking)
        offsets = self.offsets.to(device=device, non_blocking=non_blocking)
        return replace(self, ids=ids, offsets=offsets)

    def pin_memory(self) -> "Batch":
        """Copy the batch to pinned memory, from which a GPU can read while the CPU works on.

        A `DataLoader` with `pin_memory=True` calls this.

        Returns:
            A batch whose tensors are pinned.

        Raises:
            RuntimeError: If PyTorch finds no accelerator to pin the memory for.
        """
        return replace(self, ids=self.ids.pin_memory(), offsets=self.offsets.pin_memory())


@dataclass(frozen=True, eq=False)
class TokenScores:
    """What `LanguageModel.score_tokens` finds for each token of some sentences.

    A token is a word or a closing `</s>`. The tokens of all the sentences are laid end to end, so
    the scores of sentence `i` are `logprob[offsets[i]:offsets[i + 1]]`. Every tensor is on the
    model's device.

    Attributes:
        logprob: A float32 tensor with the natural log of each token's probability.
        order: An int32 tensor with the length of the longest n-gram that matched at each token.
        oov: A bool tensor that is true where the word is not in the model's vocabulary.
        offsets: An int64 tensor with the position at which each sentence starts, followed by the
            number of tokens.
        text: With `spans=True`, each token as its sentence has it. That of `</s>` is empty.
        spans: With `spans=True`, an int64 `[tokens, 2]` tensor with the characters of its sentence
            at which each token starts and ends.

    Example:
        ```python
        lm = torchkn.train("examples/corpus.txt", order=3)
        tokens = lm.score_tokens(["set a timer", "call mum"])
        first, second = tokens.logprob.split(tokens.offsets.diff().tolist())
        ```
    """

    logprob: Tensor
    order: Tensor
    oov: Tensor
    offsets: Tensor
    text: list[str] | None = None
    spans: Tensor | None = None


def positions_like(ids: Tensor) -> Tensor:
    return torch.arange(ids.shape[0], device=ids.device)


def sentence_of(offsets: Tensor, positions: Tensor) -> Tensor:
    """The sentence that holds each position."""
    last = torch.sym_max(offsets.shape[0] - 2, 0)
    return (torch.searchsorted(offsets, positions, right=True) - 1).clamp_(0, last)


def without_eos(batch: Batch) -> Batch:
    offsets = batch.offsets - positions_like(batch.offsets)
    kept = torch.arange(max(len(batch.ids) - len(batch), 0), device=offsets.device)
    ids = batch.ids.index_select(0, kept + sentence_of(offsets, kept))
    return Batch(ids, offsets, batch.bos, False)


def sentence_sums(values: Any, offsets: Any) -> Tensor:
    """A float32 array or tensor [T] -> [S], added up in float64."""
    if not isinstance(values, Tensor):
        return torch.from_numpy(segment_sums(values, offsets).astype("float32"))
    sums = values.new_zeros(len(offsets) - 1, dtype=torch.float64)
    return sums.index_add_(0, sentence_of(offsets, positions_like(values)), values.double()).float()
