"""`import torchkn.kenlm as kenlm`: the `kenlm` module's interface, on checkpoints and ARPA files.

Scores are log10. Nothing here uses PyTorch.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.kernels import scalar
from torchkn.models.kinds import tables_for
from torchkn.models.model_file import ModelFile, naming
from torchkn.runtime.progress import progress_line
from torchkn.text.encoder import Encoder
from torchkn.text.lexicon import PADDING
from torchkn.text.vocabulary import BOS, EOS, UNK

__all__ = [
    "ARPALoadComplain",
    "Config",
    "FullScoreReturn",
    "LanguageModel",
    "LoadMethod",
    "Model",
    "State",
]

_CLOSING = b"\n" + PADDING[1:]
_REMEMBERED = 1 << 18  # words


class LoadMethod:
    LAZY, POPULATE_OR_LAZY, POPULATE_OR_READ, READ, PARALLEL_READ = range(5)


class ARPALoadComplain:
    ALL, EXPENSIVE, NONE = range(3)


class Config:
    """Accepted and not needed: a checkpoint is always mapped."""

    def __init__(self) -> None:
        self.load_method = LoadMethod.POPULATE_OR_READ
        self.show_progress = True
        self.arpa_complain = ARPALoadComplain.ALL


class FullScoreReturn:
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
    """Errors in loading are `OSError`, as in `kenlm`."""

    def __init__(self, path: str | bytes | os.PathLike[str], config: Config | None = None) -> None:
        name = os.path.abspath(os.fsdecode(path))
        self.path = os.fsencode(name)
        try:
            with progress_line():
                checkpoint = ModelFile(name).read()
            with naming(name):
                self._tables = tables_for(checkpoint, "torchkn.kenlm cannot use this model")
                encoder, vocab = checkpoint.encoder, checkpoint.encoder.vocab
                if not encoder.over_words:
                    raise TorchknError("this model is over a tokenizer's ids; use torchkn.load")
        except TorchknError as error:
            raise OSError(str(error)) from None
        self.order = self._tables.order
        self._plan, self._ids, self._normalise = (
            self._tables.plan,
            _Ids(encoder),
            encoder.normaliser,
        )
        self._null = (-1,) * max(self.order - 1, 1)
        extended = self.order > 1 and self._tables.unigrams.view(np.int32)[2 * BOS + 1]
        self._begin = (BOS, *self._null[1:]) if extended else self._null
        lexicon = vocab._lexicon
        self._arguments = self._plan, lexicon.entries, lexicon.spelling, lexicon.offsets
        self._step = scalar.step.direct(self._plan, self._null, 0)
        self._sentence = scalar.sentence.direct(*self._arguments, _CLOSING, 0, 0)

    def _run(self, sentence: str | bytes, bos: bool, eos: bool) -> tuple[float, Any]:
        data = self._normalise(_utf8(sentence)) + _CLOSING
        return self._sentence(
            *self._arguments, data, self._begin[0] if bos else -1, EOS if eos else -1
        )

    def score(self, sentence: str | bytes, bos: bool = True, eos: bool = True) -> float:
        return self._run(sentence, bos, eos)[0]

    def perplexity(self, sentence: str | bytes) -> float:
        total, rows = self._run(sentence, True, True)
        return 10.0 ** (-total / rows.shape[1])

    def full_scores(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True
    ) -> Iterator[tuple[float, int, bool]]:
        """(score, matched length, OOV) for each word."""
        scores, lengths, ids = self._run(sentence, bos, eos)[1].tolist()
        return zip(scores, map(int, lengths), map(float(UNK).__eq__, ids), strict=True)

    def BeginSentenceWrite(self, state: State) -> None:
        state._slots = self._begin

    def NullContextWrite(self, state: State) -> None:
        state._slots = ()

    def BaseScore(self, in_state: State, word: str, out_state: State) -> float:
        score, _, out_state._slots = self._step(
            self._plan, in_state._slots or self._null, self._ids[word]
        )
        return score

    def BaseFullScore(self, in_state: State, word: str, out_state: State) -> FullScoreReturn:
        index = self._ids[word]
        score, length, out_state._slots = self._step(
            self._plan, in_state._slots or self._null, index
        )
        return FullScoreReturn(score, length, index == UNK)

    def __contains__(self, word: str | bytes) -> bool:
        return self._ids[word] != UNK

    def __repr__(self) -> str:
        return f"<Model from {os.path.basename(self.path)!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)


class LanguageModel(Model):
    """`Model`'s older name."""
