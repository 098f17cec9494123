"""The exact linear interpolation of several models, and of a cache of the running text.

The vocabulary is the union. A word that a model does not know gets nothing from it, so that the
mixture sums to one; as context, that model reads it as `<unk>`.
"""

import numpy as np
import torch
from torch import Tensor

from torchkn.formats.checkpoint import Checkpoint, damaged, setting
from torchkn.kernels.torch_kernel import dense
from torchkn.models.contract.core import Core
from torchkn.models.contract.kinds import kind_named
from torchkn.models.mixture import CACHE_LIMIT
from torchkn.models.running.batch import positions_like, sentence_of
from torchkn.runtime.arrays import sentence_starts
from torchkn.text.vocabulary import match_words


class MixtureCore(Core):
    """A state is the previous word, the cache's window, then each model's state."""

    def __init__(
        self, checkpoint: Checkpoint, device: torch.device, parts: list[Checkpoint]
    ) -> None:
        super().__init__(checkpoint, device)
        size = len(self.vocab)
        self.parts = [kind_named(each.kind).core(each, device) for each in parts]
        self.tensors += [tensor for part in self.parts for tensor in part.tensors]
        self.lookback = setting(checkpoint.body, "cache", int, range(CACHE_LIMIT + 1))
        # A row for each previous word and one for none; or a single row.
        columns = len(self.parts) + (self.lookback > 0)
        self._weights = self.hold(checkpoint.tensor("weights", np.float32, None, columns))
        if len(self._weights) not in (1, size + 1) or any(part.lookback for part in self.parts):
            raise damaged("the mixture's weights or cache")
        self._ids = [self.hold(match_words(self.vocab, part.vocab)) for part in self.parts]
        self.order = max(2 if len(self._weights) > 1 else 1, *(part.order for part in self.parts))
        self._widths = [1, self.lookback, *(part.state_width for part in self.parts)]
        self.state_width = sum(self._widths)

    def _translate(self, k: int, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Model k's ids, and a mask of the words it does not know."""
        own = self._ids[k].index_select(0, ids)
        return own.masked_fill(own < 0, self.parts[k].vocab.unk_id or 0), own < 0

    def _cacheable(self, ids: Tensor) -> Tensor:
        """Ids, with -1 for the markers, which the cache does not predict."""
        vocab = self.vocab
        marker = (ids == vocab.eos_id) | (ids == vocab.bos_id)
        return ids.masked_fill(marker | self.lacks(ids), -1)

    def _log_weights(self, previous: Tensor, empty: Tensor | None) -> Tensor:
        """[T, K]. While the cache is `empty`, the models share its weight."""
        table = self._weights
        weights = table.index_select(0, previous.clamp(-1, len(self.vocab) - 1) % len(table))
        if empty is not None:
            weights.select(1, -1).masked_fill_(empty, 0)
        return (weights / weights.sum(1, True)).log()

    def _cache_scores(self, ids: Tensor, offsets: Tensor, running: bool) -> tuple[Tensor, Tensor]:
        """[T] each token's log-share of the words in its window, and a mask of empty windows."""
        at, words = positions_like(ids), self._cacheable(ids)
        low = (at - self.lookback).clamp_(min=0)
        if not running:
            low = low.maximum(offsets.index_select(0, sentence_of(offsets, at))).minimum(at)
        before = torch.nn.functional.pad((words >= 0).cumsum(0), (1, 0))
        total = before.index_select(0, at) - before.index_select(0, low)
        base = words * ids.shape[0]
        ordered = (base + at).sort().values
        count = torch.searchsorted(ordered, base + at) - torch.searchsorted(ordered, base + low)
        return (count * (words >= 0) / total.clamp(min=1)).log(), total == 0

    def components(
        self, ids: Tensor, offsets: Tensor, bos: bool, running: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """For each token: [T, K] log-probabilities, matched length, previous word, empty cache."""
        ids = ids.long().clamp(0, len(self.vocab) - 1)
        scores, order, empty = [], torch.ones_like(ids, dtype=torch.int32), None
        for k, part in enumerate(self.parts):
            own, unknown = self._translate(k, ids)
            logprob, matched = part.score(own, offsets, bos)
            scores.append(logprob.masked_fill(unknown, -torch.inf))
            order = order.maximum(matched.masked_fill(unknown, 1))
        if self.lookback:
            cached, empty = self._cache_scores(ids, offsets, running)
            scores.append(cached)
        opening = self.vocab.bos_id if bos else -1
        previous = ids.roll(1).masked_fill(sentence_starts(ids, offsets), opening)
        return torch.stack(scores, 1), order, previous, empty

    def score(
        self, ids: Tensor, offsets: Tensor, bos: bool, running: bool = False
    ) -> tuple[Tensor, Tensor]:
        scores, order, previous, empty = self.components(ids, offsets, bos, running)
        return (scores + self._log_weights(previous, empty)).logsumexp(1), order

    def score_running(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        return self.score(ids, offsets, bos, running=True)

    def _previous(self, ids: Tensor) -> Tensor:
        """Constant weights need no previous word, and states then merge more often."""
        return (ids if len(self._weights) > 1 else torch.full_like(ids, -1)).unsqueeze(1)

    def start(self, batch_size: int, bos: bool) -> Tensor:
        opening = self.full((batch_size,), self.vocab.bos_id if bos else -1)
        window = opening.new_full((batch_size, self.lookback), -1)
        states = [part.start(batch_size, bos) for part in self.parts]
        return torch.cat([self._previous(opening), window, *states], 1)

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        _, window, *states = state.split(self._widths, 1)
        ids = ids.clamp(0, len(self.vocab) - 1)
        window = torch.cat([window, self._cacheable(ids).unsqueeze(1)], 1)
        window = window.narrow(1, 1, self.lookback)
        states = [
            part.advance(dense(own), self._translate(k, ids)[0].long())
            for k, (part, own) in enumerate(zip(self.parts, states, strict=True))
        ]
        return torch.cat([self._previous(ids), window, *states], 1)

    def build_index(self) -> None:
        for part in self.parts:
            part.build_index()

    def next_logprobs(self, state: Tensor) -> Tensor:
        previous, window, *states = state.split(self._widths, 1)
        filled, size = window >= 0, len(self.vocab)
        empty = filled.sum(1) == 0 if self.lookback else None
        weights = self._log_weights(previous.squeeze(1), empty).split(1, 1)
        rows = state.new_full((state.shape[0], size), -torch.inf, dtype=torch.float32)
        if self.lookback:
            shares = filled / filled.sum(1, True).clamp(min=1)
            cached = torch.zeros_like(rows).scatter_add_(1, window.clamp(0, size - 1), shares)
            rows = cached.log() + weights[-1]
        for k, (part, ids) in enumerate(zip(self.parts, self._ids, strict=True)):
            found = part.next_logprobs(dense(states[k])).index_select(1, ids.clamp(min=0))
            rows = rows.logaddexp(found.masked_fill_(ids < 0, -torch.inf) + weights[k])
        return rows
