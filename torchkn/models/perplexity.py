"""Perplexity, in the three ways that toolkits report it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.models.engine import Engine
from torchkn.runtime.arrays import LN10, Array
from torchkn.text.reader import Block


@dataclass(frozen=True)
class Perplexity:
    perplexity: float  # over words and </s>, with OOV words scored as <unk>
    perplexity_no_oov: float  # with OOV words left out, as SRILM's ppl
    ppl1: float  # with OOV words left out, divided by words alone, as SRILM's ppl1
    log10: float  # of the whole text, OOV words included
    tokens: int  # words and </s>
    oov: int
    sentences: int

    def __float__(self) -> float:
        return self.perplexity

    def __str__(self) -> str:
        return (
            f"perplexity         {self.perplexity:.4f}  (OOV words scored as <unk>)\n"
            f"perplexity_no_oov  {self.perplexity_no_oov:.4f}  (OOV words left out)\n"
            f"ppl1               {self.ppl1:.4f}  (OOV words left out, </s> not counted)\n"
            f"log10              {self.log10:.4f}\n"
            f"tokens             {self.tokens}  (words and </s>)\n"
            f"oov                {self.oov}\n"
            f"sentences          {self.sentences}"
        )


def per_token(logprob: float, tokens: float) -> float:
    """The perplexity of a natural log-probability; NaN if there are no tokens."""
    if tokens <= 0:
        return math.nan
    return math.inf if -logprob / tokens > 709 else math.exp(-logprob / tokens)


def totals(logprob: Array, oov: Array, sentences: int) -> Array:
    """What `from_totals` needs. The totals of two texts add up."""
    sums = (logprob[mask].sum(dtype=np.float64) for mask in (~oov, oov))
    return np.array([*sums, len(oov), np.count_nonzero(oov), sentences])


def from_totals(summed: Array) -> Perplexity:
    known, unknown, tokens, oov, sentences = summed.tolist()
    return Perplexity(
        per_token(known + unknown, tokens),
        per_token(known, tokens - oov),
        per_token(known, tokens - oov - sentences),
        (known + unknown) / LN10,
        int(tokens),
        int(oov),
        int(sentences),
    )


def measure(engine: Engine, blocks: Iterable[Block], name: str) -> Perplexity:
    """Blank lines are skipped."""
    if not engine.normalised:
        warn("stupid backoff gives scores, not probabilities: this is not a true perplexity")
    parts = engine.stream(
        blocks, lambda _, s: totals(s.logprob, s.oov, len(s.offsets) - 1), blanks=False
    )
    result = from_totals(sum(parts, np.zeros(5)))
    if result.tokens == 0:
        raise TorchknError(f"{name}: there are no words to score")
    if (share := result.oov / max(result.tokens - result.sentences, 1)) > 0.5:
        warn(f"{name}: {share:.0%} of the words are OOV; check the text's case and language")
    return result
