"""Shallow fusion inside `generate`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.kernels.torch_kernel import dense
from torchkn.models.backoff.core import BackoffCore
from torchkn.models.module.generate import context_size
from torchkn.models.module.language_model import LanguageModel, core_of, from_checkpoint
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import (
    Automatic,
    device_for_tables,
    forced_kernel,
    table_on_device,
    with_fallback,
)
from torchkn.tasks.arguments import number
from torchkn.tasks.decode.labels.tokens import OPENING, SKIPPED, TEXT, token_roles, tokens_of
from torchkn.tasks.decode.scorer.word_model import checkpoint_of
from torchkn.tasks.decode.search.generate.processor import Processor, is_foreign_draft
from torchkn.tasks.decode.search.generate.words import WordFusion
from torchkn.tasks.neural.network import check_same_tokens
from torchkn.text.subwords import open_tokenizer, tokenizer_of


class TokenStep:
    """A model over tokens, on the device of the logits if it can compute there."""

    def __init__(self, lm: LanguageModel, roles: Array, device: torch.device) -> None:
        stays = lm.order == math.inf or forced_kernel() == "numba"
        where = Automatic("cpu" if stays else device_for_tables(device))
        model = with_fallback(where, lambda name: core_of(lm, torch.device(name)))
        own: Any = model.for_text
        ids = np.arange(len(lm.vocab)) if own is model else own.encoder.token_ids
        words = np.where(roles == TEXT, np.append(ids, 0), -roles)
        controls = np.setdiff1d(np.flatnonzero(words[:-1] < 0), lm.vocab.eos_id)
        self.model, self.words = model, table_on_device(words, model.device)
        self.device, self._controls = device, table_on_device(controls, device)
        self._kernels = own.kernels if isinstance(own, BackoffCore) else None

    def __call__(self, ids: Tensor, scores: Tensor, *settings: Any) -> Tensor:
        fuse = TokenStep.fuse
        if self._kernels and self.model.device == self.device and not scores.requires_grad:
            fuse = self._kernels.choose(fuse)
        return fuse(self, ids.to(self.model.device), scores, *settings)

    def _states(self, ids: Tensor) -> Tensor:
        lm, size = self.model, len(self.model.vocab)
        ids = pad(ids.long().clamp(0, size), (1, 0), value=lm.vocab.bos_id)
        read = (self.words.take(ids) != -SKIPPED).cumsum(1)
        back = torch.arange(int(min(context_size(lm), ids.shape[1])) - 1, -1, -1, device=ids.device)
        last = ids.gather(1, torch.searchsorted(read, read.narrow(1, -1, 1) - back))
        state = start = lm.start(len(ids), True)
        opens = (self.words.take(last) == -OPENING).t().unsqueeze(2)
        for word, opening in zip(dense(last.t()), opens, strict=True):
            state = torch.where(opening, start, lm.advance(state, word))
        return state

    def fuse(
        self, ids: Tensor, scores: Tensor, weight: float, bonus: float, linear: bool
    ) -> Tensor:
        added = self.model.next_logprobs(self._states(ids)).to(scores.device)
        size, extra, controls = added.shape[1], scores.shape[1] - added.shape[1], self._controls
        if linear:
            shares = [math.log(each) if each else -math.inf for each in (1 - weight, weight)]
            ngram = pad(added.add_(shares[1]), (0, extra), value=-torch.inf)
            added = ngram.logaddexp(scores.float().log_softmax(1) + shares[0])
            added = added.masked_fill(scores.isneginf(), -torch.inf)
        else:
            added = (added if weight > 0 else added.nan_to_num_(neginf=0)).mul_(weight)
        if bonus:
            added.add_(bonus).select(1, self.model.vocab.eos_id).sub_(bonus)
        if linear or (extra == 0 and len(controls) == 0):
            return (added if linear else added.add_(scores)).to(scores.dtype)
        # Control tokens together keep the probability that the neural model gave them.
        text = scores.narrow(1, 0, size).float().index_fill(1, controls, -torch.inf)
        fused = text + added
        shift = (fused.logsumexp(1, True) - text.logsumexp(1, True)).nan_to_num(0, 0, 0)
        fused.index_copy_(1, controls, scores.index_select(1, controls) + shift)
        return torch.cat([fused, scores.narrow(1, size, extra) + shift], 1).to(scores.dtype)


class ShallowFusion(Processor):
    """A logits processor that adds an n-gram model's opinion to each step of `generate`.

    With a model over the neural model's own tokens, each token gains `weight` times its
    log-probability. With a model over words, a word gains a little if its context makes it likely,
    and loses if it is unlikely or unknown; case, punctuation and digits are not judged. Both work
    with greedy search, sampling and beams, but a model over words helps only with beams.

    Padding and markers start a new sentence. Control tokens, such as Whisper's timestamps, are
    not context, and neither is Whisper's prompt. A model over tokens is copied to the device of
    the logits, and the model that you pass stays where it is.

    Args:
        lm: A model over words or over the tokenizer's tokens, or the path of one.
        tokenizer: The neural model's tokenizer or processor, or its name or folder.
        weight: How much the n-gram model counts. A negative one subtracts a model over tokens.
        length_bonus: What is added for each token but the end, or for each word.
        mode: `"linear"` gives the log of (1 - weight) p_neural + weight p_ngram instead, which is
            the mixture that `FusedModel` fits. It needs a model over tokens.

    Raises:
        TorchknError: The model is over another tokenizer's tokens, or does not suit the mode.

    Example:
        ```python
        fusion = torchkn.ShallowFusion("words.arpa", processor)
        ids = model.generate(features, logits_processor=[fusion], num_beams=3)
        ```
    """

    mode = "log-linear"
    _words: WordFusion | None = None
    _step: TokenStep | None = None

    def __init__(
        self,
        lm: hints.Model,
        tokenizer: hints.Tokenizer,
        weight: float = 0.3,
        length_bonus: float = 0.0,
        *,
        mode: str = "log-linear",
    ) -> None:
        weight, length_bonus = number("weight", weight), number("length_bonus", length_bonus)
        if not (math.isfinite(weight) and math.isfinite(length_bonus)):
            raise TorchknError("the weight and the length bonus must be finite numbers")
        if mode not in ("linear", "log-linear"):
            raise TorchknError(f"mode must be linear or log-linear, not {mode!r}")
        if not isinstance(lm, LanguageModel):
            lm = from_checkpoint(checkpoint_of(lm))
        tokenizer, encoder, vocab = tokenizer_of(tokenizer), core_of(lm).encoder, lm.vocab
        self.weight, self.length_bonus, self.mode, self._lm = weight, length_bonus, mode, lm
        if mode == "linear" and not (0 <= weight <= 1 and core_of(lm).checkpoint.normalised):
            raise TorchknError("a linear mixture needs a weight from 0 to 1, and no stupid backoff")
        if encoder.over_words:
            if weight < 0 or mode == "linear":
                raise TorchknError(
                    "a negative weight or a linear mixture needs a model over tokens"
                )
            self._words = WordFusion(lm, tokens_of(tokenizer))
            return
        check_same_tokens(vocab, open_tokenizer(tokenizer)[1])
        markers = [vocab.bos_id, vocab.eos_id]
        self._roles = token_roles(tokenizer, len(vocab), markers, vocab.unk_id)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_step": None}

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
            scores = pad(scores, (0, len(tokens) - width), value=-torch.inf)
        if self._step is None or self._step.device != scores.device:
            roles = np.array(self._roles.tolist())  # older pickles hold a tensor
            self._step = TokenStep(self._lm, roles, scores.device)
        settings = float(self.weight), float(self.length_bonus), self.mode == "linear"
        fused = self._step(input_ids, scores, *settings)
        return fused if width >= len(tokens) else fused[:, :width].contiguous()
