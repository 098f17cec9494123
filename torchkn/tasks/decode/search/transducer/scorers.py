"""What a language model and hotwords add to each label of a transducer's hypotheses.

A scorer has a row for each hypothesis, and those of one utterance lie together.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchkn.models.contract.core import Core
from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.scorer.reader import Language, new_texts, start_text
from torchkn.tasks.decode.search.transducer.steps import END, STAY, extend_texts

_TRIED = 16  # of the likeliest labels, for each hypothesis, on the host


class Scorer(Protocol):
    def added(self, logprob: Tensor) -> Tensor:
        """[N, V] what each label adds. Those whose `logprob` is -inf are not wanted."""

    def advance(self, parents: Tensor | None, labels: Tensor, written: Tensor) -> None:
        """Make each row that of its parent, with its label if that is `written`."""

    def ending(self) -> Tensor:
        """[N] what the end of the text adds."""


class TokenScorer:
    """A model over the labels' own tokens. Nothing leaves its device, and nothing waits for it."""

    def __init__(self, core: Core, language: Language, kinds: Array, rows: int) -> None:
        tokens, device = language.labels.tokens[: len(kinds)].astype(np.int64), core.device
        self._core, self._alpha, self._beta = core, *language.weights[:2]
        flags = tokens >= 0, kinds["writes"], kinds["opens"], kinds["closes"]
        self._tokens = torch.from_numpy(tokens.clip(0, None)).to(device)
        self._scored, self._writes, self._opens, self._closes = (
            torch.from_numpy(np.ascontiguousarray(each)).to(device) for each in flags
        )
        self._unscored = self._scored.logical_not()
        self._state = core.start(rows, True)
        self._spaced = torch.ones(rows, dtype=torch.bool, device=device)

    def added(self, logprob: Tensor) -> Tensor:
        added = self._core.next_logprobs(self._state).index_select(1, self._tokens)
        added = added.clamp_(min=-1e4).masked_fill_(self._unscored, 0).mul_(self._alpha)
        if self._beta:
            added.add_(self._writes & (self._opens | self._spaced.unsqueeze(1)), alpha=self._beta)
        return added.narrow(1, 0, logprob.shape[1])

    def advance(self, parents: Tensor | None, labels: Tensor, written: Tensor) -> None:
        state, spaced = self._state, self._spaced
        if parents is not None:
            state, spaced = state.index_select(0, parents), spaced.index_select(0, parents)
        moved = self._core.advance(state, self._tokens.index_select(0, labels))
        scored = written & self._scored.index_select(0, labels)
        self._state, self._spaced = torch.where(scored.unsqueeze(1), moved, state), spaced
        if self._beta:
            closes, writes = (each.index_select(0, labels) for each in (self._closes, self._writes))
            self._spaced = torch.where(written, closes | (spaced & writes.logical_not()), spaced)

    def ending(self) -> Tensor:
        ends = self._core.next_logprobs(self._state).select(1, self._core.vocab.eos_id)
        return ends.clamp(min=-1e4) * self._alpha


class TextScorer:
    """A model over words, or hotwords. It runs on the host, and tries only the likeliest labels.

    `languages` has one for each utterance, and `width` is the number of rows that each has.
    """

    def __init__(self, languages: Sequence[Language], kinds: Array, width: int) -> None:
        self._rows, self._splits = len(languages) * width, kinds["splits"].copy()
        self._texts = new_texts(languages[0], 2 * self._rows + 1)  # two turns, and a spare row
        start_text(languages[0], self._texts, 0)
        for each in self._texts:
            each[1:] = each[0]
        runs = [list(same) for _, same in groupby(languages, id)]
        self._languages = [run[0] for run in runs]
        self._edges = np.cumsum([0, *map(len, runs)]) * width
        self._first, self._own = 0, np.arange(self._rows)

    def _run(self, parents: Array, labels: Array | int, rows: Array | int) -> Array:
        steps, gains = np.empty((len(parents), 3), np.int64), np.empty(len(parents), np.float32)
        steps[:, 0], steps[:, 1], steps[:, 2] = parents + self._first, labels, rows
        one = len(self._languages) == 1
        cuts = [0, len(steps)] if one else np.searchsorted(parents, self._edges).tolist()
        for language, start, stop in zip(self._languages, cuts, cuts[1:], strict=False):
            extend_texts(language, self._texts, self._splits, steps[start:stop], gains[start:stop])
        return gains

    def added(self, logprob: Tensor) -> Tensor:
        best = logprob.topk(min(_TRIED, logprob.shape[1]), sorted=False)
        values, labels = (each.cpu().numpy() for each in best)
        parents, places = np.nonzero(values > -np.inf)
        added, tried = np.full(logprob.shape, -np.inf, np.float32), labels[parents, places]
        added[parents, tried] = self._run(parents, tried, 2 * self._rows)
        return torch.from_numpy(added).to(logprob.device)

    def advance(self, parents: Tensor | None, labels: Tensor, written: Tensor) -> None:
        own = self._own if parents is None else parents.cpu().numpy()
        given = np.where(written.cpu().numpy(), labels.cpu().numpy(), STAY)
        other = self._rows - self._first
        self._run(own, given, self._own + other)
        self._first = other

    def ending(self) -> Tensor:
        return torch.from_numpy(self._run(self._own, END, 2 * self._rows))
