"""An n-best list in memory, whatever file it came from."""

import math
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import PathLike

# What tables and JSON call the three fields, most specific first.
ID_NAMES = ("utt_id", "utterance_id", "uttid", "utt", "sentence_id", "id", "utterance", "key")
TEXT_NAMES = ("hypothesis", "hyp", "translation", "text", "transcript")
SCORE_NAMES = ("score", "first_pass", "logprob", "log_prob", "am_score")
ADDED_NAME = re.compile(r"torchkn_(lm\d+|neural|total)")  # what an earlier pass added to them
BATCH = 1024  # lines that are made and written at a time
_NO_SCORES = (bool, bytes)
_TENSOR = re.compile(r"tensor\(\[?([^,()\[\]]*)\]?(?:,[^()]*)?\)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|-inf(inity)?", re.ASCII | re.IGNORECASE)


class Ranking(NamedTuple):
    """What a writer needs."""

    rows: Array  # [H] hypotheses by utterance, best first
    offsets: Array  # [U + 1] where each utterance starts in `rows`
    # [H] each, in the order of `rows`: each new model's natural log-probability, and `total`.
    scores: dict[str, Array]
    acoustic_scale: float

    def ranks(self) -> Array:
        """[H] from 1."""
        return np.arange(len(self.rows)) - np.repeat(self.offsets[:-1], np.diff(self.offsets)) + 1

    def hypotheses(self) -> Iterator[tuple[Any, ...]]:
        """(row, *scores) in the new order. The total comes last."""
        columns = [self.rows, *self.scores.values()]
        return zip(*map(each_of, columns), strict=True)

    def utterances(self) -> Iterator[list[tuple[Any, ...]]]:
        """The same, in a list for each utterance."""
        hypotheses = self.hypotheses()
        return (list(islice(hypotheses, size)) for size in each_of(np.diff(self.offsets)))


def each_of(values: Array) -> Iterator[Any]:
    """`tolist`, a part at a time."""
    return chain.from_iterable(
        values[at : at + BATCH].tolist() for at in range(0, len(values), BATCH)
    )


@dataclass
class NBest:
    name: str
    utterances: list[str]  # for each hypothesis, in the order of the first pass's ties
    texts: list[str]
    scores: Array  # float64; higher is better
    write: Callable[[PathLike, Ranking], None] | None = None  # in the format it came in
    acoustic: Array | None = None  # Kaldi's or SRILM's, which `scores` then leaves out
    factored: list[str] | None = None  # Moses's texts with all their factors, as in `house|NN`

    def keep_known_factors(self, vocabularies: Sequence[Container[str]]) -> None:
        """Take the factors as parts of the words, if a model has them so."""
        if not self.factored:
            return
        sample = " ".join(self.factored[:200]).split()
        if any(word in vocab or word.lower() in vocab for vocab in vocabularies for word in sample):
            self.texts = self.factored


def as_score(value: Any, decimal_comma: bool = False) -> float | None:
    """A number, or -inf for a hypothesis that the decoder ruled out; None for anything else.

    Text may also be a printed tensor, such as `tensor(-5.58, device='cuda:0')`.
    """
    try:
        number = math.nan if isinstance(value, _NO_SCORES) else float(value)
    except (OverflowError, ValueError, TypeError):
        number = math.nan
    if isinstance(value, str) and (number != number or "_" in value or not value.isascii()):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        if tensor := _TENSOR.fullmatch(text):
            text = tensor[1].strip()
        text = text.replace(",", ".") if decimal_comma else text
        number = float(text) if _NUMBER.fullmatch(text) else math.nan
    return number if -1e100 < number < 1e100 or number == -math.inf else None


def not_a_score(value: Any) -> str:
    return f"the score {repr(value)[:60]} is not a number"


def field_named(names: Iterable[str], wanted: Sequence[str]) -> str | None:
    """The one of `names` that means what `wanted` lists, however it is capitalised or spaced."""
    plain = {re.sub(r"[\s-]+", "_", name.strip().lower()): name for name in names}
    return next((plain[name] for name in wanted if name in plain), None)


def from_memory(lists: Mapping[Any, Iterable[Any]] | Iterable[Iterable[Any]]) -> NBest:
    """From {id: [(text, score), ...]}, or from a sequence of such lists."""
    utterances, texts, scores = list[Any](), list[str](), []
    for key, hypotheses in lists.items() if isinstance(lists, Mapping) else enumerate(lists):
        before = len(texts)
        for each in getattr(hypotheses, "nbest", hypotheses):  # a decoder's transcript has a list
            pair = (each.text, each.score) if hasattr(each, "nbest") else each
            if not isinstance(pair, Sequence) or len(pair) != 2 or not isinstance(pair[0], str):
                raise TorchknError(f"utterance {key}: a hypothesis must be a pair (text, score)")
            if (score := as_score(pair[1])) is None:
                raise TorchknError(f"utterance {key}: {not_a_score(pair[1])}")
            utterances.append(key)
            texts.append(pair[0])
            scores.append(score)
        if len(texts) == before:
            raise TorchknError(f"utterance {key}: there are no hypotheses")
    return NBest("the n-best list", utterances, texts, np.array(scores))
