"""A model whose file numbers its tokens in its own way, seen through the tokenizer's ids."""

from typing import Any

import torch
from torch import Tensor

from torchkn.kernels.torch_kernel import readable
from torchkn.models.contract.core import Core
from torchkn.models.running.batch import positions_like, sentence_of
from torchkn.text.encoder import Encoder


class TokenCore(Core):
    """The tokens that the model lacks share the probability of `<unk>`, as they do in NeMo.

    Where the tokenizer has one marker for both ends, that marker starts a new sentence, just as in
    a model that was trained on its ids.
    """

    def __init__(self, inner: Core) -> None:
        super().__init__(inner.checkpoint, inner.device)
        own: Encoder = inner.encoder
        self._inner: Core = inner
        assert own.token_ids is not None and own.lacking is not None
        self.encoder = own.over_tokens()
        self.vocab, self.tensors = self.encoder.vocab, list(inner.tensors)
        self.order, self.window, self.state_width = inner.order, inner.window, inner.state_width
        self.lookback, self.parts = inner.lookback, inner.parts
        self._ids = self.hold(own.token_ids.astype("int64"))
        self._shares = self.hold((own.lacking * own.unknown_share).astype("float32"))
        self._restarts = self.vocab.bos_id == self.vocab.eos_id

    @property
    def for_text(self) -> Core:
        return self._inner

    def _take(self, table: Tensor, ids: Tensor) -> Tensor:
        return table.index_select(0, ids.clamp(0, table.shape[0] - 1))

    def lacks(self, ids: Tensor) -> Tensor:
        return self._inner.lacks(self._take(self._ids, ids))

    def _score(self, run: Any, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        own, shares = self._take(self._ids, ids), self._take(self._shares, ids)
        if not self._restarts:
            logprob, order = run(own, offsets, bos)
            return logprob + shares, order
        at, ends = positions_like(ids), ids == self.vocab.eos_id
        cuts = at[ends] + 1 if readable(ids) else torch.where(ends, at + 1, ids.shape[0])
        logprob, order = run(own, torch.cat([offsets, cuts]).sort().values, True)
        if not bos:  # until its first marker, a sentence has no context
            before = ends.cumsum(0) - ends.long()
            first = before == self._take(before, offsets.index_select(0, sentence_of(offsets, at)))
            bare, matched = run(own, offsets, False)
            logprob, order = torch.where(first, bare, logprob), torch.where(first, matched, order)
        return logprob + shares, order

    def score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        return self._score(self._inner.score, ids, offsets, bos)

    def score_running(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        return self._score(self._inner.score_running, ids, offsets, bos)

    def start(self, batch_size: int, bos: bool) -> Tensor:
        return self._inner.start(batch_size, bos)

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        moved = self._inner.advance(state, self._take(self._ids, ids))
        if not self._restarts:
            return moved
        return torch.where((ids == self.vocab.eos_id).unsqueeze(1), self.start(1, True), moved)

    def next_logprobs(self, state: Tensor) -> Tensor:
        return self._inner.next_logprobs(state).index_select(1, self._ids).add_(self._shares)

    def build_index(self) -> None:
        self._inner.build_index()


def with_token_ids(core: Core) -> Core:
    """The core that the public calls use: its ids are the tokenizer's, if the model has one."""
    return core if core.encoder.lacking is None else TokenCore(core)
