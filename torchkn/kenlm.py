"""The `kenlm` module's interface: `import torchkn.kenlm as kenlm`.

It opens checkpoints, ARPA files and KenLM's binaries. Scores are log10, and nothing here uses
PyTorch.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint
from torchkn.kernels.scalar import (
    CLOSED,
    CLOSING,
    NO_ROWS,
    NO_SUMS,
    OPENED,
    ROW,
    TOKEN_ROWS,
    ScalarScorer,
)
from torchkn.models.contract.kinds import kind_named
from torchkn.models.files.model_file import ModelFile, naming
from torchkn.runtime.arrays import LN10, Array
from torchkn.runtime.progress import progress_line
from torchkn.text.encoder import Encoder
from torchkn.text.vocabulary import EOS, UNK, ids_of
from torchkn.text.words import split_words

__all__ = [
    "ARPALoadComplain",
    "Config",
    "FullScoreReturn",
    "LanguageModel",
    "LoadMethod",
    "Model",
    "State",
]

_REMEMBERED = 1 << 18  # words


class LoadMethod:
    """KenLM's ways to load a file. They are accepted, and a model is mapped whatever they say."""

    LAZY, POPULATE_OR_LAZY, POPULATE_OR_READ, READ, PARALLEL_READ = range(5)


class ARPALoadComplain:
    """KenLM's levels of warning about slow ARPA files. They are accepted, and have no effect."""

    ALL, EXPENSIVE, NONE = range(3)


class Config:
    """KenLM's settings for loading. They are accepted, and have no effect."""

    def __init__(self) -> None:
        self.load_method = LoadMethod.POPULATE_OR_READ
        self.show_progress = True
        self.arpa_complain = ARPALoadComplain.ALL


class FullScoreReturn:
    """What `Model.BaseFullScore` says about one word.

    Attributes:
        log_prob: Its log10 probability.
        ngram_length: The length of the longest n-gram that matched.
        oov: Whether the word is outside the vocabulary.
    """

    __slots__ = ("log_prob", "ngram_length", "oov")

    def __init__(self, log_prob: float, ngram_length: int, oov: bool) -> None:
        self.log_prob, self.ngram_length, self.oov = log_prob, ngram_length, oov

    def __repr__(self) -> str:
        return f"FullScoreReturn({self.log_prob!r}, {self.ngram_length!r}, {self.oov!r})"


class State:
    """A context. Two are equal when every continuation scores the same after both."""

    _slots: tuple[int, ...] = ()  # empty: no context

    def _key(self) -> tuple[int, ...]:
        return self._slots if self._slots and max(self._slots) >= 0 else ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, State) and self._key() == other._key()

    def __lt__(self, other: "State") -> bool:
        return self._key() < other._key()

    def __le__(self, other: "State") -> bool:
        return self._key() <= other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __copy__(self) -> "State":
        copy = State()
        copy._slots = self._slots
        return copy

    def __deepcopy__(self, memo: object = None) -> "State":
        return self.__copy__()


def _utf8(text: str | bytes) -> bytes:
    if isinstance(text, str):
        return text.encode("utf-8", "surrogateescape")
    if isinstance(text, bytes):
        return text
    raise TypeError(f"Cannot convert {type(text)} to string")


def _not_a_state(*given: object) -> TypeError:
    kinds = " and ".join(type(each).__name__ for each in given)
    return TypeError(f"expected a State of torchkn.kenlm, not {kinds}")


class _Ids(dict[str | bytes, int]):
    """The ids of the words asked for so far."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder

    def __missing__(self, word: str | bytes) -> int:
        if len(self) >= _REMEMBERED:
            self.clear()
        spelled = self._encoder.normaliser(_utf8(word))
        if self._encoder.normaliser.strip_punctuation:
            spelled = spelled.strip()
        self[word] = found = self._encoder.vocab.index(spelled.decode("utf-8", "surrogateescape"))
        return found


class Model:
    """A language model that scores one sentence or one word at a time.

    Args:
        path: A checkpoint, an ARPA file or a KenLM binary, or `hf://OWNER/NAME/PATH`.
        config: Accepted for `kenlm`'s sake, and not used.

    Attributes:
        order: The length of the longest n-grams.
        path: The file's absolute path, as bytes.

    Raises:
        OSError: If the file cannot be opened as a model over words, as in `kenlm`.
    """

    def __init__(self, path: str | bytes | os.PathLike[str], config: Config | None = None) -> None:
        if config is not None and not hasattr(config, "load_method"):
            raise TypeError(f"config must be a Config, not {type(config).__name__}")
        try:
            with progress_line():
                identity = (file := ModelFile(os.fsdecode(path)).absolute()).identity()
                checkpoint = file.read()
            with naming(file.path):
                self._use(checkpoint, os.fsencode(file.path), identity)
        except TorchknError as error:
            raise OSError(str(error)) from None

    def _use(self, checkpoint: Checkpoint, path: bytes, identity: tuple[int, ...]) -> None:
        """`identity` is that of the file when it was read."""
        kind, encoder = kind_named(checkpoint.kind), checkpoint.encoder
        tables = kind.lookups(checkpoint, "torchkn.kenlm cannot use this model")
        if not encoder.over_words:
            raise TorchknError("this model is over a tokenizer's ids; use torchkn.load")
        self.path, self.order, self._identity = path, tables.order, identity
        self._checkpoint, self._encoder, self._ids = checkpoint, encoder, _Ids(encoder)
        self._scalar = ScalarScorer(tables, encoder.vocab)
        self._batch = kind.host_kernel(checkpoint)
        self._null, self._keeps_ascii = self._scalar.null, encoder.normaliser.keeps_ascii

    def _rows(self, sentence: str | bytes, bos: bool, eos: bool) -> Array:
        """A `ROW` for each token."""
        data = self._encoder.normaliser(_utf8(sentence))
        if text := self._scalar.text:
            rows = np.empty(len(data) // 2 + 2, ROW)
            flags = (OPENED if bos else 0) | (CLOSED if eos else 0) | TOKEN_ROWS
            if (count := text(data + CLOSING, flags, NO_SUMS, rows)[1]) >= 0:
                return rows[:count]
        assert self._batch is not None
        ids = ids_of(self._encoder.vocab, split_words(data + b"\n")).clip(UNK, None)
        ids = np.append(ids, np.int32(EOS)) if eos else ids
        logprob, order = self._batch(ids, np.array([0, len(ids)]), bos)
        return np.rec.fromarrays([logprob.astype(np.float64) / LN10, order, ids == UNK], ROW)

    def score(self, sentence: str | bytes, bos: bool = True, eos: bool = True) -> float:
        """Give a sentence's log10 probability, by default after `<s>` and with `</s>`."""
        if (text := self._scalar.text) is not None:
            if type(sentence) is str and sentence.isascii() and self._keeps_ascii:
                data = sentence.encode()
            else:
                data = self._encoder.normaliser(_utf8(sentence))
            flags = (OPENED if bos else 0) | (CLOSED if eos else 0)
            total, count = text(data + CLOSING, flags, NO_SUMS, NO_ROWS)
            if count >= 0:
                return total / LN10
        return float(self._rows(sentence, bos, eos)["log10"].sum())

    def perplexity(self, sentence: str | bytes) -> float:
        """Give a sentence's perplexity, over its words and `</s>`."""
        if (text := self._scalar.text) is not None:
            data = self._encoder.normaliser(_utf8(sentence))
            total, count = text(data + CLOSING, OPENED | CLOSED, NO_SUMS, NO_ROWS)
            if count >= 0:
                return 10.0 ** (-total / LN10 / count)
        return float(10.0 ** -self._rows(sentence, True, True)["log10"].mean())

    def full_scores(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True
    ) -> Iterator[tuple[float, int, bool]]:
        """Give each token's (log10 probability, matched length, OOV flag)."""
        return iter(self._rows(sentence, bos, eos).tolist())

    def BeginSentenceWrite(self, state: State) -> None:
        """Set a state to the start of a sentence, just after `<s>`."""
        if not isinstance(state, State):
            raise _not_a_state(state)
        state._slots = self._scalar.begin

    def NullContextWrite(self, state: State) -> None:
        """Set a state to no context at all."""
        if not isinstance(state, State):
            raise _not_a_state(state)
        state._slots = ()

    def BaseScore(self, in_state: State, word: str, out_state: State) -> float:
        """Give a word's log10 probability after `in_state`, and set `out_state` to follow it."""
        try:
            slots = in_state._slots or self._null
            score, _, out_state._slots = self._scalar.step(slots, self._ids[word])
        except AttributeError:
            raise _not_a_state(in_state, out_state) from None
        return score

    def BaseFullScore(self, in_state: State, word: str, out_state: State) -> FullScoreReturn:
        """Do as `BaseScore` does, and also give the matched length and the OOV flag."""
        index = self._ids[word]
        try:
            slots = in_state._slots or self._null
            score, length, out_state._slots = self._scalar.step(slots, index)
        except AttributeError:
            raise _not_a_state(in_state, out_state) from None
        return FullScoreReturn(score, length, index == UNK)

    def __contains__(self, word: str | bytes) -> bool:
        return self._ids[word] != UNK

    def __repr__(self) -> str:
        return f"<Model from {os.path.basename(self.path)!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)


class LanguageModel(Model):
    """`Model`'s older name."""
