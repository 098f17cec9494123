"""A model's words and their ids."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.text.hashed import UNSPELLED, HashedLexicon, hash_spans, hash_words
from torchkn.text.lexicon import Index, Lexicon
from torchkn.text.strings import as_list, as_utf8_lines
from torchkn.text.words import PADDING, Words

MARKERS = ("<unk>", "<s>", "</s>")
UNK, BOS, EOS = range(3)  # their ids in every model over words
_USUAL_UNKNOWNS = ("<unk>", "<UNK>", "[unk]")  # as KenLM, Kaldi and Vosk spell it


def _spell(words: Iterable[str]) -> tuple[Array, Array]:
    encoded = [word.encode("utf-8", "surrogateescape") for word in words]
    return np.frombuffer(b"".join(encoded), np.uint8), offsets_of([len(w) for w in encoded])


class Vocabulary:
    """A sequence of words, with the ids of the markers: `bos_id`, `eos_id` and `unk_id`.

    A tokenizer may use one id for both start and end, and may have no unknown token (None).
    """

    def __init__(
        self,
        spelling: Array,
        offsets: Array,
        bos_id: int = BOS,
        eos_id: int = EOS,
        unk_id: int | None = UNK,
    ) -> None:
        self._spelling = spelling  # uint8: every word's UTF-8, end to end
        self._offsets = offsets  # int64 [V + 1]
        self.bos_id, self.eos_id, self.unk_id = bos_id, eos_id, unk_id

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, index: int) -> str:
        word = range(len(self))[operator.index(index)]
        spelled = self._spelling[self._offsets[word] : self._offsets[word + 1]]
        return spelled.tobytes().decode("utf-8", "surrogateescape")

    def __iter__(self) -> Iterator[str]:
        spelling = self._spelling.tobytes()
        for start, stop in pairwise(self._offsets.tolist()):
            yield spelling[start:stop].decode("utf-8", "surrogateescape")

    def __contains__(self, word: object) -> bool:
        return isinstance(word, str) and bool(self._find(*_spell([word]))[0] >= 0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and all(
            map(np.array_equal, self.__reduce__()[1], other.__reduce__()[1])
        )

    def __hash__(self) -> int:
        return hash((len(self), len(self._spelling)))

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return Vocabulary, (self._spelling, self._offsets, self.bos_id, self.eos_id, self.unk_id)

    def __repr__(self) -> str:
        return f"Vocabulary({len(self):,} words)"

    def index(self, word: str) -> int:
        """The id of `word` exactly as written, or of `<unk>` if it is unknown."""
        found = int(self._find(*_spell([word]))[0])
        if found >= 0:
            return found
        if self.unk_id is None:
            raise TorchknError(f"{word!r} is not in the vocabulary, which has no unknown token")
        return self.unk_id

    def indices(self, words: Iterable[str]) -> Array:
        """The ids of many words at once, as `index` gives them.

        Returns:
            An int32 NumPy array, with one id for each word.
        """
        if isinstance(words, str):
            raise TorchknError("indices takes a list of words; for one word, use index")
        listed = as_list(words)
        text = np.frombuffer((data := as_utf8_lines(listed)) + PADDING, np.uint8)
        stops = np.flatnonzero(text == 10)
        if len(stops) == len(listed) and len(data) < 2**32:
            edges = np.zeros(2 * len(stops), np.uint32)
            edges[1::2], edges[2::2] = stops, stops[:-1] + 1
            found = self._lexicon.look_up(text, edges)
        else:  # some word holds a line feed
            found = self._find(*_spell(listed))
        if self.unk_id is None:
            for missing in np.flatnonzero(found < 0)[:1]:
                self.index(listed[missing])  # which raises the error
        return np.where(found < 0, np.int32(self.unk_id or 0), found)

    @cached_property
    def _unspelled(self) -> int:
        """How many words are known only by their hashes."""
        return self._spelling.tobytes().count(UNSPELLED)

    @cached_property
    def _lexicon(self) -> Any:
        if self._unspelled:
            return HashedLexicon(hash_spans(self._spelling, self._offsets[:-1], self._offsets[1:]))
        return Lexicon(self._spelling, self._offsets)

    def _find(self, spelling: Array, offsets: Array) -> Array:
        """The ids of other words, -1 where unknown."""
        text = np.frombuffer(spelling.tobytes() + PADDING, np.uint8)
        edges = np.repeat(offsets, 2)[1:-1]
        return self._lexicon.look_up(text, edges.astype(np.uint32) if len(text) < 2**32 else edges)


def vocabulary_of(
    words: Iterable[str], bos_id: int = BOS, eos_id: int = EOS, unk_id: int | None = UNK
) -> Vocabulary:
    return Vocabulary(*_spell(words), bos_id, eos_id, unk_id)


def index_of(vocab: Vocabulary) -> Index | None:
    """The table in which compiled code finds the words, unless some are known only by hashes."""
    return None if vocab._unspelled else vocab._lexicon.index()


def ids_of(vocab: Vocabulary, words: Words) -> Array:
    """[W] the ids of the words of a split text, -1 where unknown."""
    return vocab._lexicon.look_up(words.text, words.edges)


def spellings(vocab: Vocabulary) -> tuple[Array, Array]:
    """(every word's UTF-8 end to end, [V + 1] offsets)."""
    return vocab._spelling, vocab._offsets


def translate(source: Vocabulary, target: Vocabulary) -> Array:
    """[len(source)] the id of each word in `target`, -1 where it has none."""
    return target._find(source._spelling, source._offsets)


def match_words(source: Vocabulary, target: Vocabulary) -> Array:
    """`translate` between two models, whose unknown words match however they are spelled."""
    if source == target:
        return np.arange(len(source), dtype=np.int32)
    found = translate(source, target)
    if source.unk_id is not None and target.unk_id is not None:
        found[found == target.unk_id], found[source.unk_id] = -1, target.unk_id
    return found


def unknown_names(chosen: str | None) -> list[str]:
    """The spellings that stand for the unknown word. KenLM reads two of them so in any file."""
    if chosen is None:
        return list(_USUAL_UNKNOWNS)
    if not isinstance(chosen, str) or len(chosen.split()) != 1 or chosen.strip() != chosen:
        raise TorchknError(f"--unk must be one word, such as '<UNK>', not {chosen!r}")
    if chosen in MARKERS[1:]:
        raise TorchknError(f"--unk cannot be {chosen}, which marks a sentence")
    return [chosen, *_USUAL_UNKNOWNS[:2]]


def spelling_unknown(vocab: Vocabulary, name: str) -> Vocabulary:
    """A vocabulary of words, with another spelling of its unknown word."""
    if vocab.index(name) != UNK:
        raise TorchknError(f"{name!r} is an ordinary word of this model, not its unknown word")
    (own, _), old = _spell([name]), vocab._offsets[1]
    offsets = np.append(0, vocab._offsets[1:] - old + len(own))
    return Vocabulary(np.append(own, vocab._spelling[old:]), offsets)


def with_one_unknown(
    vocab: Vocabulary, names: Iterable[str], chosen: str | None, settled: int = 0
) -> tuple[Vocabulary, Array | None]:
    """(the words without these other names of the unknown one, each new id if any has changed).

    It is spelled as `chosen`, or else as the first of those that occurs. The first `settled` words
    are those of an earlier model, and keep their ids.
    """
    others = np.unique(vocab.indices(names))
    if not len(others := others[others >= max(settled, len(MARKERS))]):
        return vocab if chosen is None else spelling_unknown(vocab, chosen), None
    name = chosen or vocab[others[0] if vocab[UNK] == MARKERS[UNK] else UNK]
    vocab, ids = select_words(vocab, ~np.isin(np.arange(len(vocab)), others))
    return spelling_unknown(vocab, name), ids.clip(UNK, None)


def joined(vocabs: Sequence[Vocabulary], extra: Iterable[str] = ()) -> Vocabulary:
    """All the words of some models. The unknown word keeps the first unusual spelling."""
    names = [each[UNK] for each in vocabs]
    known = dict.fromkeys(chain.from_iterable(islice(each, 1, None) for each in vocabs))
    unusual = (each for each in names if each != MARKERS[UNK] and each not in known)
    name = next(unusual, MARKERS[UNK])
    return vocabulary_of({name: None} | known | dict.fromkeys(w for w in extra if w not in names))


def select_words(vocab: Vocabulary, keep: Array) -> tuple[Vocabulary, Array]:
    """The words of a [V] mask, which must keep the markers, and each word's new id or -1."""
    sizes = np.diff(vocab._offsets)
    kept = Vocabulary(vocab._spelling[np.repeat(keep, sizes)], offsets_of(sizes[keep]))
    return kept, np.where(keep, np.cumsum(keep) - 1, -1).astype(np.int32)


def unspelled_words(vocab: Vocabulary) -> int:
    return vocab._unspelled


def need_spellings(vocab: Vocabulary, action: str) -> None:
    if missing := vocab._unspelled:
        raise TorchknError(
            f"{action}: the KenLM binary has no spelling for {missing:,} of its words; "
            "give a list of them, as in: torchkn convert MODEL OUT --vocab WORDS.txt"
        )


def with_spellings(vocab: Vocabulary, known: Iterable[bytes]) -> Vocabulary:
    """The vocabulary, with those of its unspelled words that are among `known` spelled out."""
    if not vocab._unspelled:
        return vocab
    words, given = list(vocab), [word for word in known if not word.startswith(UNSPELLED)]
    for word, index in zip(given, vocab._lexicon.find(hash_words(given)).tolist(), strict=True):
        if index >= 0:
            words[index] = word.decode("utf-8", "surrogateescape")
    return vocabulary_of(words, vocab.bos_id, vocab.eos_id, vocab.unk_id)


def as_lines(vocab: Vocabulary) -> bytes:
    """Every word, each ended by a line feed."""
    spelling = np.where(vocab._spelling == 10, np.uint8(32), vocab._spelling)
    return np.insert(spelling, vocab._offsets[1:], 10).tobytes()
