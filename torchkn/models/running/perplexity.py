"""Perplexity, in the three ways that toolkits report it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.models.running.engine import Engine
from torchkn.runtime.arrays import LN10, Array
from torchkn.text.encoder import Encoder
from torchkn.text.reader import Block
from torchkn.text.token_map import looks_like_pieces


@dataclass(frozen=True)
class Perplexity:
    """The perplexity of a text, with the counts that it was computed from.

    `LanguageModel.perplexity` returns this. Toolkits differ in how they treat unknown (OOV) words
    and the end of a sentence, so it holds three figures. Compare two models only if they have the
    same vocabulary. `float()` gives the first figure, and `print()` shows all the fields.

    Attributes:
        perplexity: The perplexity over all words and `</s>`, with each OOV word scored as `<unk>`.
            This is KenLM's "perplexity including OOVs".
        perplexity_no_oov: The same with the OOV words left out, which is SRILM's `ppl`.
        ppl1: The same again, but `</s>` is not counted in the divisor, which is SRILM's `ppl1`.
            It is NaN if every word is OOV.
        log10: The log10 probability of the whole text, including its OOV words.
        tokens: The number of words, plus one `</s>` for each sentence.
        oov: The number of words that are not in the model's vocabulary.
        sentences: The number of sentences. Blank lines are not counted.

    Example:
        >>> lm = torchkn.train(["set a timer", "set an alarm"], order=2)
        >>> result = lm.perplexity(["set a clock"])
        >>> result.tokens, result.oov
        (4, 1)
        >>> result.perplexity > result.perplexity_no_oov
        True
    """

    perplexity: float
    perplexity_no_oov: float
    ppl1: float
    log10: float
    tokens: int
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


def oov_doubt(encoder: Encoder, oov: int, words: int) -> str | None:
    """Advice, if so many words are unknown that the text cannot be what the model expects."""
    share = oov / max(words, 1)
    # Many short words are pieces too, so a missing tokenizer may leave half of them known.
    if share > 0.2 and encoder.subwords is None and looks_like_pieces(encoder.vocab):
        advice = "the model's words look like a tokenizer's pieces, so name it with --tokenizer"
    elif share > 0.5:
        advice = "check the text's case and language"
    else:
        return None
    return f"{share:.0%} of the words are OOV; {advice}"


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
    if doubt := oov_doubt(engine.encoder, result.oov, result.tokens - result.sentences):
        warn(f"{name}: {doubt}")
    return result
