"""An n-best list in memory, whatever file it came from."""

import math
import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.models.files.model_file import naming
from torchkn.runtime.arrays import Array, segment_sums
from torchkn.runtime.files import PathLike

FIELD_NAMES = {  # what tables and JSON call each field, most specific first
    "id": ("utt_id", "utterance_id", "uttid", "utt", "sentence_id", "id", "utterance", "key"),
    "text": ("hypothesis", "hyp", "translation", "text", "transcript"),
    "score": ("score", "first_pass", "logprob", "log_prob", "am_score"),
    "list": ("hypotheses", "nbest", "n_best", "hyps"),
    "rank": ("rank",),
}
WRITTEN = r"lm\d+|neural\d*|prior|recording|recombined|hotwords|ngrams"  # columns in a full list
ADDED_NAME = re.compile(rf"torchkn_({WRITTEN}|total)")  # what an earlier pass added to them
BATCH = 1024  # lines that are made and written at a time
_NO_SCORES = (bool, bytes)
_TENSOR = re.compile(r"tensor\(\[?([^,()\[\]]*)\]?(?:,[^()]*)?\)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|-inf(inity)?", re.ASCII | re.IGNORECASE)


class Recombined(int):
    """In place of a row of the file: that of the hypothesis which this one was made from."""

    text: str
    score: float  # the estimates of its first pass
    acoustic: float

    def __new__(cls, base: int, row: int, nbest: "NBest") -> "Recombined":
        made = super().__new__(cls, base)
        made.text, made.score = nbest.texts[row], float(nbest.scores[row])
        made.acoustic = 0.0 if nbest.acoustic is None else float(nbest.acoustic[row])
        return made


class Ranking(NamedTuple):
    """What a writer needs."""

    rows: Array  # [H] hypotheses by utterance, best first
    offsets: Array  # [U + 1] where each utterance starts in `rows`
    # [H] each, in the order of `rows`: each new model's natural log-probability, and `total`.
    scores: dict[str, Array]
    acoustic_scale: float
    nbest: "NBest"

    def sources(self) -> Array:
        """[H] the row of the file that each is written like. A recombined one has its base's."""
        return self.rows if self.nbest.bases is None else self.nbest.bases[self.rows]

    def ranks(self) -> Array:
        """[H] from 1."""
        return np.arange(len(self.rows)) - np.repeat(self.offsets[:-1], np.diff(self.offsets)) + 1

    def written(self) -> Array:
        """[H] whether each is in a full list, which may have no room for more than it had."""
        had = segment_sums(self.rows == self.sources(), self.offsets)
        return np.asarray(self.nbest.may_grow | (self.ranks() <= had.repeat(np.diff(self.offsets))))

    def hypotheses(self) -> Iterator[tuple[Any, ...]]:
        """(row, *scores) in the new order. The total comes last."""
        pairs = zip(each_of(self.rows), each_of(self.sources()), strict=True)
        rows = (row if row == base else Recombined(base, row, self.nbest) for row, base in pairs)
        return zip(rows, *map(each_of, self.scores.values()), strict=True)

    def utterances(self) -> Iterator[list[tuple[Any, ...]]]:
        """The same, in a list for each utterance."""
        hypotheses = self.hypotheses()
        return (list(islice(hypotheses, size)) for size in each_of(np.diff(self.offsets)))


def each_of(values: Array) -> Iterator[Any]:
    """`tolist`, a part at a time."""
    parts = (values[at : at + BATCH].tolist() for at in range(0, len(values), BATCH))
    return chain.from_iterable(parts)


@dataclass
class NBest:
    name: str
    utterances: list[str]  # for each hypothesis, in the order of the first pass's ties
    texts: list[str]
    scores: Array  # float64; higher is better
    write: Callable[[PathLike, Ranking], None] | None = None  # in the format it came in
    acoustic: Array | None = None  # Kaldi's or SRILM's, which `scores` then leaves out
    factored: list[str] | None = None  # Moses's texts with all their factors, as in `house|NN`
    fields: dict[str, Array] | None = None  # the numeric fields that were asked for
    bases: Array | None = None  # after recombination, each row or the one that it was made from
    may_grow: bool = True  # without ids, an utterance must keep its number of lines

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


@lru_cache(maxsize=64)
def layout_of(names: tuple[str, ...]) -> dict[str, Any]:
    """Which of `names` is each field, however it is capitalised or spaced; or None."""
    plain = {re.sub(r"[\s-]+", "_", name.strip().lower()): name for name in names}
    return {
        field: next((plain[name] for name in wanted if name in plain), None)
        for field, wanted in FIELD_NAMES.items()
    }


def as_field(record: Mapping[str, Any], name: str, decimal_comma: bool = False) -> float:
    """Raises an error without a place."""
    if name not in record:
        raise TorchknError(f"there is no field named {name!r} for --feature")
    if (number := as_score(record[name], decimal_comma)) is None or number == -math.inf:
        raise TorchknError(f"the feature {name!r} is {repr(record[name])[:60]}, not a number")
    return number


def from_memory(lists: Any, wanted: Sequence[str] = ()) -> NBest:
    """From {id: [(text, score), ...]}, or a sequence of such lists. A pair may be a mapping."""
    fields = {name: list[float]() for name in wanted}
    utterances, texts, scores = list[Any](), list[str](), []
    for key, hypotheses in lists.items() if isinstance(lists, Mapping) else enumerate(lists):
        before = len(texts)
        listed: Any = getattr(hypotheses, "nbest", hypotheses)  # a decoder's transcript has a list
        for each in listed:
            pair = (each.text, each.score) if hasattr(each, "nbest") else each
            if isinstance(record := pair, Mapping):
                pair = record.get("text"), record.get("score")
            if not isinstance(pair, Sequence) or len(pair) != 2 or not isinstance(pair[0], str):
                raise TorchknError(f"utterance {key}: a hypothesis must be a pair (text, score)")
            if (score := as_score(pair[1])) is None:
                raise TorchknError(f"utterance {key}: {not_a_score(pair[1])}")
            utterances.append(key)
            texts.append(pair[0])
            scores.append(score)
            for name, values in fields.items():
                with naming(f"utterance {key}"):
                    values.append(as_field(record if isinstance(record, Mapping) else {}, name))
        if len(texts) == before:
            raise TorchknError(f"utterance {key}: there are no hypotheses")
    found = {name: np.array(values) for name, values in fields.items()}
    return NBest("the n-best list", utterances, texts, np.array(scores), fields=found)
