"""The ordinary model: a table of log-probabilities and backoffs for each order."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, backoff_tables
from torchkn.kernels import numba_kernel
from torchkn.kernels.dispatch import Kernels, uses_numba
from torchkn.models.batch import Batch
from torchkn.models.language_model import LanguageModel, Sentences
from torchkn.runtime.arrays import segment_sums
from torchkn.tables.entries import scan, words_of


class BackoffModel(LanguageModel):
    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self._tables = backoff_tables(checkpoint).map(self._hold)
        self.order, self._state_width = self._tables.order, self._tables.order - 1
        opening = self._tables.unigrams.view(np.int32)[2 * self.vocab.bos_id + 1]
        self._opening = self.vocab.bos_id if opening else -1
        self._moved()

    def _moved(self) -> None:
        never = -1 if self.vocab.bos_id == self.vocab.eos_id else self.vocab.bos_id
        self._kernels = Kernels(self._tables, self._tables.map(self._held), never)

    def _score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        return self._kernels.score(ids, offsets, self._opening if bos else -1)

    def score(self, sentences: Sentences, bos: bool = True, eos: bool = True) -> Tensor:
        if isinstance(sentences, Batch) or not bos or not uses_numba(self._kernels.device):
            return super().score(sentences, bos, eos)
        # Strings on the CPU make no tensor until the end, which halves the cost of a small call.
        single = isinstance(sentences, str)
        ids, offsets, _ = self._encoder.encode_sentences(sentences, bos, eos)
        logprob = numba_kernel.score(self._tables, ids, offsets, self._opening)[0]
        sums = segment_sums(logprob, offsets).astype(np.float32)
        return torch.from_numpy(sums.reshape(()) if single else sums)

    def _start(self, batch_size: int, bos: bool) -> Tensor:
        state = self._anchor.new_full((batch_size, self._state_width), -1, dtype=torch.int64)
        state.narrow(1, 0, min(self._state_width, int(bos))).fill_(self._opening)
        return state

    def _advance(self, state: Tensor, ids: Tensor) -> Tensor:
        return self._kernels.advance(state, ids)

    def _next_logprobs(self, state: Tensor) -> Tensor:
        return self._kernels.next_logprobs(state)

    @cached_property
    def _sampler(self) -> Any:
        from torchkn.kernels.sampler import Sampler

        return Sampler(self._tables, self._kernels.host_successors)

    def _sample(
        self, state: Tensor, length: int, seed: int, temperature: float, top_k: int | None
    ) -> Tensor:
        exact = self._checkpoint.about.get("normalised") and not self._checkpoint.about.get(
            "quantised"
        )
        if temperature != 1 or top_k is not None or self.device.type != "cpu" or not exact:
            return super()._sample(state, length, seed, temperature, top_k)
        seeds = np.random.default_rng(seed).integers(2**64, size=len(state), dtype=np.uint64)
        return torch.from_numpy(self._sampler(state.numpy(), self.vocab.eos_id, seeds, length))

    def ngrams(self, n: int) -> Iterator[tuple[tuple[str, ...], float, float]]:
        if not 1 <= n <= self.order:
            raise TorchknError(f"the model has orders 1 to {self.order}, not {n}")
        return self._listed(n)

    def _listed(self, n: int) -> Iterator[tuple[tuple[str, ...], float, float]]:
        words = np.array(list(self.vocab), object)
        for block in scan(self._tables, n):
            own = ~np.isin(block.slot, self._tables.higher[n - 2].fillers if n > 1 else [])
            spelled = map(tuple, words[words_of(self._tables, n, block)[own]].tolist())
            yield from zip(
                spelled, block.logprob[own].tolist(), (block.backoff[own] + 0).tolist(), strict=True
            )
