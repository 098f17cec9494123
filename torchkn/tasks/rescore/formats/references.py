"""Reference transcripts, in whichever form matches a list's ids."""

import json
import re
from array import array
from collections.abc import Iterable
from contextlib import suppress

from torchkn.errors import TorchknError, warn
from torchkn.runtime.files import PathLike
from torchkn.tasks.rescore.formats.keyed import Keyed, split_keys
from torchkn.tasks.rescore.formats.source import filled_blocks

_RECORD = re.compile(r'\{"|"?\d+"?[,;]')
_SCLITE_ID = re.compile(r"\(([^()\s]+)\)[ \t]*$")
_ALTERNATIVES = re.compile(r"\{ [^{}]* / [^{}]*\}")
_FAIRSEQ = re.compile(r"T-(\d+)(?:\t(.*))?")


def _without_speaker(key: str, wanted: set[str]) -> str:
    """ESPnet writes `speaker-utterance`, and either may hold hyphens."""
    rest = key
    while rest and rest not in wanted:
        rest = rest.partition("-")[2]
    return rest or key


class References:
    """A file's filled lines, which are read before the list and matched to its ids after it."""

    def __init__(self, path: PathLike, encoding: str | None) -> None:
        self.path, self.numbers, self.lines = path, array("q"), list[str]()
        for numbers, lines in filled_blocks(path, encoding):
            self.numbers.extend(numbers)
            self.lines += lines

    def __len__(self) -> int:
        return len(self.lines)

    def by_id(self, ids: Iterable[str]) -> dict[str, str]:
        wanted, keyed = set(ids), Keyed(self.path, self.numbers, *split_keys(self.lines))
        if 2 * len(wanted.intersection(keyed.keys)) <= len(wanted):
            if other := self._sclite(wanted) or self._fairseq():
                keyed = other
            elif all(key.isdecimal() and len(key) < 19 for key in wanted) and not all(
                key.isdecimal() for key in keyed.keys
            ):
                return self._in_order(wanted)
        keyed.check_unique()
        return dict(zip(keyed.keys, keyed.values, strict=True))

    def _sclite(self, wanted: set[str]) -> Keyed | None:
        """`text (id)`, with comments after `;;`."""
        numbers, keys, texts = [], [], []
        for number, line in zip(self.numbers, self.lines, strict=True):
            if line.startswith(";;"):
                continue
            if not (found := _SCLITE_ID.search(line)):
                return None
            numbers.append(number)
            keys.append(found[1])
            texts.append(line[: found.start()].rstrip(" \t"))
        if not wanted.issubset(keys):
            keys = [_without_speaker(key, wanted) for key in keys]
        if wanted.isdisjoint(keys):
            return None
        if any("<space>" in text for text in texts):  # ESPnet's references for CER
            texts = [text.replace(" ", "").replace("<space>", " ") for text in texts]
        if any(map(_ALTERNATIVES.search, texts)):
            warn(f"{self.path}: alternatives such as {{ a / b }} are compared as plain words")
        return Keyed(self.path, numbers, keys, texts)

    def _fairseq(self) -> Keyed | None:
        """The `T-` lines of fairseq-generate's output."""
        found = [
            (number, match[1], match[2] or "")
            for number, line in zip(self.numbers, self.lines, strict=True)
            if (match := _FAIRSEQ.fullmatch(line))
        ]
        if not any(text for _, _, text in found):
            return None
        numbers, keys, texts = zip(*found, strict=True)
        return Keyed(self.path, numbers, list(keys), list(texts))

    def _manifest(self) -> list[str] | None:
        """The texts of a NeMo manifest."""
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            pairs = [(each["text"], each["audio_filepath"]) for each in map(json.loads, self.lines)]
            if all(isinstance(text, str) for text, _ in pairs):
                return [text for text, _ in pairs]
        return None

    def _in_order(self, wanted: set[str]) -> dict[str, str]:
        """A line for each id, from 0 or 1. A blank line is an empty reference."""
        if (texts := self._manifest()) is not None:
            lines = dict(enumerate(texts, 1))
        elif sum(map(bool, map(_RECORD.match, self.lines))) > len(self.lines) // 2:
            raise TorchknError(
                f"{self.path}: references are 'id text' or plain lines, not JSON or a table"
            )
        else:
            lines = dict(zip(self.numbers, self.lines, strict=True))
        shift = int("0" in wanted)  # from an id to its line
        if (last := max(lines)) != (count := max(map(int, wanted)) + shift):
            raise TorchknError(
                f"{self.path}: {last:,} plain lines, but the list's ids need {count:,}; "
                "give lines of 'id text'"
            )
        blank = {str(int(key)): "" for key in wanted}
        return blank | {str(number - shift): line for number, line in lines.items()}
