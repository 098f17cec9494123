"""Shallow fusion inside `generate`."""

import math

import torch
from torch import Tensor

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.models.module.generate import context_size
from torchkn.models.module.language_model import LanguageModel, core_of, from_checkpoint
from torchkn.tasks.arguments import number
from torchkn.tasks.decode.labels.tokens import (
    OPENING,
    SKIPPED,
    TEXT,
    token_roles,
    tokenizer_of,
    tokens_of,
)
from torchkn.tasks.decode.scorer.word_model import checkpoint_of
from torchkn.tasks.decode.search.generate.processor import Processor, is_foreign_draft
from torchkn.tasks.decode.search.generate.words import WordFusion
from torchkn.tasks.neural.network import check_same_tokens
from torchkn.text.subwords import open_tokenizer


class ShallowFusion(Processor):
    """A logits processor that adds an n-gram model's opinion to each step of `generate`.

    With a model over the neural model's own tokens, each token gains `weight` times its
    log-probability. With a model over words, a word gains a little if its context makes it likely,
    and loses if it is unlikely or unknown; case, punctuation and digits are not judged. Both work
    with greedy search, sampling and beams, but a model over words helps only with beams.

    Padding and markers start a new sentence. Control tokens, such as Whisper's timestamps, are
    not context, and neither is Whisper's prompt.

    Args:
        lm: A model over words or over the tokenizer's tokens, or the path of one.
        tokenizer: The neural model's tokenizer or processor, or its name or folder.
        weight: How much the n-gram model counts.
        length_bonus: What is added for each token but the end, or for each word.

    Raises:
        TorchknError: The model is over another tokenizer's tokens, or the weight is negative.

    Example:
        ```python
        fusion = torchkn.ShallowFusion("words.arpa", processor)
        ids = model.generate(features, logits_processor=[fusion], num_beams=3)
        ```
    """

    _words: WordFusion | None = None

    def __init__(
        self,
        lm: hints.Model,
        tokenizer: hints.Tokenizer,
        weight: float = 0.3,
        length_bonus: float = 0.0,
    ) -> None:
        weight, length_bonus = number("weight", weight), number("length_bonus", length_bonus)
        if not (0 <= weight < math.inf and math.isfinite(length_bonus)):
            raise TorchknError("the weight must be 0 or more, and the length bonus a number")
        if not isinstance(lm, LanguageModel):
            lm = from_checkpoint(checkpoint_of(lm))
        tokenizer, encoder, vocab = tokenizer_of(tokenizer), core_of(lm).encoder, lm.vocab
        self.weight, self.length_bonus, self._lm = weight, length_bonus, lm
        if encoder.over_words:
            self._words = WordFusion(lm, tokens_of(tokenizer))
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
        """Add the n-gram model's part to the scores of the next token.

        Args:
            input_ids: [B, T] the tokens so far.
            scores: [B, V] logits or log-probabilities, which are not changed.

        Returns:
            The new scores, of the same type and on the same device.
        """
        tokens = self._lm.vocab if self._words is None else self._words.tokens
        if is_foreign_draft(tokens, width := scores.shape[1]):
            return scores
        if self.weight == 0 and self.length_bonus == 0:
            return scores
        if self._words is not None:
            return self._words(input_ids, scores, self.weight, self.length_bonus)
        if width < len(tokens):
            scores = torch.nn.functional.pad(scores, (0, len(tokens) - width), value=-torch.inf)
            return self._over_tokens(input_ids, scores)[:, :width].contiguous()
        return self._over_tokens(input_ids, scores)

    def _over_tokens(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        """Control tokens together keep the probability that the neural model gave them."""
        lm, size = core_of(self._lm), len(self._lm.vocab)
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
