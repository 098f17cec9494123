"""The one form in which the labels' text and the model's words are compared.

It settles case, Unicode's composed forms, and what each mark of punctuation means.
"""

import re
import unicodedata
from dataclasses import replace
from enum import Enum
from functools import cache, cached_property
from typing import Any

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.scorer.reader import OPAQUE, RESTART, SOFT_BREAK, SOFT_COMMA, SOFT_POINT
from torchkn.tasks.decode.scorer.tree import Lines
from torchkn.text.normaliser import Normaliser
from torchkn.text.phrases import DOTTED_I

_JAMO = re.compile("[\u1100-\u11ff]")  # the letters of which Korean syllables are composed
_SENTENCE_ENDS = ".?!\N{IDEOGRAPHIC FULL STOP}"
_TURKISH_I = "\u0131\u0130"  # the dotless small letter and the dotted capital
_SHARP_S = re.compile("[ßẞ]")
_LEADING_MARKS = re.compile(r"^[^\w\n]+", re.MULTILINE)
_RARE = 0.02  # words with a capital may take this share of the text in a model without case
_IN_NUMBERS = {".": chr(SOFT_POINT), ",": chr(SOFT_COMMA)}  # `strip_punctuation` keeps these there
_BREAK = chr(SOFT_BREAK)


class Marks(Enum):
    """What becomes of the marks that the model has. Any other mark only parts words."""

    SPLIT = "a mark that is a word stands alone, except inside a word that the model has"
    KEPT = "they are letters, so that only spaces part words"
    PROSE = "no mark is judged, and neither are case and digits"


def as_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def as_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _is_turkish(words: bytes) -> bool:
    """Whether its two special letters are common in a vocabulary, and not just in a few names."""
    special = sum(words.count(each.encode()) for each in _TURKISH_I)
    return 10 * special > words.count(b"i") + words.count(b"I")


def common_cases(words: bytes, unigrams: Array) -> tuple[bool, bool]:
    """Whether many of the words in these lines start with (a capital, a small letter)."""
    text, share = _LEADING_MARKS.sub("", as_text(words)), np.exp(unigrams, dtype=np.float64)
    if text.isascii():
        lines = Lines.of(text.encode())
        firsts = lines.text[lines.starts]
        capital, small = (firsts >= 65) & (firsts <= 90), firsts >= 97
    else:
        initials = [word[:1] for word in text.split("\n")[:-1]]
        capital, small = (np.array(list(map(f, initials))) for f in (str.isupper, str.islower))
    least = _RARE * share.sum()
    return bool(share[capital].sum() > least), bool(share[small].sum() > least)


class Orthography:
    """Case counts only if both the labels and the model's words have it, and so does ß.

    `words` has the vocabulary in this form, with a line for each word.
    """

    def __init__(
        self, labels: Labels, words: bytes, unigrams: Array, normaliser: Normaliser, marks: Marks
    ) -> None:
        self._normaliser, self._marks, prose = normaliser, marks, marks is Marks.PROSE
        self._alphabet = set(own := as_text(b" ".join(labels.texts)))
        self._turkish = any(each in own for each in _TURKISH_I) and _is_turkish(words)
        self._sharp_s = bool(_SHARP_S.search(own) and _SHARP_S.search(as_text(words)))
        letters = _SHARP_S.sub("", own)  # alphabets of capitals often have a small ß
        cased = all(common_cases(words, np.append([-np.inf] * 3, unigrams[3:])))
        self._lowercase = prose or not cased or letters.islower() or letters.isupper()
        decomposed = any(map(unicodedata.combining, self._alphabet)) or _JAMO.search(own)
        self._form: Any = "NFD" if decomposed and not prose else "NFC"
        self.words = as_bytes(self.simplify(as_text(words)))
        self.keeps_letters = not (normaliser.recipe or normaliser.characters)
        self._mark = cache(self._spell_mark)
        self._soft: dict[str, str] = {}  # the marks that may be inside a word, or may end one

    def simplify(self, text: str) -> str:
        """The text in this form, but with its marks as they are."""
        if self._lowercase:
            text = (text.replace("I", _TURKISH_I[0]) if self._turkish else text).lower()
            text = text.replace("\N{GREEK SMALL LETTER FINAL SIGMA}", "σ").replace(DOTTED_I, "i")
        if text.isascii():
            return text
        text = text if self._sharp_s else text.replace("ß", "ss")
        return unicodedata.normalize(self._form, text).replace("\u2019", "'")

    @cached_property
    def _own_letters(self) -> dict[int, str]:
        forms = {each: self.simplify(each) for each in sorted(self._alphabet)}
        return {ord(form): each for each, form in forms.items() if len(form) == 1}

    def as_labels_write(self, word: str) -> str:
        """A word in the labels' own case and letters."""
        if self._alphabet.issuperset(word):
            return word
        return self.simplify(word).translate(self._own_letters)

    def _spell_mark(self, mark: str) -> str:
        """Punctuation may be a word of the model's, a part of its words, both, or a boundary."""
        if self._marks is Marks.PROSE:
            return chr(RESTART) if mark in _SENTENCE_ENDS else " "
        count = self.words.count(as_bytes(mark))
        if self._normaliser.strip_punctuation and unicodedata.category(mark)[0] == "P":
            kept = count and mark in _IN_NUMBERS
            return self._soft.setdefault(mark, _IN_NUMBERS[mark]) if kept else " "
        if self._marks is Marks.KEPT or b"\n%s\n" % as_bytes(mark) not in self.words:
            return mark if count else " "
        if count == 1:
            return f" {mark} "
        return mark if mark == "-" else self._soft.setdefault(mark, _BREAK + mark + _BREAK)

    def spell(self, text: bytes) -> bytes:
        """A label or a phrase, as the vocabulary's tree would have it."""
        if not self.keeps_letters:
            own = replace(self._normaliser, strip_punctuation=False)
            whole = as_text(text) == text.decode(errors="replace")
            text = own(b"x%sx\n" % text)[1:-2] if whole else text
        if (plain := self.simplify(as_text(text))).replace(" ", "").isalpha():
            return as_bytes(plain)
        kinds = ((each, unicodedata.category(each)[0]) for each in plain)
        return as_bytes("".join(
            chr(OPAQUE) if kind == "N" and self._marks is Marks.PROSE
            else self._mark(each) if kind in "PS" and each != "'"
            else " " if kind == "Z" or each < " "
            else each
            for each, kind in kinds
        ))  # fmt: skip

    def words_with_breaks(self) -> bytes:
        """`words`, with the soft breaks that `spell` has so far put around marks."""
        words, edge = self.words, as_bytes(_BREAK)
        for mark, spelled in self._soft.items():
            words = words.replace(as_bytes(mark), as_bytes(spelled))
        return words.replace(edge + b"\n", b"\n").replace(b"\n" + edge, b"\n")
