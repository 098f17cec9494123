"""The changes made to text before it is split, alike in training and in scoring."""

import unicodedata
from dataclasses import dataclass
from functools import cache

import numpy as np

from torchkn.runtime.arrays import Array

_PUNCTUATION, _LETTER, _DIGIT = 1, 2, 3
_FIRST_COMPOSING_BYTE = 0xCC  # NFC changes nothing below U+0300


@cache
def _classes() -> Array:
    """The class of each code point in the first two planes; no later plane has punctuation."""
    kinds = {"P": _PUNCTUATION, "L": _LETTER, "M": _LETTER, "N": _DIGIT}
    table = [kinds.get(unicodedata.category(chr(code))[0], 0) for code in range(0x20000)]
    return np.array([*table, _LETTER], np.uint8)


def _strip_punctuation(text: str) -> str:
    """Punctuation becomes a space, except in don't, 3.14, 1,000 and </s>."""
    codes = np.frombuffer(f" {text}  ".encode("utf-32-le", "surrogatepass"), "<u4").copy()
    kind = _classes().take(codes, mode="clip")
    at = np.flatnonzero(kind == _PUNCTUATION)
    mark, before, after = codes[at], kind[at - 1], kind[at + 1]
    apostrophe = np.isin(mark, (0x27, 0x2019)) & (before >= _LETTER) & (after == _LETTER)
    in_number = np.isin(mark, (0x2C, 0x2E)) & (before == _DIGIT) & (after == _DIGIT)
    in_marker = np.all([codes[at + i - 1] == code for i, code in enumerate(b"</s>")], axis=0)
    codes[at] = np.where(apostrophe, 0x27, np.where(in_number | in_marker, mark, 0x20))
    return codes[1:-2].tobytes().decode("utf-32-le", "surrogatepass")


@dataclass(frozen=True)
class Normaliser:
    lowercase: bool = False
    strip_punctuation: bool = False
    nfc: bool = True  # off in imported models, whose words are matched byte for byte

    def __call__(self, data: bytes) -> bytes:
        """UTF-8 to UTF-8, keeping the lines."""
        if data.isascii():
            data = data.lower() if self.lowercase else data
            return _strip_punctuation(data.decode()).encode() if self.strip_punctuation else data
        compose = self.nfc and np.frombuffer(data, np.uint8).max() >= _FIRST_COMPOSING_BYTE
        if not (compose or self.lowercase or self.strip_punctuation):
            return data
        text = data.decode("utf-8", "surrogateescape")
        if self.lowercase:
            text = text.lower()
        if compose:
            text = unicodedata.normalize("NFC", text)
        if self.strip_punctuation:
            text = _strip_punctuation(text)
        return text.encode("utf-8", "surrogateescape")
