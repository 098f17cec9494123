"""The ways to give documents a score, of which lower is better."""

from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.models.running.engine import Engine, Scored
from torchkn.models.running.perplexity import oov_doubt
from torchkn.runtime.arrays import LN10, Array, offsets_of, segment_sums
from torchkn.tasks.filter import likeness
from torchkn.text.documents import join_documents
from torchkn.text.packed import Packed, without_blanks
from torchkn.text.reader import BLOCK_BYTES, Block
from torchkn.text.recipes import INNER_BREAK
from torchkn.text.spans import Shaded, shaded, token_texts
from torchkn.text.words import split_words


class Measured(NamedTuple):
    perplexities: Array  # float64; NaN for a document without words
    oov: int = 0
    words: int = 0


def line_offsets(documents: list[bytes]) -> Array:
    """Where each document's lines start, when the documents are joined by line feeds."""
    return offsets_of([document.count(b"\n") + 1 for document in documents])


class Meter:
    what = "perplexity ratio"
    rounded = False  # the scores have one decimal
    closed = False  # an unknown word is an error
    block_bytes, least_threads = BLOCK_BYTES, 1

    def __call__(self, documents: list[bytes]) -> Measured:
        raise NotImplementedError

    def explain(self, document: str) -> list[Shaded]:
        raise NotImplementedError

    def doubt(self, oov: int, words: int) -> str | None:
        return None


class Perplexities(Meter):
    """With a recipe, each document is one sentence. Otherwise each of its lines is."""

    what = "perplexity"

    def __init__(self, engine: Engine) -> None:
        self.engine, self._recipe = engine, engine.encoder.normaliser.recipe
        self.rounded, self.closed = self._recipe is not None, engine.encoder.closed
        self.block_bytes, self.least_threads = engine.block_bytes, engine.least_threads

    def block(self, documents: list[bytes]) -> Block:
        if self._recipe is None:
            return Block(join_documents(documents, False), "a document's line", 1)
        lines = [document.replace(b"\n", INNER_BREAK) for document in documents]
        return Block(join_documents(lines, True), "document", 1)

    def scored(self, documents: list[bytes], packed: Packed) -> tuple[Scored, Array]:
        """(the tokens of the block's sentences, where each document's start)."""
        if self._recipe is not None:
            return self.engine.score(*packed[:2]), packed.offsets
        lengths = np.diff(packed.offsets)
        offsets = offsets_of(lengths * (lengths > 1))[line_offsets(documents)]
        return self.engine.score(*without_blanks(packed)[:2]), offsets

    def __call__(self, documents: list[bytes]) -> Measured:
        scored, offsets = self.scored(documents, self.engine.encoder.encode(self.block(documents)))
        lengths = np.diff(offsets)
        with np.errstate(all="ignore"):
            if self._recipe is None:
                found = np.exp(-segment_sums(scored.logprob, offsets) / lengths)
            else:  # KenLM's module adds up in float32, which shows in a long document's decimal
                log10 = np.multiply(scored.logprob, 1 / LN10, dtype=np.float64).astype(np.float32)
                found = (10.0 ** (-segment_sums(log10, offsets, np.float32) / lengths)).round(1)
        if self._recipe == "ccnet":  # datatrove scores the lone </s>
            found[lengths == 1] = np.nan
        return Measured(found, *_unknown(scored))

    def tokens(self, document: str) -> tuple[list[str], Scored]:
        """The text of each token, which is empty for `</s>`, and the scores."""
        block, encoder = self.block([document.encode("utf-8", "replace")]), self.engine.encoder
        packed = encoder.encode(block)
        texts = np.array(token_texts(encoder, block, True, True), object)
        lengths = np.diff(packed.offsets)
        kept = np.repeat((lengths > 1) | self.rounded, lengths)
        return texts[kept].tolist(), self.scored([block.data[:-1]], packed)[0]

    def explain(self, document: str) -> list[Shaded]:
        texts, scored = self.tokens(document)
        return shaded(document, texts, -scored.logprob / LN10, scored.order, scored.oov)

    def doubt(self, oov: int, words: int) -> str | None:
        return oov_doubt(self.engine.encoder, oov, words)


def _unknown(scored: Scored) -> tuple[int, int]:
    return int(np.count_nonzero(scored.oov)), len(scored.ids) - len(scored.offsets) + 1


def _excess(good: Scored, bad: Scored) -> Array:
    """How much more each token costs under the good model.

    A small vocabulary makes unknown words cheap, so no model may win on a word that it lacks.
    """
    excess = bad.logprob - good.logprob
    return np.where((good.oov & (excess < 0)) | (bad.oov & (excess > 0)), np.float32(0), excess)


@dataclass(frozen=True)
class Contrast(Meter):
    """The ratio of two models' perplexities: the exponential of Moore and Lewis's difference."""

    good: Perplexities
    bad: Perplexities

    def __post_init__(self) -> None:
        if self.good.rounded != self.bad.rounded:
            raise TorchknError("only one of the two models has a recipe; give it with --recipe")

    @property
    def _aligned(self) -> bool:
        """Whether both models cut a text into the same tokens."""
        one, other = self.good.engine.encoder, self.bad.engine.encoder
        cuts = attrgetter("recipe", "characters", "strip_punctuation")
        tokenizers = [each.subwords and each.subwords.data for each in (one, other)]
        return tokenizers[0] == tokenizers[1] and cuts(one.normaliser) == cuts(other.normaliser)

    def __call__(self, documents: list[bytes]) -> Measured:
        block = self.good.block(documents)
        one, other = self.good.engine.encoder, self.bad.engine.encoder
        if one.subwords is other.subwords is None and one.normaliser == other.normaliser:
            words = split_words(one.normaliser(block.data))
            packed = [each.encode_words(words, block) for each in (one, other)]
        else:
            packed = [each.encode(block) for each in (one, other)]
        good, offsets = self.good.scored(documents, packed[0])
        bad, others = self.bad.scored(documents, packed[1])
        if self._aligned and np.array_equal(offsets, others):
            sums = segment_sums(_excess(good, bad), offsets)
        else:
            sums = segment_sums(bad.logprob, others) - segment_sums(good.logprob, offsets)
        lengths = np.diff(offsets)
        with np.errstate(over="ignore"):
            return Measured(np.exp(sums / np.where(lengths > 1, lengths, np.nan)), *_unknown(good))

    def explain(self, document: str) -> list[Shaded]:
        (texts, good), (_, bad) = self.good.tokens(document), self.bad.tokens(document)
        aligned = self._aligned and len(good.ids) == len(bad.ids)
        values = _excess(good, bad) / LN10 if aligned else np.zeros(len(texts))
        return shaded(document, texts, values, good.order, good.oov)

    def doubt(self, oov: int, words: int) -> str | None:
        if self._aligned:
            return self.good.doubt(oov, words)
        return (
            "the two models cut the text into different tokens, so their unknown words cannot be "
            "treated alike, and the model with fewer words is favoured"
        )


@dataclass(frozen=True)
class Likeness(Meter):
    counts: likeness.Counts

    def __call__(self, documents: list[bytes]) -> Measured:
        return Measured(likeness.ratios(self.counts, documents))

    def explain(self, document: str) -> list[Shaded]:
        texts, gains = likeness.word_gains(self.counts, document.encode("utf-8", "replace"))
        return shaded(document, texts, -gains / LN10)
