"""The public list of hotwords, and what a decoder makes of it."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from itertools import repeat
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from torchkn import _hints as hints
from torchkn.errors import TorchknError, warn
from torchkn.tasks.decode.scorer.language import make_language
from torchkn.tasks.decode.scorer.phrase_files import WEIGHT_LIMIT, Spoken
from torchkn.tasks.decode.scorer.phrases import weighted
from torchkn.tasks.decode.scorer.pickles import PlainPickle
from torchkn.tasks.decode.scorer.reader import Language, WordWeights
from torchkn.tasks.decode.scorer.rewriting import Rewriter, without_accents
from torchkn.tasks.decode.scorer.speller import Speller
from torchkn.tasks.evaluate.terms import count_terms
from torchkn.text.phrases import PhraseMatcher, fold

# What a blocked word costs in the search. A close rival then wins. More would only make the search
# misspell the word, or glue it to the next.
_BLOCKED = -5.0
_RECENT = 4
# Of the usual weight, by a phrase's bytes. A letter or two is heard almost anywhere.
_SHORT_SHARES = {1: 0.4, 2: 0.4}


class Prepared(NamedTuple):
    language: Language
    rewriter: Rewriter | None
    any: bool  # whether there are hotwords


class Hotwords(PlainPickle):
    """A list of hotwords for any decoder, recogniser or `PhraseBoost`, or for `rescore`.

    A phrase matches whole words in any case, also before `'s` or a Korean particle. A decoder
    prepares the list only the first time that it is used.

    Args:
        phrases: Strings or `(string, weight)` pairs, a mapping from strings to weights, or the
            name of a file. A weight of -200 blocks its phrase.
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
        given = weighted(list(forms), None) | given
        given |= dict.fromkeys(weighted(blocked, None), -WEIGHT_LIMIT)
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


def recently_used(given: Any, recent: list[Hotwords]) -> Hotwords:
    """A plain list as `Hotwords`. Lately used ones are kept in `recent`, and so stay prepared."""
    if isinstance(given, Hotwords):
        return given
    new = Hotwords(given)
    found = next((each for each in recent if each._given == new._given), new)
    recent[:] = [found, *(each for each in recent if each is not found)][:_RECENT]
    return found


def as_hotwords(given: Any) -> Hotwords:
    return given if isinstance(given, Hotwords) else Hotwords(given)


def is_blocked(weight: float) -> bool:
    return weight <= -WEIGHT_LIMIT


def weights_of(
    hotwords: Hotwords, usual: float | Callable[[list[str]], Iterable[float]]
) -> dict[str, float]:
    """Of each phrase as it is written. `usual` is for those that have no weight of their own."""
    given = hotwords._given["weights"]
    plain = [phrase for phrase, own in given.items() if own is None]
    pairs = zip(plain, usual(plain) if callable(usual) else repeat(usual), strict=False)
    filled = {p: w * _SHORT_SHARES.get(len(p.encode(errors="replace")), 1) for p, w in pairs}
    return dict(given | filled)


def term_matcher(hotwords: Hotwords) -> PhraseMatcher:
    """It finds each phrase in its written form and its spoken ones, and gives the written one."""
    given = hotwords._given
    spoken = {form: phrase for phrase, forms in given["spoken"].items() for form in forms}
    return PhraseMatcher(spoken | {phrase: phrase for phrase in given["weights"]})


def terms_in(hotwords: Hotwords, texts: Iterable[str], references: Iterable[str]) -> dict[str, Any]:
    """How often each phrase that is not held back was found, missed and falsely written."""
    terms = {phrase for phrase, own in weights_of(hotwords, 1).items() if own >= 0}
    return count_terms(term_matcher(hotwords), terms, texts, references)


def listened_for(
    hotwords: Hotwords,
    weights: dict[str, float],
    spellable: Callable[[str], bool] = lambda _: True,
    case: Callable[[str], str] = str,
) -> tuple[dict[str, float], Rewriter | None]:
    """From `weights_of`: the weight of each form to listen for, and what rewrites those forms."""
    spoken, keep_case = hotwords._given["spoken"], hotwords._given["keep_case"]
    written = {phrase: phrase for phrase, own in weights.items() if own > 0} if keep_case else {}
    for phrase in [p for p in weights if p in spoken or not p.isascii()]:
        own, forms = weights.pop(phrase), spoken.get(phrase, [])
        text, bare = phrase if forms or keep_case else case(phrase), without_accents(phrase)
        # Marks are not heard, so "C++" and "20%" would also take the place of "c" and "20".
        heard = not forms or ((bare[:1] + bare[-1:]).isalnum() and spellable(bare))
        if not heard:
            written.pop(phrase, None)
        for form in [phrase] * heard + forms:
            as_it_is = spellable(form) or not spellable(without_accents(form))
            weights[said := form if as_it_is else without_accents(form)] = own
            written |= {said: text} if forms or said != form else {}
    written |= {phrase: "" for phrase, own in weights.items() if is_blocked(own)}
    return weights, Rewriter(written) if written else None


def softened(weights: Mapping[str, float]) -> dict[str, float]:
    """For a search whose text is then rewritten, which takes out what is blocked."""
    return {phrase: _BLOCKED if is_blocked(own) else own for phrase, own in weights.items()}


def _for_labels(
    hotwords: Hotwords, speller: Speller, weights: WordWeights, usual: float
) -> Prepared:
    letters, listed = set(speller.spelled.for_phrases[0].tobytes()), speller.spellings is not None

    def spellable(phrase: str) -> bool:
        return listed or letters.issuperset(fold(phrase.encode("utf-8", "replace")))

    case = str.upper if b"".join(speller.labels.texts).isupper() else str.lower
    phrases, rewriter = listened_for(hotwords, weights_of(hotwords, usual), spellable, case)
    language = make_language(speller, weights, softened(phrases), endings=True)
    return Prepared(language, rewriter, bool(phrases))


def prepare(hotwords: Hotwords, speller: Speller, weights: WordWeights, usual: float) -> Prepared:
    """`usual` is the weight of a phrase that has none of its own."""
    with hotwords._lock:
        settings, found = hotwords._prepared.get(speller, (None, None))
        if found is None or settings != (weights, usual):
            found = _for_labels(hotwords, speller, weights, usual)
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
    if not (isinstance(given, list | tuple) and given):
        return None
    if not all(map(_is_list, given)):
        # ["room", "101"] may be two phrases, or a phrase and a weight that a file's reader gave.
        rows = (_is_list(x) or (type(x) is list and isinstance(x[1], str)) for x in given)
        if len(given) != count or not all(rows):
            return None
        warn(f"hotwords: {given[0]!r} is taken for one utterance's list; give weights as numbers")
    if len(given) != count:
        raise TorchknError(f"there are {len(given):,} lists of hotwords for {count:,} utterances")
    return list(given)
