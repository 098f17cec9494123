"""Lines of text to packed ids."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.digits import put_bytes
from torchkn.runtime.jit import jit
from torchkn.runtime.threads import run_ranges
from torchkn.text.lexicon import Lexicon, Words, split_words
from torchkn.text.normaliser import Normaliser
from torchkn.text.packed import Packed, frame, join, pack
from torchkn.text.reader import Block, join_sentences
from torchkn.text.subwords import Subwords
from torchkn.text.vocabulary import BOS, EOS, MARKERS, UNK, Vocabulary, vocabulary_of

_SENTENCES = 2048


def fresh_lexicon() -> Lexicon:
    """A lexicon of the three markers, to grow."""
    return vocabulary_of(MARKERS)._lexicon


def collect(lexicon: Lexicon, words: Words, bos: bool = True, eos: bool = True) -> Packed:
    """Encode with a growing lexicon, in which no word is unknown."""
    ids = lexicon.look_up(words.text, words.edges, grow=True)
    return frame(ids, words.line_ends, (UNK, BOS, EOS), bos, eos)


@jit
def _spell_rows(spelling: Array, edges: Array, ids: Array, offsets: Array, out: Array) -> None:
    """A line for each sentence, with a space before every word."""
    at = 0
    for row in range(len(offsets) - 1):
        for word in ids[offsets[row] : offsets[row + 1]]:
            out[at] = 32
            at = put_bytes(out, at + 1, spelling, edges[word], edges[word + 1])
        out[at] = 10
        at += 1


@dataclass(frozen=True)
class Encoder:
    """Everything that decides a model's ids. It travels in the checkpoint."""

    vocab: Vocabulary
    normaliser: Normaliser
    closed: bool = False  # an unknown word is an error
    subwords: Subwords | None = None

    @cached_property
    def over_words(self) -> bool:
        """Whether it is neither a tokenizer's nor of bare ids, and so has the usual markers."""
        vocab = self.vocab
        usual = (vocab.unk_id, vocab.bos_id, vocab.eos_id) == (UNK, BOS, EOS)
        return (
            self.subwords is None and usual and tuple(vocab[k] for k in (UNK, BOS, EOS)) == MARKERS
        )

    def with_tokenizer(self, source: Any) -> "Encoder":
        """The encoder of a model whose words are this tokenizer's pieces."""
        raise TorchknError("a tokenizer cannot be attached to this model")

    def predicted(self) -> Array:
        """[V] mask of the words that get probability."""
        vocab, mask = self.vocab, np.ones(len(self.vocab), np.bool_)
        mask[vocab.bos_id] = vocab.bos_id == vocab.eos_id
        if self.closed and vocab.unk_id is not None:
            mask[vocab.unk_id] = False
        return mask

    def encode(self, block: Block, bos: bool = True, eos: bool = True) -> Packed:
        """One sentence for each line, blank ones included. `frame` explains the flags."""
        vocab, data = self.vocab, self.normaliser(block.data)
        if self.subwords is not None:
            lines = data.decode("utf-8", "replace").split("\n")[:-1]
            if block.name != "sentence":  # in a file, space around a line means nothing
                lines = [line.strip(" \t") for line in lines]
            return pack(self.subwords.encode(lines), [vocab.eos_id] * eos)
        text, edges, ends = split_words(data)
        ids = vocab._lexicon.look_up(text, edges)
        if (self.closed or vocab.unk_id is None) and len(ids):
            unknown = (ids < 0) | (ids == vocab.unk_id)
            if unknown[at := int(unknown.argmax())]:
                word = data[edges[2 * at] : edges[2 * at + 1]].decode("utf-8", "replace")
                line = int(np.searchsorted(ends, at, "right"))
                raise block.error(line, f"{word[:60]!r} is not in the closed vocabulary")
        unk_id = vocab.eos_id if vocab.unk_id is None else vocab.unk_id
        return frame(ids, ends, (unk_id, vocab.bos_id, vocab.eos_id), bos, eos)

    def as_written(self, block: Block, bos: bool, eos: bool) -> tuple[Vocabulary, Array]:
        """The tokens that `encode` gives, as ids in a vocabulary that spells unknown words too."""
        if not self.over_words:
            return self.vocab, self.encode(block, bos, eos).ids
        lexicon = fresh_lexicon()
        ids = collect(lexicon, split_words(self.normaliser(block.data)), bos, eos).ids
        return Vocabulary(*lexicon.contents()), ids

    def encode_sentences(
        self, given: str | Iterable[str], bos: bool = True, eos: bool = True
    ) -> Packed:
        """`encode` for strings, on threads, in blocks that stay in the processor's cache."""
        sentences = [given] if isinstance(given, str) else list(given)
        if len(sentences) <= _SENTENCES:
            return self.encode(join_sentences(sentences), bos, eos)

        def some(start: int, stop: int) -> list[Packed]:
            return [
                self.encode(
                    join_sentences(sentences[at : min(at + _SENTENCES, stop)], at + 1), bos, eos
                )
                for at in range(start, stop, _SENTENCES)
            ]

        return join(list(chain.from_iterable(run_ranges(some, len(sentences), _SENTENCES))))

    def decode_rows(self, prompt: str, ids: Array) -> list[str]:
        """The text of each row of [B, T] ids, which `</s>` pads, after a prompt."""
        vocab, real = self.vocab, ids != self.vocab.eos_id
        if self.subwords is not None:
            (opening,) = self.subwords.encode([prompt])
            return [
                self.subwords.decode(opening + row[mask].tolist())
                for row, mask in zip(ids, real, strict=True)
            ]
        words, offsets = ids[real].astype(np.int32), offsets_of(real.sum(1))
        out = np.empty(int(np.diff(vocab._offsets)[words].sum()) + len(words) + len(ids), np.uint8)
        _spell_rows(vocab._spelling, vocab._offsets, words, offsets, out)
        opening_text = " ".join(prompt.split())
        lines = out.tobytes().decode("utf-8", "surrogateescape").split("\n")[:-1]
        return [opening_text + line if opening_text else line[1:] for line in lines]
