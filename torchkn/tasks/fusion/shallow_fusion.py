"""Shallow fusion inside `generate`."""

import math
from typing import Any

import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.models.generate import context_size
from torchkn.models.language_model import LanguageModel, core_of
from torchkn.tasks.fusion.guide import OPENING, SKIPPED, TEXT, token_roles, tokenizer_of
from torchkn.tasks.fusion.neural import check_same_tokens, check_width
from torchkn.tasks.fusion.processor import Processor
from torchkn.tasks.fusion.words import WordFusion
from torchkn.text.subwords import open_tokenizer


class ShallowFusion(Processor):
    """A `LogitsProcessor` that adds weight * log p_ngram to each token, and `length_bonus` to
    each but the end. It keeps no state, so beams may be reordered freely.

    Padding and markers start a new sentence. Control tokens, such as Whisper's prompt and
    timestamps, are not context, and together keep the probability that the neural model gave them.
    """

    _words: WordFusion | None = None

    def __init__(
        self, lm: LanguageModel, tokenizer: Any, weight: float = 0.3, length_bonus: float = 0.0
    ) -> None:
        if not (0 <= weight < math.inf and math.isfinite(length_bonus)):
            raise TorchknError("the weight must be 0 or more, and the length bonus a number")
        tokenizer, encoder, vocab = tokenizer_of(tokenizer), core_of(lm).encoder, lm.vocab
        self.weight, self.length_bonus, self._lm = weight, length_bonus, lm
        if encoder.over_words or encoder.token_ids is not None:
            self._words = WordFusion(lm, tokenizer)
            return
        check_same_tokens(vocab, open_tokenizer(tokenizer)[1])
        markers = [vocab.bos_id, vocab.eos_id]
        roles = torch.from_numpy(token_roles(tokenizer, len(vocab), markers, vocab.unk_id))
        self._roles = roles.to(lm.device, copy=True)
        roles[lm.vocab.eos_id] = TEXT
        self._controls = (roles[:-1] != TEXT).nonzero().squeeze(1).to(lm.device)

    def _states(self, ids: Tensor) -> Tensor:
        lm, size = core_of(self._lm), len(self._lm.vocab)
        ids = torch.nn.functional.pad(ids.long().clamp(0, size), (1, 0), value=lm.vocab.bos_id)
        read = (self._roles.take(ids) != SKIPPED).cumsum(1)
        back = torch.arange(int(min(context_size(lm), ids.shape[1])) - 1, -1, -1, device=ids.device)
        last = ids.gather(1, torch.searchsorted(read, read.narrow(1, -1, 1) - back))
        state = start = lm.start(len(ids), True)
        opens = (self._roles.take(last) == OPENING).t().unsqueeze(2)
        for word, opening in zip(last.t().contiguous(), opens, strict=True):
            state = torch.where(opening, start, lm.advance(state, word))
        return state

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if self._words is not None:
            check_width(self._words.roles[:-1], scores.shape[1])
            return self._words(input_ids, scores, self.weight, self.length_bonus)
        lm, size = core_of(self._lm), len(self._lm.vocab)
        check_width(lm.vocab, scores.shape[1])
        if self.weight == 0 and self.length_bonus == 0:
            return scores
        if self._roles.device != lm.device:
            self._roles, self._controls = self._roles.to(lm.device), self._controls.to(lm.device)
        added = lm.next_logprobs(self._states(input_ids.to(lm.device))).to(scores.device)
        added = added.mul_(self.weight) if self.weight else added.zero_()
        if self.length_bonus:
            added.add_(self.length_bonus).select(1, lm.vocab.eos_id).sub_(self.length_bonus)
        if scores.shape[1] == size and len(self._controls) == 0:
            return added.add_(scores).to(scores.dtype)
        controls, extra = self._controls.to(scores.device), scores.shape[1] - size
        text = scores.narrow(1, 0, size).float().index_fill(1, controls, -torch.inf)
        fused = text + added
        shift = (fused.logsumexp(1, True) - text.logsumexp(1, True)).nan_to_num(0, 0, 0)
        fused.index_copy_(1, controls, scores.index_select(1, controls) + shift)
        return torch.cat([fused, scores.narrow(1, size, extra) + shift], 1).to(scores.dtype)
