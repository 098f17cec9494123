"""Lines of text to a model's ids, by way of its tokenizer or of a cache that gives the same ids."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from torchkn.runtime.arrays import Array, offsets_of
from torchkn.text.packed import Packed, pack
from torchkn.text.pieces.cache import PieceCache
from torchkn.text.pieces.rules import NORMAL, Unigram, word_rules
from torchkn.text.pieces.unigram import ARITHMETICS, Segmenter, make_segmenter
from torchkn.text.subwords import Subwords
from torchkn.text.token_map import find_spans, find_words
from torchkn.text.vocabulary import Vocabulary

SMALL = 1024  # bytes; the tokenizer itself is as quick on less
_PROBE = (
    "It's 12:30, isn't it? \"Yes\" - (said Émile) don't go... 1,000 x=y+2 über 日本語 ﬁn\n"
    "the the  two spaces\n one\ttab \n\nэто слово, a .\n"
)


def _close_calls(model: Unigram, restart: float) -> str:
    """A line of words that can be split in ways of equal score, long enough for sums to restart."""
    normal = [k for k, kind in enumerate(model.types) if kind == NORMAL]
    letters = [model.pieces[k].decode("utf-8", "replace") for k in normal]
    doubled = [each[0] for each in letters if len(each) == 2 and each[0] == each[1] != "▁"]
    ties = [f"{letter * size} " for letter in doubled[:24] for size in range(3, 10)]
    single = [(model.scores[k], each) for k, each in zip(normal, letters, strict=True)]
    cost, rare = min((pair for pair in single if len(pair[1]) == 1), default=(0, ""))
    filler = f"{rare * 8} " * int(restart / 8 / max(-cost, 5) / 2 + 1)
    return filler.join(["".join(ties)] * 4) + "\n"


class Splitter:
    """`token_ids` and `spelled` are those of `Encoder`. Any number of threads may call it."""

    def __init__(
        self, subwords: Subwords, vocab: Vocabulary, token_ids: Array | None, spelled: bool
    ) -> None:
        self.subwords, self.vocab, self.token_ids = subwords, vocab, token_ids
        # SentencePiece writes an unknown piece as its text, which such a model may have as a word.
        self.spells_unknown = spelled and subwords.kind == "sentencepiece"
        self._idle: list[PieceCache] = []  # a thread takes one, and gives it back

    def __call__(self, data: bytes, trim: bool, eos: bool) -> Packed:
        """A sentence for each line. With `trim`, space around a line means nothing."""
        if len(data) < SMALL or self.new_cache is None:
            return self.directly(data, trim, eos)
        try:
            cache = self._idle.pop()
        except IndexError:
            cache = self.new_cache()
        packed = self._through(cache, data, trim, eos)
        self._idle.append(cache)  # not after an error, which may have left it half updated
        return packed

    @cached_property
    def new_cache(self) -> Callable[[], PieceCache] | None:
        """What makes a cache, if one is sound for this tokenizer and agrees with it on a sample."""
        engine, rules = self.subwords.engine, word_rules(self.subwords)
        if rules is None:
            return None
        searches: list[Segmenter | None] = [None]
        probe = _PROBE
        if rules.unigram is not None:
            if (search := make_segmenter(rules.unigram)) is None:
                return None
            searches = [search._replace(wide=wide, restart=at) for wide, at in ARITHMETICS]
            probe += _close_calls(rules.unigram, ARITHMETICS[0][1])
        own = np.arange(len(self.vocab), dtype=np.int32)
        token_ids = own if self.token_ids is None else np.array(self.token_ids)
        if rules.unigram is not None and len(token_ids) < len(rules.unigram.pieces):
            return None
        irregular = frozenset([engine.unk_id()] if self.spells_unknown else [])
        expected = self.directly(probe.encode(), False, True).ids
        for each in searches:
            make = partial(PieceCache, self.subwords, rules, each, token_ids, irregular)
            if np.array_equal(self._through(make(), probe.encode(), False, True).ids, expected):
                return make
        return None

    def _through(self, cache: PieceCache, data: bytes, trim: bool, eos: bool) -> Packed:
        ids, offsets, skipped, unknown, texts = cache.split(data, self.vocab.eos_id if eos else -1)
        if self.spells_unknown and len(unknown):
            found = find_spans(self.vocab, texts, unknown[:, 1], unknown[:, 2])
            ids[unknown[found >= 0, 0]] = found[found >= 0]
        if not skipped.any():
            return Packed(ids, offsets)
        lines, rows = data.split(b"\n"), np.flatnonzero(skipped)
        rest = self.directly(b"".join(lines[row] + b"\n" for row in rows.tolist()), trim, eos)
        lengths = np.diff(offsets)
        lengths[rows] = np.diff(rest.offsets)
        late = np.repeat(skipped, lengths)
        merged = np.empty(len(late), np.int32)
        merged[late], merged[~late] = rest.ids, ids
        return Packed(merged, offsets_of(lengths))

    def directly(self, data: bytes, trim: bool, eos: bool) -> Packed:
        """The same ids, from the tokenizer itself."""
        lines = data.decode("utf-8", "replace").split("\n")[:-1]
        lines = self.subwords.prepare([line.strip(" \t") for line in lines] if trim else lines)
        tokens = self.subwords.encode_verbatim(lines)
        if self.token_ids is None:
            return pack(tokens, [self.vocab.eos_id] * eos)
        own, offsets, _ = pack(tokens, [-1] * eos)
        ids = np.where(own < 0, np.int32(self.vocab.eos_id), self.token_ids.take(own, mode="clip"))
        engine = self.subwords.engine
        if self.spells_unknown and len(unknown := np.flatnonzero(own == engine.unk_id())):
            rows = np.unique(np.searchsorted(offsets, unknown, "right") - 1).tolist()
            pieces = engine.encode([lines[row] for row in rows], out_type=str, num_threads=1)
            owners = np.searchsorted(offsets[rows], unknown, "right") - 1
            at = unknown - offsets[rows][owners]
            texts = (pieces[row][k] for row, k in zip(owners.tolist(), at.tolist(), strict=True))
            found = find_words(self.vocab, texts)
            ids[unknown[found >= 0]] = found[found >= 0]
        return Packed(ids, offsets)
