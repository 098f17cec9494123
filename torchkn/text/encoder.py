"""Lines of text to packed ids."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, Int32s, Int64s, UInt8s, offsets_of
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.digits import put_bytes
from torchkn.runtime.threads import run_ranges
from torchkn.text import vocabulary
from torchkn.text.lexicon import Lexicon
from torchkn.text.normaliser import Normaliser
from torchkn.text.packed import Packed, frame, join
from torchkn.text.reader import Block
from torchkn.text.strings import as_list, join_sentences
from torchkn.text.subwords import Subwords, open_tokenizer
from torchkn.text.token_map import match_tokens
from torchkn.text.vocabulary import BOS, EOS, MARKERS, UNK, Vocabulary
from torchkn.text.words import Words, split_words

_SENTENCES = 4096
Result = TypeVar("Result")


def fresh_lexicon() -> Lexicon:
    """A lexicon of the three markers, to grow."""
    return Lexicon(*vocabulary.spellings(vocabulary.vocabulary_of(MARKERS)))


def collect(lexicon: Lexicon, words: Words, bos: bool = True, eos: bool = True) -> Packed:
    """Encode with a growing lexicon, in which no word is unknown."""
    ids = lexicon.look_up(words.text, words.edges, grow=True)
    return frame(ids, words.line_ends, (UNK, BOS, EOS), bos, eos)


@jit
def _spell_rows(spelling: UInt8s, edges: Int64s, ids: Int32s, offsets: Int64s, out: UInt8s) -> None:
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
    # int32 [the tokenizer's size]: the model's id for each token, and <unk> for those that it
    # lacks. It is None if the model's ids are the tokenizer's own.
    token_ids: Array | None = field(default=None, compare=False)
    spelled: bool = False  # with `token_ids`: the words are the pieces, not codes for their ids

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_splitter"}

    @cached_property
    def _splitter(self) -> Any:
        from torchkn.text.pieces.splitter import Splitter

        assert self.subwords is not None
        return Splitter(self.subwords, self.vocab, self.token_ids, self.spelled)

    @cached_property
    def over_words(self) -> bool:
        """Whether it is neither a tokenizer's nor of bare ids, and so has the usual markers."""
        vocab = self.vocab
        usual = (vocab.unk_id, vocab.bos_id, vocab.eos_id) == (UNK, BOS, EOS)
        return self.subwords is None and usual and (vocab[BOS], vocab[EOS]) == MARKERS[1:]

    def with_tokenizer(self, source: Any) -> "Encoder":
        """The encoder of a model whose words are this tokenizer's pieces."""
        subwords, tokens = open_tokenizer(source)
        if len(tokens) == len(self.vocab) and tokens == self.vocab:
            return replace(self, subwords=subwords, token_ids=None, spelled=False)
        token_ids, spelled = match_tokens(tokens, self.vocab)
        return replace(self, subwords=subwords, token_ids=token_ids, spelled=spelled)

    @cached_property
    def lacking(self) -> Array | None:
        """A mask of the tokens that the model lacks, unless the tokenizer's ids are its own."""
        if self.token_ids is None or self.vocab.unk_id is None:  # the latter has bare ids
            return None
        return np.asarray(self.token_ids == self.vocab.unk_id)

    @cached_property
    def unknown_share(self) -> float:
        """The log of the share of the probability of `<unk>` that each lacking token has."""
        return 0.0 if self.lacking is None else -math.log(max(int(self.lacking.sum()), 1))

    def over_tokens(self) -> "Encoder":
        """The encoder that gives the tokenizer's own ids, for a model whose ids are others."""
        assert self.subwords is not None and self.token_ids is not None
        guessed = open_tokenizer(self.subwords.engine)[1]
        words = [*guessed, MARKERS[EOS]][: len(self.token_ids)]
        eos, *bos = (
            int(found[0])
            for marker in (self.vocab.eos_id, self.vocab.bos_id)
            if len(found := np.flatnonzero(self.token_ids == marker))
        )
        unk = None if guessed.unk_id in (eos, *bos) else guessed.unk_id
        tokens = vocabulary.vocabulary_of(words, [*bos, eos][0], eos, unk)
        return Encoder(tokens, self.normaliser, subwords=self.subwords)

    def with_recipe(self, recipe: str) -> "Encoder":
        """The encoder that prepares text by a recipe. It shares this one's cache of pieces."""
        other = replace(self, normaliser=replace(self.normaliser, recipe=recipe))
        if self.subwords is not None:
            vars(other)["_splitter"] = self._splitter
        return other

    def with_unknown(self, name: str) -> "Encoder":
        """The encoder that spells its unknown word so."""
        if not self.over_words:
            raise TorchknError("--unk is for a model over words; a tokenizer has its own")
        return replace(
            self, vocab=vocabulary.spelling_unknown(self.vocab, vocabulary.unknown_names(name)[0])
        )

    def predicted(self) -> Array:
        """[V] mask of the words that get probability."""
        vocab, mask = self.vocab, np.ones(len(self.vocab), np.bool_)
        mask[vocab.bos_id] = vocab.bos_id == vocab.eos_id
        if self.closed and vocab.unk_id is not None:
            mask[vocab.unk_id] = False
        return mask

    def encode(self, block: Block, bos: bool = True, eos: bool = True) -> Packed:
        """One sentence for each line, blank ones included. `frame` explains the flags."""
        data = self.normaliser(block.data)
        if self.subwords is not None:
            return self._splitter(data, block.name != "sentence", eos)
        return self.encode_words(split_words(data), block, bos, eos)

    def encode_words(
        self, words: Words, block: Block, bos: bool = True, eos: bool = True
    ) -> Packed:
        """`encode` for a block that has been normalised and split."""
        vocab, (data, edges, ends) = self.vocab, words
        ids = vocabulary.ids_of(vocab, words)
        if (self.closed or vocab.unk_id is None) and len(ids):
            unknown = (ids < 0) | (ids == vocab.unk_id)
            if unknown[at := int(unknown.argmax())]:
                word = data[edges[2 * at] : edges[2 * at + 1]].tobytes().decode("utf-8", "replace")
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
        """`encode` for strings."""
        parts = self.map_sentences(lambda packed: packed, given, bos, eos)
        return parts[0] if len(parts) == 1 else join(parts)

    def map_sentences(
        self, finish: Callable[[Packed], Result], given: str | Iterable[str], bos: bool, eos: bool
    ) -> list[Result]:
        """`finish` of blocks of strings, on threads. A block stays in the processor's cache."""
        sentences = as_list(given)

        def some(start: int, stop: int) -> list[Result]:
            starts = range(start, max(stop, 1), _SENTENCES)
            parts = ((sentences[at : min(at + _SENTENCES, stop)], at + 1) for at in starts)
            return [finish(self.encode(join_sentences(*part), bos, eos)) for part in parts]

        return list(chain.from_iterable(run_ranges(some, len(sentences), _SENTENCES)))

    def decode_rows(self, prompt: str, ids: Array) -> list[str]:
        """The text of each row of [B, T] ids, which `</s>` pads, after a prompt."""
        vocab, real = self.vocab, ids != self.vocab.eos_id
        if self.subwords is not None:
            (opening,) = self.subwords.encode([prompt])
            rows = zip(ids, real, strict=True)
            return [self.subwords.decode(opening + row[mask].tolist()) for row, mask in rows]
        words, offsets = ids[real].astype(np.int32), offsets_of(real.sum(1))
        letters = int(np.diff(vocabulary.spellings(vocab)[1])[words].sum())
        out = np.empty(letters + len(words) + len(ids), np.uint8)
        _spell_rows(*vocabulary.spellings(vocab), words, offsets, out)
        opening_text = " ".join(prompt.split())
        lines = out.tobytes().decode("utf-8", "surrogateescape").split("\n")[:-1]
        return [opening_text + line if opening_text else line[1:] for line in lines]
