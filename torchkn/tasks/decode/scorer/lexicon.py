"""Reading a lexicon: a list of words, or lines that each give a word and its spelling in labels."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from torchkn.errors import TorchknError, warn
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.scorer.spellings import Entry, unit_texts
from torchkn.text.reader import display_name, read_text

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_ALTERNATIVE = re.compile(r"(?<=.)\(\d+\)$")  # CMUdict and Sphinx number a word's spellings
_DISAMBIGUATION = re.compile(r"#\d+")  # Kaldi's symbols, which no acoustic model writes
_NOT_SPEECH = re.compile(r"<.*>|\[.*\]|!SIL|#\d+")
_COMMENT = re.compile(r"^;;;.*|^# .* \w{4}.*")
_SAMPLE = 2000  # lines
_MOSTLY = 0.8
_SHORT = 2.0  # bytes; letters and phonemes are no longer on average, and words are


class Lexicon(NamedTuple):
    """Its lines as they were given. What they mean depends on the labels."""

    lines: list[str]
    file: str | None = None


class _Names:
    """Finds a label by the name that a lexicon has for it."""

    def __init__(self, labels: Labels) -> None:
        self._texts = unit_texts(labels)
        self._exact = {name: k for k, name in enumerate(labels.names) if self._texts[k]}
        folded = {name.casefold(): k for name, k in self._exact.items()}
        self._folded = folded if len(folded) == len(self._exact) else {}
        self._space = tuple(k for k, text in enumerate(self._texts) if text == b" ")[:1]
        self.find = cache(self._find)

    def _find(self, name: str) -> tuple[int, ...] | None:
        """One label; or none, for a name that stands for nothing; or None, for an unknown one."""
        if name not in self._exact and (name == "|" or _DISAMBIGUATION.fullmatch(name)):
            return self._space * (name == "|")
        for form in (name, re.sub(r"(?<=[A-Za-z])[012]$", "", name)):  # without its stress
            if (found := self._exact.get(form, self._folded.get(form.casefold()))) is not None:
                return (found,)
        return None

    def is_subword(self, name: str) -> bool:
        """Whether it is a label that would not be found in a line of whole words."""
        if (found := self.find(name)) is None:
            return False
        return not (name.isalpha() and len(name) > 2 and b" " in self._texts[found[0]])

    def spelling_in(self, fields: list[str]) -> list[str]:
        """The fields after a word, without counts or probabilities before, or a comment after."""
        while fields and self.find(fields[0]) is None and _NUMBER.fullmatch(fields[0]):
            fields = fields[1:]
        return fields[: fields.index("#")] if "#" in fields and not self.find("#") else fields


def _has_spellings(lines: Sequence[str], names: _Names) -> bool:
    """Whether the lines are words with their spellings, and not several words each."""
    rows = [row for line in lines if len(row := line.split()) > 1]
    fields = [f for row in rows[:: len(rows) // _SAMPLE + 1] for f in names.spelling_in(row[1:])]
    if not fields:
        return bool(rows)  # a number follows each word, such as its count or its id
    short = len("".join(fields).encode("utf-8", "replace")) <= _SHORT * len(fields)
    return sum(map(names.is_subword, fields)) >= _MOSTLY * len(fields) or (
        short and len(fields) > 2 * min(len(rows), _SAMPLE)
    )


def _entries(lines: Sequence[str], names: _Names, source: str) -> list[Entry]:
    entries, faults = list[Entry](), list[str]()
    for number, line in enumerate(lines, 1):
        word, *fields = line.split() or [""]
        if not word or _NOT_SPEECH.fullmatch(word):
            continue
        before, tab, _ = line.strip().partition("\t")
        if tab and " " in before.strip() and not names.find(fields[0]):
            raise TorchknError(f"{source}:{number}: the word before the tab holds a space")
        found = list(map(names.find, fields := names.spelling_in(fields)))
        if None in found:
            name = fields[found.index(None)][:40]
            faults.append(f"{source}:{number}: {name!r} is not one of the labels")
        else:
            spelling = tuple(label for each in found for label in each or ())
            entries.append((_ALTERNATIVE.sub("", word), spelling))
    if len(faults) >= max(sum(bool(spelling) for _, spelling in entries), 1):
        raise TorchknError(f"{faults[0]}; after a word come its labels, with spaces between them")
    if faults:
        more = f", and so are {len(faults) - 1:,} more" * (len(faults) > 1)
        warn(f"{faults[0]}, so this line is left out{more}")
    return entries


def _lines_of(given: Any) -> list[str]:
    """A mapping gives each word a spelling, or a list of them, or something else, as a count."""
    if not isinstance(given, Iterable) or isinstance(given, bytes):
        raise TorchknError(f"the lexicon must be True, a file or a list of words, not {given!r}")
    lines = list(given)
    for each in lines:
        if not isinstance(each, str):
            raise TorchknError(f"the lexicon's words must be strings, not {repr(each)[:40]}")
    if not isinstance(given, Mapping):
        return lines
    return [f"{word}\t{each}" for word in lines for each in _spellings_of(given[word])]


def _spellings_of(value: Any) -> list[str]:
    if not isinstance(value, list | tuple) or not value:
        return [value if isinstance(value, str) else ""]
    if all(isinstance(each, str) and " " not in each for each in value):
        value = [value]  # the labels of one spelling
    return [" ".join(map(str, e)) if isinstance(e, list | tuple) else str(e) for e in value]


def read_lexicon(given: Any, encoding: str | None = None) -> Lexicon:
    """From a file, from its lines, or from a mapping of words to spellings."""
    if isinstance(given, Lexicon):
        return given
    if not isinstance(given, str | os.PathLike):
        return Lexicon(_lines_of(given))
    lines = [_COMMENT.sub("", line) for line in read_text(given, encoding).split("\n")]
    if not any(map(str.strip, lines)):
        raise TorchknError(f"{display_name(given)}: there are no words in this file")
    return Lexicon(lines, display_name(given))


def _without_commas(lines: list[str], names: _Names) -> list[str]:
    """A spreadsheet puts a comma or a semicolon between a word and its spelling."""
    sample = [line for line in lines[:_SAMPLE] if line.strip()]
    for mark in ",;":
        rests = [line.partition(mark)[2].split() for line in sample if "\t" not in line]
        spelled = sum(bool(rest) and all(map(names.is_subword, rest)) for rest in rests)
        if spelled >= _MOSTLY * len(sample):
            return [line.replace(mark, "\t", 1) for line in lines]
    return lines


def entries_of(lexicon: Lexicon, labels: Labels) -> list[Entry]:
    """A tab always starts a spelling. In a file a space may, if most of what follows is labels."""
    (lines, file), names = lexicon, _Names(labels)
    lines = _without_commas(lines, names) if file else lines
    if any("\t" in line.strip() for line in lines) or (file and _has_spellings(lines, names)):
        return _entries(lines, names, file or "the lexicon")
    return [(word, ()) for line in lines for word in line.split()]
