"""Finding phrases in a finished text: as whole words, in any case, and before an ending."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from torchkn.text.normaliser import UNSPACED

_PUNCTUATION = re.compile(r"[^\w \t-\r']|_")  # and unusual spaces, such as the no-break one
DOTTED_I = "i\N{COMBINING DOT ABOVE}"  # Python's lower case of the Turkish capital
ALONE = "".join(f"{chr(first)}-{chr(stop - 1)}" for first, stop in UNSPACED.reshape(-1, 2))
_WORD = re.compile(rf"[{ALONE}]|[^\s'{ALONE}]+(?:'[^\s'{ALONE}]+)*")
POSSESSIVE = "'s"
_PARTICLES = (
    "은", "는", "이", "가", "을", "를", "의", "에", "와", "과", "도", "만", "로", "으로", "나",
    "이나", "랑", "이랑", "에서", "에게", "에는", "에서는", "께서", "한테", "부터", "까지",
    "보다", "처럼", "하고", "라고", "이라고", "입니다",
)  # fmt: skip
_ENDED = re.compile(rf"(.+){POSSESSIVE}|(..+?)(?:{'|'.join(_PARTICLES)})")
_KOREAN_END = re.compile(r"\S[가-힣]$")  # one syllable and a particle is often another word


def fold_case(text: str) -> str:
    """Without case, so that ß equals SS, and in one form for accents and apostrophes."""
    if (text := text.casefold()).isascii():
        return text
    # Turkish pairs I with a dotless i, and i with a dotted capital, so all four count as one.
    text = unicodedata.normalize("NFC", text.replace(DOTTED_I, "i"))
    return text.replace("\N{LATIN SMALL LETTER DOTLESS I}", "i").replace("\u2019", "'")


def fold(text: bytes) -> bytes:
    """As phrases are compared: without case, and with punctuation as spaces."""
    decoded = fold_case(text.decode("utf-8", "surrogateescape"))
    return _PUNCTUATION.sub(_space_unless_mark, decoded).encode("utf-8", "surrogateescape")


def _space_unless_mark(found: re.Match[str]) -> str:
    return found[0] if unicodedata.category(found[0])[0] in "MC" else " "


def with_particles(phrase: str) -> list[str]:
    """The forms of a Korean phrase that a particle is joined to."""
    return [phrase + each for each in _PARTICLES] if _KOREAN_END.search(phrase) else []


def words_in(text: str) -> tuple[list[tuple[int, int]], list[str]]:
    """Where each word is, and how it is compared. Without spaces, each character is a word."""
    bare = _PUNCTUATION.sub(_space_unless_mark, text.replace("\u2019", "'"))
    found = list(_WORD.finditer(bare))
    return [each.span() for each in found], [fold_case(each[0]) for each in found]


class Match(NamedTuple):
    value: str
    start: int  # in characters
    stop: int
    end: int  # after any possessive or particle


class PhraseMatcher:
    """`values` has what a match of each phrase stands for. The longest phrase at a place wins."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self._values = {tuple(words_in(phrase)[1]): value for phrase, value in values.items()}
        self._starts = {key[:size] for key in self._values for size in range(1, len(key))}

    def find(self, text: str) -> Iterator[Match]:
        (spans, words), at = words_in(text), 0
        while at < len(words):
            found, start, last = None, spans[at][0], at
            for last in range(at, len(words)):
                key, end = tuple(words[at : last + 1]), spans[last][1]
                if key in self._values:
                    found = Match(self._values[key], start, end, end), last
                elif ended := _ENDED.fullmatch(words[last]):
                    stem = ended[1] or ended[2]
                    if (value := self._values.get((*key[:-1], stem))) is not None:
                        found = Match(value, start, end - len(ended[0]) + len(stem), end), last
                if key not in self._starts:
                    break
            if found:
                yield found[0]
            at = (found[1] if found else at) + 1

    def may_start_in(self, word: str) -> bool:
        return any(self.find(word)) or self.unfinished(word) < len(word)

    def unfinished(self, text: str) -> int:
        """Where the first phrase starts that more text could change; or the text's length."""
        spans, words = words_in(text)
        known = self._starts, self._values
        starts = (
            s for at, (s, _) in enumerate(spans) if any(tuple(words[at:]) in k for k in known)
        )
        return next(starts, len(text))
