"""The changes made to text before it is split, alike in training and in scoring."""

import unicodedata
from dataclasses import dataclass
from functools import cache

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.text.recipes import RECIPES, apply_recipe

_PUNCTUATION, _LETTER, _DIGIT = 1, 2, 3
_FIRST_COMPOSING_BYTE = 0xCC  # NFC changes nothing below U+0300
# Where each range of the scripts that are written without spaces starts, and where it stops.
UNSPACED = np.array(
    [
        (0x0E00, 0x0F00),  # Thai and Lao
        (0x1000, 0x10A0),  # Myanmar
        (0x1780, 0x1800),  # Khmer
        (0x2E80, 0x3130),  # radicals, CJK punctuation, kana and Bopomofo
        (0x3190, 0x3200),
        (0x3400, 0xA000),  # Han
        (0xF900, 0xFB00),
        (0xFF01, 0xFF10),  # full-width punctuation
        (0xFF1A, 0xFF21),
        (0xFF5B, 0xFFA0),  # and half-width kana
        (0x20000, 0x40000),
    ]
).ravel()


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


def is_unspaced(codes: Array) -> Array:
    """Which code points belong to scripts that are written without spaces."""
    return np.searchsorted(UNSPACED, codes, "right") % 2 == 1


def _split_characters(data: bytes) -> bytes:
    """Each character of an unspaced script becomes a word. Other words stay whole."""
    if np.frombuffer(data, np.uint8).max() < 0xE0:  # all of those take three bytes or more
        return data
    text = data.decode("utf-8", "surrogateescape").replace("\u3000", " ")
    codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
    alone, solid = is_unspaced(codes), codes > 0x20
    gaps = np.flatnonzero((alone[:-1] | alone[1:]) & solid[:-1] & solid[1:]) + 1
    text = np.insert(codes, gaps, 0x20).tobytes().decode("utf-32-le", "surrogatepass")
    return text.encode("utf-8", "surrogateescape")


@dataclass(frozen=True)
class Normaliser:
    lowercase: bool = False
    strip_punctuation: bool = False
    nfc: bool = True  # off in imported models, whose words are matched byte for byte
    characters: bool = False  # split Chinese, Japanese, Thai and the like into characters
    recipe: str | None = None  # one of RECIPES; it takes the place of `lowercase` and `nfc`

    def __post_init__(self) -> None:
        if self.recipe not in (None, *RECIPES):
            raise TorchknError(f"the recipe must be {' or '.join(RECIPES)}, not {self.recipe!r}")

    @property
    def keeps_ascii(self) -> bool:
        """Whether ASCII text always stays as it is."""
        return not (self.lowercase or self.strip_punctuation or self.recipe)

    def __call__(self, data: bytes) -> bytes:
        """UTF-8 to UTF-8, keeping the lines."""
        if self.recipe is None:
            data = self._simplify(data)
        else:
            data = apply_recipe(self.recipe, data)
            if self.strip_punctuation:
                data = Normaliser(strip_punctuation=True, nfc=False)(data)
        return _split_characters(data) if self.characters and not data.isascii() else data

    def _simplify(self, data: bytes) -> bytes:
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
