"""Looking at a decoder's first texts for signs that its labels were misread."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from torchkn.errors import warn
from torchkn.tasks.decode.labels.boundaries import in_unspaced_script
from torchkn.tasks.decode.labels.description import GIVEN, Labels
from torchkn.text.vocabulary import Vocabulary

_SAMPLE, _CALLS, _TEXTS = 1000, 10, 50  # at most: characters, calls, and texts from one call
_MARK = re.compile(r"</?\w+>|@@|##|[|_#@+^~*=$]")
_GLUED = 30  # letters; hardly any word is this long
_FEWEST_WORDS, _UNKNOWN = 10, 0.8
_FLAG = "--word-boundary (word_boundary= in Python)"


def _parting_doubt(labels: Labels, words: list[str]) -> str | None:
    for mark, count in Counter(_MARK.findall(" ".join(words))).most_common(1):
        if count >= 2 and 3 * count >= len(words):
            return (
                f"the text is full of {mark!r}; if that parts words, give {_FLAG}, and if it "
                "should not be written, give --silent (silent=)"
            )
    letters = [sum(map(str.isalpha, word)) for word in words]
    if 2 * sum(count for count in letters if count >= _GLUED) > sum(letters):
        return (
            f"the words seem glued together, as in {max(words, key=len)[:40]!r}; the labels were "
            f"read so that {labels.boundary}, and {_FLAG} overrules that"
        )
    return None


def _model_doubt(vocab: Vocabulary, words: list[str]) -> str | None:
    bare = (re.sub(r"^[^\w]+|[.,;:?!\"]+$", "", unicodedata.normalize("NFC", w)) for w in words)
    distinct = list(dict.fromkeys(filter(None, bare)))
    cases = (str, str.lower, str.upper, str.capitalize)
    unknown = [word for word in distinct if not any(case(word) in vocab for case in cases)]
    if len(distinct) < _FEWEST_WORDS or len(unknown) <= _UNKNOWN * len(distinct):
        return None
    return (
        f"the language model lacks {len(unknown)} of the first {len(distinct)} words, such as "
        f"{unknown[0][:40]!r}; check its language, the order of --labels, and {_FLAG}"
    )


class Outcome:
    """Warns at most once, and costs nothing after the first few texts."""

    def __init__(self) -> None:
        self._seen, self._calls = "", 0

    def check(self, texts: Iterable[str], labels: Labels, vocab: Vocabulary | None) -> None:
        """`vocab` is the language model's, if that is over words."""
        if self._calls >= _CALLS or labels.boundary is None:
            return
        self._seen = " ".join([self._seen, *islice(texts, _TEXTS)])[:_SAMPLE]
        words = self._seen.split()
        words = [w for w, no in zip(words, in_unspaced_script(words), strict=True) if not no]
        doubt = None if labels.evidence.boundary == GIVEN else _parting_doubt(labels, words)
        if doubt is None and vocab is not None:
            doubt = _model_doubt(vocab, words)
        self._calls += _CALLS if doubt or len(self._seen) == _SAMPLE else 1
        if doubt:
            warn(doubt)
