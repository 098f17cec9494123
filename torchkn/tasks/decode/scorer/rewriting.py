"""Writing a hotword as it is spelled when it was heard in another form, or leaving it out."""

import unicodedata
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.text.phrases import PhraseMatcher

_PLAIN = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "æ": "ae", "œ": "oe", "þ": "th"}
)


def without_accents(phrase: str) -> str:
    letters = unicodedata.normalize("NFKD", phrase.lower().translate(_PLAIN))
    return "".join(each for each in letters if not unicodedata.combining(each))


def _starts(words: Sequence[str]) -> list[int]:
    """Of each word, and of one more, when spaces join them."""
    return list(accumulate((len(word) + 1 for word in words), initial=0))


def _replace(matcher: PhraseMatcher, rows: list[tuple[str, int, int]]) -> bool:
    """Rewrite (word, first heard word, last) in place. Returns whether anything matched."""
    heard = [row[0] for row in rows]
    starts, matches = _starts(heard), list(matcher.find(" ".join(heard)))
    for text, start, stop, end in reversed(matches):
        first, last = (bisect_right(starts, at) - 1 for at in (start, end - 1))
        old = rows[first : last + 1]
        before = old[0][0][: start - starts[first]]
        after = old[-1][0][(stop if text else end) - starts[last] :]
        # The marks round a phrase stay, unless it has them itself, or nothing else is left.
        if text.startswith(before) and not before.isalnum():
            before = ""
        if text.endswith(after) and not after.isalnum():
            after = ""
        whole = before + " ".join(text.split()) + after
        words = whole.split(" ") if text or any(map(str.isalnum, whole)) else []
        spans = [row[1:] for row in old]
        spans = spans if len(words) == len(old) else [(old[0][1], old[-1][2])] * len(words)
        rows[first : last + 1] = [(word, *span) for word, span in zip(words, spans, strict=True)]
    return bool(matches)


class Rewriter:
    """`written` has what to write for each phrase that is heard. That may be nothing."""

    def __init__(self, written: Mapping[str, str]) -> None:
        self._all = PhraseMatcher(written)
        self._blocked = PhraseMatcher({phrase: "" for phrase, text in written.items() if not text})

    def settled(self, texts: Sequence[str]) -> int:
        """How many of these words are written the same, whatever follows them."""
        text = " ".join(texts)
        if (at := self._all.unfinished(text)) == len(text):
            return len(texts)
        return bisect_right(_starts(texts), at) - 1

    def __call__(self, texts: list[str]) -> tuple[list[str], Array, Array]:
        """(the words to write, the first and the last heard word of each)."""
        rows = [(text, at, at) for at, text in enumerate(texts)]
        changed = _replace(self._all, rows)
        while changed:  # a gap may have joined the halves of a blocked phrase
            changed = _replace(self._blocked, rows)
        spans = np.array([row[1:] for row in rows], np.int64).reshape(-1, 2)
        return [row[0] for row in rows], spans[:, 0], spans[:, 1]

    def of_text(self, text: str) -> str:
        return " ".join(self(text.split(" "))[0])
