"""Lines of text to a model's ids, by way of its tokenizer."""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.text.packed import Packed, pack
from torchkn.text.subwords import Subwords
from torchkn.text.token_map import find_words
from torchkn.text.vocabulary import Vocabulary


class Splitter:
    """`token_ids` and `spelled` are those of `Encoder`."""

    def __init__(
        self, subwords: Subwords, vocab: Vocabulary, token_ids: Array | None, spelled: bool
    ) -> None:
        self.subwords, self.vocab, self.token_ids = subwords, vocab, token_ids
        # SentencePiece writes an unknown piece as its text, which such a model may have as a word.
        self.spells_unknown = spelled and subwords.kind == "sentencepiece"

    def __call__(self, data: bytes, trim: bool, eos: bool) -> Packed:
        """A sentence for each line. With `trim`, space around a line means nothing."""
        lines = data.decode("utf-8", "replace").split("\n")[:-1]
        lines = self.subwords.prepare([line.strip(" \t") for line in lines] if trim else lines)
        tokens = self.subwords.encode_verbatim(lines)
        if self.token_ids is None:
            return pack(tokens, [self.vocab.eos_id] * eos)
        own, offsets, _ = pack(tokens, [-1] * eos)
        ids = np.where(own < 0, np.int32(self.vocab.eos_id), self.token_ids.take(own, mode="clip"))
        if self.spells_unknown:
            engine = self.subwords.engine
            unknown = np.flatnonzero(own == (unk := engine.unk_id()))
            texts = [
                piece
                for row in np.unique(np.searchsorted(offsets, unknown, "right") - 1)
                for piece, token in zip(
                    engine.encode_as_pieces(lines[row]), tokens[row], strict=True
                )
                if token == unk
            ]
            found = find_words(self.vocab, texts)
            ids[unknown[found >= 0]] = found[found >= 0]
        return Packed(ids, offsets)
