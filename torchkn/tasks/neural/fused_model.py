"""Scoring given text with a neural model and an n-gram model together."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.estimate.batches import Source, read_held_out
from torchkn.models.contract.own_text import warn_of_own_text
from torchkn.models.module.generate import states_at
from torchkn.models.module.language_model import LanguageModel, core_of
from torchkn.models.running.batch import sentence_sums
from torchkn.models.running.perplexity import Perplexity, from_totals, totals
from torchkn.runtime.arrays import Array
from torchkn.tasks.arguments import number
from torchkn.tasks.neural.network import Neural, check_same_tokens
from torchkn.text.packed import Packed

_MODES = ("linear", "log-linear")
_STEPS = 500


class FusedModel:
    """A causal Hugging Face model, by name or loaded, with an n-gram model over its tokens.

    `linear` is (1 - weight) p_neural + weight p_ngram. `log-linear` is log p_neural + weight
    log p_ngram, as in generation; `perplexity` normalises that over the vocabulary.
    """

    def __init__(
        self,
        lm: LanguageModel,
        neural: hints.NeuralModel,
        tokenizer: hints.Tokenizer | None = None,
        *,
        weight: float = 0.5,
        mode: str = "linear",
    ) -> None:
        if mode not in _MODES:
            raise TorchknError(f"mode must be {' or '.join(_MODES)}, not {mode!r}")
        if mode == "linear" and not core_of(lm).checkpoint.normalised:
            raise TorchknError(
                "stupid backoff gives scores, not probabilities; use mode='log-linear'"
            )
        self.weight, self.mode = weight, mode
        self._check_weight()
        self._lm, self._neural = lm, Neural(neural, tokenizer, lm.device)
        check_same_tokens(lm.vocab, self._neural.encoder.vocab)
        encoder = core_of(lm).encoder
        self._encoder = encoder if encoder.subwords else self._neural.encoder

    def __repr__(self) -> str:
        return f"FusedModel(mode={self.mode!r}, weight={self.weight:.4f})"

    def _check_weight(self) -> None:
        if not 0 <= number("weight", self.weight) <= (1 if self.mode == "linear" else 1e6):
            raise TorchknError("the weight must be 0 or more, and at most 1 in a linear mixture")

    def _ngram(self, text: Packed) -> list[Array]:
        """Each token's log-probability, and its matched length."""
        ids, offsets = (torch.from_numpy(x).to(self._lm.device) for x in text[:2])
        return [each.cpu().numpy() for each in core_of(self._lm).score(ids, offsets, True)]

    def _normalised(self, text: Packed) -> Array:
        lm, ids = self._lm, torch.from_numpy(text.ids).long()
        starts = torch.from_numpy(np.repeat(text.offsets[:-1], np.diff(text.offsets)))
        logprob = torch.zeros(len(ids), device="cpu")
        for at, chosen, logits in self._neural.logits(*text[:2]):
            rows = logits[chosen].float()
            ngram = lm.next_logprobs(states_at(core_of(lm), ids, at, at - starts[at])).to(
                rows.device
            )
            size = min(len(lm.vocab), rows.shape[1])
            fused = (rows[:, :size] + self.weight * ngram[:, :size]).log_softmax(1)
            logprob[at] = fused.gather(1, ids[at, None].to(rows.device)).squeeze(1).cpu()
        return logprob.numpy()

    def _tokens(self, text: Packed, normalise: bool) -> Array:
        self._check_weight()
        if self.weight == 0:
            return self._neural.score(*text[:2])
        if self.mode == "log-linear" and normalise:
            return self._normalised(text)
        neural, ngram = self._neural.score(*text[:2]), self._ngram(text)[0]
        if self.mode == "log-linear":
            return neural + self.weight * ngram
        if self.weight == 1:
            return ngram
        return np.logaddexp(neural + math.log1p(-self.weight), ngram + math.log(self.weight))

    def score(self, sentences: Iterable[str]) -> Tensor:
        """[S] natural-log scores, on the CPU. The n-gram model normalises the text for both."""
        text = self._encoder.encode_sentences(sentences)
        return sentence_sums(self._tokens(text, False), text.offsets)

    def perplexity(self, text: Source, encoding: str | None = None) -> Perplexity:
        """Of a file or of sentences, for each of the tokenizer's tokens."""
        packed = read_held_out(self._encoder, text, encoding)
        oov = packed.ids == self._encoder.vocab.unk_id
        return from_totals(totals(self._tokens(packed, True), oov, len(packed.offsets) - 1))

    def fit(self, text: Source, encoding: str | None = None) -> float:
        """Set the weight of the linear mixture by EM on held-out text, and return it.

        It warns if the text is plainly what the n-gram model was trained on.
        """
        if self.mode != "linear":
            raise TorchknError(
                "only a linear mixture's weight is fitted; tune a log-linear one on your task"
            )
        packed = read_held_out(self._encoder, text, encoding)
        neural, (ngram, matched) = self._neural.score(*packed[:2]), self._ngram(packed)
        warn_of_own_text(core_of(self._lm), matched, packed.offsets, "the n-gram model")
        ratio, weight = np.exp((neural - ngram).astype(np.float64).clip(-600, 600)), 0.5
        for _ in range(_STEPS):
            weight = float(np.mean(weight / (weight + (1 - weight) * ratio)))
        self.weight = weight
        return weight
