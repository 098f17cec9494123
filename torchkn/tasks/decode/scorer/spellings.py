"""A spelling writes a word: how the search reads labels when a lexicon gives the spellings.

The search knows only bytes, in which a space ends a word. So each entry gets a key of bytes that
no other has, as with Kaldi's disambiguation symbols:

- A homophone's key ends with its number, as in `tu<1>`.
- So does the key of a spelling that has no word boundary at either end, such as one in phonemes.
  Its number brings a space with it.
- A space inside a spelling becomes `_JOINER`.

A label has a variant for each such way to read it, which the search tries beside the label.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import islice, product

import numpy as np

from torchkn.tasks.decode.labels.description import Labels
from torchkn.text.phrases import fold_case

Entry = tuple[str, tuple[int, ...]]  # a word and its labels; with none, it is spelled as written
_NUMBER, _JOINER = b"\x02%d\x02", b"\x03"
_SEPARATOR = b"\x04"  # starts each phoneme, so that S H differs from SH
_OWN_BYTES = re.compile(rb"\x02\d+\x02|[\x03\x04]")
_PHRASE_SPELLINGS = 64  # the most that one hotword gets


def unit_texts(labels: Labels) -> list[bytes]:
    """The labels' texts, with only the spaces that tell words apart.

    If every label brings a space, as phonemes do, those spaces tell nothing.
    """
    if all(b" " in text for text in labels.texts if text):
        return [text.strip(b" ") or text for text in labels.texts]
    return list(labels.texts)


class Spellings:
    """`keys[k]` writes `words[k]`. `variants` are labels: the real ones, and then the others.

    `as_written` gives the text that the labels write for a word that has no spelling.
    """

    def __init__(
        self, entries: Sequence[Entry], labels: Labels, as_written: Callable[[str], str]
    ) -> None:
        texts, self._as_written = unit_texts(labels), as_written
        self._spaced = any(b" " in text for text in texts)
        pieces = any(b" " in text for text in texts if text != b" ")
        self._separated = not pieces and any(len(t.decode(errors="ignore")) > 1 for t in texts)
        if self._separated:
            texts = [_SEPARATOR + text if text.strip() else text for text in texts]
        homophones = defaultdict[bytes, dict[str, bool]](dict)  # each word: has it a boundary?
        for word, spelling in entries:
            text = b"".join(map(texts.__getitem__, spelling)) if spelling else self._plain(word)
            if body := _JOINER.join(text.split()):
                homophones[body].setdefault(word, b" " in (text[:1], text[-1:]))
        self._written = dict[bytes, str]()
        endings = defaultdict[bytes, set[tuple[int, bool]]](set)  # by the byte before them
        for body, words in homophones.items():
            for number, (word, bounded) in enumerate(words.items()):
                if numbered := number > 0 or not bounded:
                    endings[body[-1:]].add((number, bounded))
                self._written[body + _NUMBER % number * numbered] = word
        self.keys, self.words = list(self._written), list(self._written.values())
        joins = any(_JOINER in body for body in homophones)
        others = [
            (column, variant)
            for column, text in enumerate(texts)
            for variant in _variants(text, joins, endings)
        ]
        self.columns = np.array([*range(len(texts)), *(column for column, _ in others)], np.int32)
        names = [labels.names[column] for column in self.columns.tolist()]
        self.variants = Labels(names, texts + [text for _, text in others], labels.blank)
        # After a space that joins, more spaces mean nothing, as after any other.
        self.joining = np.array([text == _JOINER for text in self.variants.texts])

    def _plain(self, word: str) -> bytes:
        letters = (each.encode("utf-8", "replace") for each in self._as_written(word))
        text = b"".join(_SEPARATOR * self._separated + each for each in letters)
        return text + b" " * self._spaced

    def write(self, key: bytes) -> str:
        """A key's word. An unfinished word, or a hotword that is not listed, stays as heard."""
        if (word := self._written.get(key)) is not None:
            return word
        return _OWN_BYTES.sub(b"", key).decode("utf-8", "replace")

    @cached_property
    def _keys_by_word(self) -> dict[str, list[bytes]]:
        keys = defaultdict(list)
        for key, word in self._written.items():
            keys[fold_case(word)].append(key)
        return dict(keys)

    def of_phrase(self, phrase: str) -> list[str]:
        """A phrase of written words in each of its spellings, as keys.

        A word that is not listed is spelled as written, if the labels are letters or pieces.
        """
        as_letters = self._spaced and not self._separated
        words = (
            self._keys_by_word.get(fold_case(word)) or [self._plain(word).strip()] * as_letters
            for word in phrase.split()
        )
        spelled = islice(product(*words), _PHRASE_SPELLINGS)
        return [b" ".join(keys).decode("utf-8", "replace") for keys in spelled]


def _variants(
    text: bytes, joins: bool, endings: Mapping[bytes, set[tuple[int, bool]]]
) -> list[bytes]:
    """The other ways to read a label's text."""
    if not (body := text.strip(b" ")):
        return [_JOINER] * (joins and text == b" ")
    before, after = (b" " * (edge == b" ") for edge in (text[:1], text[-1:]))
    starts = [before, *[_JOINER] * (joins and bool(before))]
    ends = [after, *[_JOINER] * (joins and bool(after))]
    for number, bounded in sorted(endings.get(body[-1:], ())):
        ends.append(_NUMBER % number + (after if bounded else b" "))
    return list(dict.fromkeys(start + body + end for start, end in product(starts, ends)))[1:]
