"""The exact linear interpolation of several models, and of a cache of the running text.

The vocabulary is the union. A word that a model does not know gets nothing from it, so that the
mixture sums to one; as context, that model reads it as `<unk>`.
"""

import numpy as np
import torch
from torch import Tensor

from torchkn.formats.checkpoint import Checkpoint, damaged, setting
from torchkn.kernels.torch_kernel import dense, sentence_starts
from torchkn.models.batch import positions_like, sentence_of
from torchkn.models.core import from_checkpoint
from torchkn.models.kinds import components
from torchkn.models.language_model import LanguageModel
from torchkn.runtime.arrays import Array
from torchkn.text.vocabulary import Vocabulary, translate

CACHE_LIMIT = 100_000


def _own_ids(union: Vocabulary, own: Vocabulary) -> Array:
    return np.arange(len(own), dtype=np.int32) if union == own else translate(union, own)


class Mixture(LanguageModel):
    """A state is the previous word, the cache's window, then each model's state."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        size = len(self.vocab)
        self._parts: list[LanguageModel] = [
            from_checkpoint(each) for each in components(checkpoint)
        ]
        self.models = torch.nn.ModuleList(self._parts)
        self._lookback = setting(checkpoint.body, "cache", int, range(CACHE_LIMIT + 1))
        # A row for each previous word and one for none; or a single row.
        self._weights = self._hold(
            checkpoint.tensor("weights", np.float32, None, len(self._parts) + (self._lookback > 0))
        )
        if len(self._weights) not in (1, size + 1) or any(part._lookback for part in self._parts):
            raise damaged("the mixture's weights or cache")
        self._ids = [self._hold(_own_ids(self.vocab, part.vocab)) for part in self._parts]
        self.order = max(2 if len(self._weights) > 1 else 1, *(part.order for part in self._parts))
        self._widths = [1, self._lookback, *(part._state_width for part in self._parts)]
        self._state_width = sum(self._widths)

    def _translate(self, k: int, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Model k's ids, and a mask of the words it does not know."""
        own = self._held(self._ids[k]).index_select(0, ids)
        return own.masked_fill(own < 0, self._parts[k].vocab.unk_id or 0), own < 0

    def _cacheable(self, ids: Tensor) -> Tensor:
        """Ids, with -1 for the markers, which the cache does not predict."""
        vocab = self.vocab
        marker = (ids == vocab.eos_id) | (ids == vocab.bos_id)
        return ids.masked_fill(
            marker if vocab.unk_id is None else marker | (ids == vocab.unk_id), -1
        )

    def _log_weights(self, previous: Tensor, empty: Tensor | None) -> Tensor:
        """[T, K]. While the cache is `empty`, the models share its weight."""
        table = self._held(self._weights)
        weights = table.index_select(0, previous.clamp(-1, len(self.vocab) - 1) % len(table))
        if empty is not None:
            weights.select(1, -1).masked_fill_(empty, 0)
        return (weights / weights.sum(1, True)).log()

    def _cache_scores(self, ids: Tensor, offsets: Tensor, running: bool) -> tuple[Tensor, Tensor]:
        """[T] each token's log-share of the words in its window, and a mask of empty windows."""
        at, words = positions_like(ids), self._cacheable(ids)
        low = (at - self._lookback).clamp_(min=0)
        if not running:
            low = low.maximum(offsets.index_select(0, sentence_of(offsets, at))).minimum(at)
        before = torch.nn.functional.pad((words >= 0).cumsum(0), (1, 0))
        total = before.index_select(0, at) - before.index_select(0, low)
        base = words * len(ids)
        ordered = (base + at).sort().values
        count = torch.searchsorted(ordered, base + at) - torch.searchsorted(ordered, base + low)
        return (count * (words >= 0) / total.clamp(min=1)).log(), total == 0

    def _components(
        self, ids: Tensor, offsets: Tensor, bos: bool, running: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """For each token: [T, K] log-probabilities, matched length, previous word, empty cache."""
        ids = ids.long().clamp(0, len(self.vocab) - 1)
        scores, order, empty = [], torch.ones_like(ids, dtype=torch.int32), None
        for k, part in enumerate(self._parts):
            own, unknown = self._translate(k, ids)
            logprob, matched = part._score(own, offsets, bos)
            scores.append(logprob.masked_fill(unknown, -torch.inf))
            order = order.maximum(matched.masked_fill(unknown, 1))
        if self._lookback:
            cached, empty = self._cache_scores(ids, offsets, running)
            scores.append(cached)
        previous = ids.roll(1).masked_fill(
            sentence_starts(ids, offsets), self.vocab.bos_id if bos else -1
        )
        return torch.stack(scores, 1), order, previous, empty

    def _score(
        self, ids: Tensor, offsets: Tensor, bos: bool, running: bool = False
    ) -> tuple[Tensor, Tensor]:
        scores, order, previous, empty = self._components(ids, offsets, bos, running)
        return (scores + self._log_weights(previous, empty)).logsumexp(1), order

    def _score_running(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        return self._score(ids, offsets, bos, running=True)

    def _previous(self, ids: Tensor) -> Tensor:
        """Constant weights need no previous word, and states then merge more often."""
        return (ids if len(self._weights) > 1 else torch.full_like(ids, -1)).unsqueeze(1)

    def _start(self, batch_size: int, bos: bool) -> Tensor:
        opening = self._anchor.new_full(
            (batch_size,), self.vocab.bos_id if bos else -1, dtype=torch.int64
        )
        window = opening.new_full((batch_size, self._lookback), -1)
        states = [part._start(batch_size, bos) for part in self._parts]
        return torch.cat([self._previous(opening), window, *states], 1)

    def _advance(self, state: Tensor, ids: Tensor) -> Tensor:
        _, window, *states = state.split(self._widths, 1)
        ids = ids.clamp(0, len(self.vocab) - 1)
        window = torch.cat([window, self._cacheable(ids).unsqueeze(1)], 1).narrow(
            1, 1, self._lookback
        )
        states = [
            part._advance(dense(own), self._translate(k, ids)[0].long())
            for k, (part, own) in enumerate(zip(self._parts, states, strict=True))
        ]
        return torch.cat([self._previous(ids), window, *states], 1)

    def _next_logprobs(self, state: Tensor) -> Tensor:
        previous, window, *states = state.split(self._widths, 1)
        filled, size = window >= 0, len(self.vocab)
        empty = filled.sum(1) == 0 if self._lookback else None
        weights = self._log_weights(previous.squeeze(1), empty).split(1, 1)
        rows = state.new_full((len(state), size), -torch.inf, dtype=torch.float32)
        if self._lookback:
            shares = filled / filled.sum(1, True).clamp(min=1)
            rows = (
                torch.zeros_like(rows).scatter_add_(1, window.clamp(0, size - 1), shares).log()
                + weights[-1]
            )
        for part, own, held, weight in zip(self._parts, states, self._ids, weights, strict=False):
            ids = self._held(held)
            found = part._next_logprobs(dense(own)).index_select(1, ids.clamp(min=0))
            rows = rows.logaddexp(found.masked_fill_(ids < 0, -torch.inf) + weight)
        return rows
