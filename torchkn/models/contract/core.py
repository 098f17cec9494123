"""What each kind of model computes, on the tensors of one device."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchkn.formats.checkpoint import Checkpoint
from torchkn.kernels.dispatch import untraced
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import table_on_device

CELLS = 1 << 22  # rows times words, or times tokens, at once


class Core:
    """A kind of model gives `score`, `start`, `advance` and `next_logprobs`.

    Their tensors are contiguous and on the device, and may hold anything. A core never moves:
    another device gets another core, made from the same checkpoint.
    """

    order: int | float  # math.inf if there is no limit
    state_width: int
    window: int | float = math.inf  # the most words, its own included, that decide a word's score
    lookback = 0  # tokens of earlier sentences that a score of running text depends on
    parts: Sequence["Core"] = ()  # the models that it is made of

    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        self.checkpoint, self.device = checkpoint, device
        self.encoder, self.vocab = checkpoint.encoder, checkpoint.encoder.vocab
        self.tensors: list[Tensor] = []

    @property
    def for_text(self) -> "Core":
        """The core whose ids are those that the checkpoint's own encoder gives."""
        return self

    def lacks(self, ids: Tensor) -> Tensor:
        """A mask of the ids that are scored as the unknown word."""
        return ids == (-1 if self.vocab.unk_id is None else self.vocab.unk_id)

    def hold(self, array: Array) -> Tensor:
        """One of the model's arrays, as a tensor on the device."""
        self.tensors.append(table_on_device(array, self.device))
        return self.tensors[-1]

    def full(self, shape: tuple[int, ...], value: int) -> Tensor:
        return torch.full(shape, value, dtype=torch.int64, device=self.device)

    def score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        """(log-probability, matched length) of each token, with every sentence on its own."""
        raise NotImplementedError

    def start(self, batch_size: int, bos: bool) -> Tensor:
        raise NotImplementedError

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        raise NotImplementedError

    def next_logprobs(self, state: Tensor) -> Tensor:
        raise NotImplementedError

    def next_top(self, state: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """[B, k] the best log-probabilities and their ids. Only a few rows are held at once."""
        if torch.compiler.is_compiling():  # a graph has no loop over a batch of any size
            self.while_tracing()
            return self.next_logprobs(state).topk(k)
        blocks = state.split(CELLS // len(self.vocab) + 1)
        logprobs, ids = zip(*(self.next_logprobs(some).topk(k) for some in blocks), strict=True)
        return torch.cat(logprobs), torch.cat(ids)

    def owns(self, state: Tensor) -> bool:
        """False if some states on the CPU are plainly another model's."""
        return True

    def build_index(self) -> None:
        """Build now whatever `next_logprobs` on tensors builds on its first call."""
        self.next_logprobs(self.start(1, True))

    @untraced
    def while_tracing(self) -> None:
        self.build_index()

    def score_running(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        """`score`, with the sentences as one running text."""
        return self.score(ids, offsets, bos)

    def score_rows(self, ids: Tensor, bos: bool) -> Tensor:
        """[B, T] ids -> [B, T] log-probabilities, with each row as a sentence."""
        offsets = torch.arange(ids.shape[0] + 1, device=ids.device) * ids.shape[1]
        return self.score(ids.reshape(-1), offsets, bos)[0].view(ids.shape)

    def score_ngrams(self, ids: Tensor, offsets: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """`score` of one token in each sentence, at the positions `last`, with no `<s>`."""
        logprob, order = self.score(ids, offsets, False)
        return logprob.index_select(0, last), order.index_select(0, last)

    def draw(self, state: Tensor, length: int, seed: int) -> Tensor | None:
        """[B, length] sampled ids, if the kind can draw them without `next_logprobs`."""
        return None
