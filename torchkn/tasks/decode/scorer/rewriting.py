"""Writing a hotword as it is spelled when it was heard in another form, or leaving it out."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.scorer.phrases import fold
from torchkn.text.normaliser import is_unspaced

_PLAIN = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "æ": "ae", "œ": "oe", "þ": "th"}
)
_EDGES = re.compile(r"([^\w']*).*?([^\w']*)", re.DOTALL)


def without_accents(phrase: str) -> str:
    letters = unicodedata.normalize("NFKD", phrase.lower().translate(_PLAIN))
    return "".join(each for each in letters if not unicodedata.combining(each))


def _keys(texts: Sequence[str]) -> list[tuple[str, ...]]:
    """Each text's words as phrases are compared. In a script without spaces, each character."""
    lines = "\n".join(text.replace("\n", " ") for text in texts).encode("utf-8", "replace")
    folded = fold(lines).decode()
    codes = np.unique(np.frombuffer(folded.encode("utf-32-le"), np.uint32))
    folded = folded.translate({c: f" {chr(c)} " for c in codes[is_unspaced(codes)].tolist()})
    return [tuple(line.split()) for line in folded.split("\n")][: len(texts)]


class Rewriter:
    """`written` has what to write for each phrase that is heard. That may be nothing."""

    def __init__(self, written: Mapping[str, str]) -> None:
        self._written = dict(zip(_keys(list(written)), written.values(), strict=True))
        self._starts = {key[:size] for key in self._written for size in range(1, len(key) + 1)}
        self._blocker: Rewriter | None = None
        if blocked := {phrase: "" for phrase, text in written.items() if not text}:
            self._blocker = self if len(blocked) == len(written) else Rewriter(blocked)

    def _matches(self, texts: Sequence[str]) -> tuple[list[tuple[int, int, str]], int]:
        """((first word, end, what to write) of each match; the first word of an unfinished one)."""
        keys, found, at, unfinished = _keys(texts), [], 0, len(texts)
        while at < len(keys):
            key, end, match = keys[at], at + 1, None
            while key in self._starts:
                if key in self._written and keys[end - 1]:  # a lone mark after it is no part of it
                    match = at, end, self._written[key]
                if end == len(keys):
                    unfinished = min(unfinished, at)
                    break
                key, end = key + keys[end], end + 1
            found += [match] if match else []
            at = match[1] if match else at + 1
        return found, unfinished

    def settled(self, texts: Sequence[str]) -> int:
        """How many of these words are written the same, whatever follows them."""
        return self._matches(texts)[1]

    def _replace(self, rows: list[tuple[str, int, int]]) -> bool:
        """Rewrite (word, first heard word, last) in place. Returns whether anything matched."""
        matches = self._matches([row[0] for row in rows])[0]
        for first, end, text in reversed(matches):
            words, old = text.split(), rows[first:end]
            if words:  # the punctuation round the phrase stays
                before, after = (_EDGES.fullmatch(old[k][0]) for k in (0, -1))
                assert before and after
                words[0] = before[1] * (not text.startswith(before[1])) + words[0]
                words[-1] += after[2] * (not text.endswith(after[2]))
            spans = (
                [row[1:] for row in old]
                if len(words) == len(old)
                else [(old[0][1], old[-1][2])] * len(words)
            )
            rows[first:end] = [(word, *span) for word, span in zip(words, spans, strict=True)]
        return bool(matches)

    def __call__(self, texts: list[str]) -> tuple[list[str], Array, Array]:
        """(the words to write, the first and the last heard word of each)."""
        rows = [(text, at, at) for at, text in enumerate(texts)]
        changed = self._replace(rows)
        while changed:  # a gap may have joined the halves of a blocked phrase
            changed = self._blocker is not None and self._blocker._replace(rows)
        spans = np.array([row[1:] for row in rows], np.int64).reshape(-1, 2)
        return [row[0] for row in rows], spans[:, 0], spans[:, 1]
