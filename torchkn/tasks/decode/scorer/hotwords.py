"""The public list of hotwords, and what a decoder makes of it."""

import math
import os
import threading
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.tasks.decode.scorer.language import make_language
from torchkn.tasks.decode.scorer.phrase_files import WEIGHT_LIMIT, Spoken
from torchkn.tasks.decode.scorer.phrases import fold, weighted
from torchkn.tasks.decode.scorer.pickles import PlainPickle
from torchkn.tasks.decode.scorer.reader import Language, WordWeights
from torchkn.tasks.decode.scorer.rewriting import Rewriter, without_accents
from torchkn.tasks.decode.scorer.speller import Speller

# What a blocked word costs in the search. A close rival then wins. More would only make the search
# misspell the word, or glue it to the next.
_BLOCKED = -5.0


class Prepared(NamedTuple):
    language: Language
    rewriter: Rewriter | None
    any: bool  # whether there are hotwords


class Hotwords(PlainPickle):
    """A list of hotwords, which each decoder prepares only the first time that it is used.

    Args:
        phrases: Strings or `(string, weight)` pairs, a mapping from strings to weights, or the
            `Path` of a file. A weight of -200 blocks its phrase.
        spoken: For phrases that are not said as they are written, a mapping to what is said, such
            as `{"Q4": ["q four", "quarter four"]}`. These phrases need not be among `phrases`.
        blocked: Words or phrases that are never written. Unless a close rival is heard, each is
            left out of the transcript.
        keep_case: Write each hotword with its own capitals, and not in the case of the labels.

    Raises:
        TorchknError: A phrase is not a string, or a weight is not a number from -200 to 200.

    Example:
        ```python
        names = torchkn.Hotwords(["José"], spoken={"COVID-19": "covid nineteen"}, keep_case=True)
        transcripts = decoder(logits, hotwords=names)
        ```
    """

    _public_name = "torchkn:Hotwords"

    def __init__(
        self,
        phrases: hints.Phrases | None = None,
        *,
        spoken: Mapping[str, str | Iterable[str]] | None = None,
        blocked: Iterable[str] = (),
        keep_case: bool = False,
    ) -> None:
        given = weighted(phrases, None)
        forms = {str(each): list(each.forms) for each in given if isinstance(each, Spoken)}
        if not isinstance(spoken, Mapping | None):
            raise TorchknError("spoken must be a mapping from each phrase to what is said")
        for phrase, own in (spoken or {}).items():
            forms[phrase] = list(weighted(own, None))
        given = (
            weighted(list(forms), None)
            | given
            | dict.fromkeys(weighted(blocked, None), -WEIGHT_LIMIT)
        )
        weights = {str(phrase): None if math.isnan(w) else w for phrase, w in given.items()}
        self.__setstate__({"weights": weights, "spoken": forms, "keep_case": bool(keep_case)})

    def __getstate__(self) -> dict[str, Any]:
        return self._given

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._given, self._lock = state, threading.Lock()
        self._prepared = WeakKeyDictionary[Speller, tuple[Any, Prepared]]()

    def __len__(self) -> int:
        return len(self._given["weights"])

    def __repr__(self) -> str:
        return f"Hotwords({len(self):,} phrases)"


def are_alike(one: Hotwords, other: Hotwords) -> bool:
    return one._given == other._given


def _heard(
    speller: Speller, given: Mapping[str, Any], usual: float
) -> tuple[dict[str, float], dict[str, str]]:
    """(the weight of each phrase to listen for, what to write for those that change)."""
    weights = {phrase: usual if own is None else own for phrase, own in given["weights"].items()}
    written = (
        {phrase: phrase for phrase, own in weights.items() if own > 0} if given["keep_case"] else {}
    )
    letters = set(speller.spelled.for_phrases[0].tobytes())
    case = str.upper if b"".join(speller.labels.texts).isupper() else str.lower

    def spellable(phrase: str) -> bool:
        return speller.spellings is not None or letters.issuperset(
            fold(phrase.encode("utf-8", "replace"))
        )

    for phrase in [p for p in weights if p in given["spoken"] or not p.isascii()]:
        own, forms = weights.pop(phrase), given["spoken"].get(phrase, [])
        text = phrase if forms or given["keep_case"] else case(phrase)
        bare = without_accents(phrase)
        # Marks are not heard, so "C++" and "20%" would also take the place of "c" and "20".
        heard = not forms or ((bare[:1] + bare[-1:]).isalnum() and spellable(bare))
        if not heard:
            written.pop(phrase, None)
        for form in [phrase] * heard + forms:
            said = (
                form
                if spellable(form) or not spellable(without_accents(form))
                else without_accents(form)
            )
            weights[said] = own
            written |= {said: text} if forms or said != form else {}
    blocked = [phrase for phrase, own in weights.items() if own <= -WEIGHT_LIMIT]
    return weights | dict.fromkeys(blocked, _BLOCKED), written | dict.fromkeys(blocked, "")


def prepare(hotwords: Hotwords, speller: Speller, weights: WordWeights, usual: float) -> Prepared:
    """`usual` is the weight of a phrase that has none of its own."""
    with hotwords._lock:
        settings, found = hotwords._prepared.get(speller, (None, None))
        if found is None or settings != (weights, usual):
            phrases, written = _heard(speller, hotwords._given, usual)
            language = make_language(speller, weights, phrases)
            found = Prepared(language, Rewriter(written) if written else None, bool(phrases))
            hotwords._prepared[speller] = (weights, usual), found
        return found


def _is_list(item: Any) -> bool:
    """Whether an item is a list of hotwords, and not one hotword or a pair with its weight."""
    if isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], str):
        return isinstance(item[1], tuple | list) or (
            isinstance(item[1], str) and not item[1].lstrip("+-").replace(".", "", 1).isdecimal()
        )
    return item is None or isinstance(item, Hotwords | os.PathLike | Mapping | list | tuple | set)


def for_each(given: Any, count: int) -> list[Any] | None:
    """Each utterance's own list, or None if one list is for all."""
    if not (isinstance(given, list | tuple) and given and all(map(_is_list, given))):
        return None
    if len(given) != count:
        raise TorchknError(f"there are {len(given):,} lists of hotwords for {count:,} utterances")
    return list(given)
