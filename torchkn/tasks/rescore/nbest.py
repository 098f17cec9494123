"""An n-best list in memory, whatever file it came from."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import PathLike

# What tables and JSON call the three fields, most specific first.
ID_NAMES = ("utt_id", "utterance_id", "uttid", "utt", "sentence_id", "id", "utterance", "key")
TEXT_NAMES = ("hypothesis", "hyp", "translation", "text", "transcript")
SCORE_NAMES = ("score", "first_pass", "logprob", "log_prob", "am_score")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|-inf(inity)?", re.ASCII | re.IGNORECASE)


class Ranking(NamedTuple):
    """What a writer needs."""

    rows: list[int]  # hypotheses by utterance, best first
    ranks: list[int]  # of each of those, from 1
    features: dict[str, list[float]]  # each new model's natural log-probability, by hypothesis
    totals: list[float]


@dataclass
class NBest:
    name: str
    utterances: list[str]  # for each hypothesis, in the order of the first pass's ties
    texts: list[str]
    scores: Array  # float64; higher is better
    write: Callable[[PathLike, Ranking], None] | None = None  # in the format it came in
    acoustic: Array | None = None  # Kaldi's acoustic score, which `scores` then leaves out


def parse_score(value: Any, where: str, decimal_comma: bool = False) -> float:
    """A number, or -inf for a hypothesis that the decoder ruled out."""
    number = math.nan
    if isinstance(value, str):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        text = text.replace(",", ".") if decimal_comma else text
        number = float(text) if _NUMBER.fullmatch(text) else number
    elif not isinstance(value, bool) and hasattr(value, "__float__"):
        try:
            number = float(value)
        except (OverflowError, ValueError, TypeError):
            number = math.nan
    if not (abs(number) < 1e100 or number == -math.inf):
        raise TorchknError(f"{where}: the score {repr(value)[:60]} is not a number")
    return number


def field_named(names: Iterable[str], wanted: Sequence[str]) -> str | None:
    """The one of `names` that means what `wanted` lists, however it is capitalised or spaced."""
    plain = {re.sub(r"[\s-]+", "_", name.strip().lower()): name for name in names}
    return next((plain[name] for name in wanted if name in plain), None)


def from_memory(lists: Mapping[Any, Iterable[Any]] | Iterable[Iterable[Any]]) -> NBest:
    """From {id: [(text, score), ...]}, or from a sequence of such lists."""
    utterances, texts, scores = list[Any](), list[str](), []
    for key, hypotheses in lists.items() if isinstance(lists, Mapping) else enumerate(lists):
        before = len(texts)
        for pair in hypotheses:
            if not isinstance(pair, Sequence) or len(pair) != 2 or not isinstance(pair[0], str):
                raise TorchknError(f"utterance {key}: a hypothesis must be a pair (text, score)")
            utterances.append(key)
            texts.append(pair[0])
            scores.append(parse_score(pair[1], f"utterance {key}"))
        if len(texts) == before:
            raise TorchknError(f"utterance {key}: there are no hypotheses")
    return NBest("the n-best list", utterances, texts, np.array(scores))
