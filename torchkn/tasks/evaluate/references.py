"""Reference transcripts, in whichever form matches a list's ids."""

import json
import os
import re
from array import array
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from torchkn.errors import TorchknError, warn
from torchkn.runtime.files import PathLike
from torchkn.text.keyed import Keyed, filled_blocks, split_keys

_RECORD = re.compile(r'\{"|"?\d+"?[,;]')
_SCLITE_ID = re.compile(r"\(([^()\s]+)\)[ \t]*$")
_ALTERNATIVES = re.compile(r"\{ [^{}]* / [^{}]*\}")
_FAIRSEQ = re.compile(r"T-(\d+)(?:\t(.*))?")
_MARKED = re.compile(r"\s*<s>(.*)</s>\s*")
_FILLER = re.compile(r"<sil>|\+\+\w+\+\+|(?<=\S)\(\d\)(?!\S)")  # and a pronunciation's number
_AUDIO_SUFFIX = re.compile(r"\.(wav|flac|mp3|ogg|opus|m4a|sph|aiff?|au)$", re.IGNORECASE)
_ID_KEYS = ("id", "key", "utt_id", "audio_filepath", "wav", "audio", "file_name", "path", "source")
_TEXT_KEYS = ("text", "txt", "sentence", "transcript", "transcription", "target")


def _without_markers(text: str) -> str:
    """Sphinx writes `<s> words </s>`, and may have fillers among the words."""
    if "</s>" not in text or not (found := _MARKED.fullmatch(text)):
        return text
    return " ".join(_FILLER.sub("", found[1]).split())


def _as_id(key: str, wanted: set[str]) -> str:
    """A recording's path stands for its name without the suffix, if that is wanted."""
    if key in wanted:
        return key
    name = re.sub(r"\s", "_", _AUDIO_SUFFIX.sub("", re.split(r"[/\\]", key)[-1]))
    return name if name in wanted else key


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

    def by_id(self, ids: Iterable[str], recordings: bool = False) -> dict[str, str]:
        """With `recordings`, an id is a file's name even if it is a number."""
        found = self._by_id(set(ids), recordings)
        return dict(zip(found, map(_without_markers, found.values()), strict=True))

    def _by_id(self, wanted: set[str], recordings: bool) -> dict[str, str]:
        keyed = Keyed(self.path, self.numbers, *split_keys(self.lines))
        if 2 * len(wanted.intersection(keyed.keys)) <= len(wanted):
            counted = all(key.isdecimal() and len(key) < 19 for key in wanted)
            other = self._sclite(wanted) or self._fairseq()
            if other is None and (recordings or not counted):
                other = self._named(keyed, wanted)
            if other is not None:
                keyed = other
            elif counted and not all(key.isdecimal() for key in keyed.keys):
                return self._in_order(wanted)
        keyed.check_unique()
        return dict(zip(keyed.keys, keyed.values, strict=True))

    def _named(self, keyed: Keyed, wanted: set[str]) -> Keyed | None:
        """A manifest, or lines of `path text`. The field that matches most ids is the id."""
        columns, texts = [keyed.keys], keyed.values
        if self._manifest is not None:
            records, texts = self._manifest
            columns = [[str(each.get(key, "")) for each in records] for key in _ID_KEYS]
        named = ([_as_id(key, wanted) for key in keys] for keys in columns if all(keys))
        keys = max(named, key=lambda each: len(wanted.intersection(each)), default=list[str]())
        if len(wanted.intersection(keys)) <= len(wanted.intersection(keyed.keys)):
            return None
        return Keyed(self.path, self.numbers, keys, texts)

    def _sclite(self, wanted: set[str]) -> Keyed | None:
        """`text (id)`, with comments after `;;`."""
        numbers, keys, texts, bare = [], [], [], []
        for number, line in zip(self.numbers, self.lines, strict=True):
            if line.startswith(";;"):
                continue
            if not (found := _SCLITE_ID.search(line)):
                bare.append(number)
                continue
            numbers.append(number)
            keys.append(found[1])
            texts.append(line[: found.start()].rstrip(" \t"))
        if not wanted.issubset(keys):
            keys = [_without_speaker(_as_id(key, wanted), wanted) for key in keys]
        numbered = bare and all(map(str.isdecimal, keys))  # plain lines that end in a number
        if wanted.isdisjoint(keys) or len(bare) > len(keys) or numbered:
            return None
        if bare:
            raise TorchknError(
                f"{self.path}:{bare[0]}: this line does not end in (id), as others do"
            )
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

    @cached_property
    def _manifest(self) -> tuple[list[dict[str, Any]], list[str]] | None:
        """The records and texts of JSON Lines that name recordings, as NeMo and WeNet write."""
        records, texts = list[dict[str, Any]](), []
        for number, line in zip(self.numbers, self.lines, strict=True):
            text = None
            with suppress(ValueError, AttributeError, RecursionError):
                if not (record := json.loads(line)).keys().isdisjoint(_ID_KEYS[1:]):
                    text = next((record[key] for key in _TEXT_KEYS if key in record), None)
            if not isinstance(text, str):
                if not records:
                    return None
                raise TorchknError(f"{self.path}:{number}: this is not a record with a text")
            records.append(record)
            texts.append(text)
        return records, texts

    def _in_order(self, wanted: set[str]) -> dict[str, str]:
        """A line for each id, from 0 or 1. A blank line is an empty reference."""
        if self._manifest is not None:
            lines = dict(enumerate(self._manifest[1], 1))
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


def references_for(
    given: Any, ids: Sequence[str], what: str, recordings: bool = False
) -> list[str]:
    """One for each id, from `References`, a mapping or a sequence. `what` the ids are of."""
    name = "the references"
    if isinstance(given, References):
        if not len(given):
            raise TorchknError(f"{given.path}: there are no references in this file")
        name, known = str(given.path), given.by_id(ids, recordings)
    elif isinstance(given, Mapping):
        known = {str(key): text for key, text in given.items()}
    elif len(given) != len(ids):
        raise TorchknError(f"there are {len(given):,} references for {len(ids):,} utterances")
    else:
        known = dict(zip(ids, given, strict=True))
    if missing := [key for key in ids if key not in known]:
        raise TorchknError(
            f"{name}: no reference for {len(missing):,} of the {len(ids):,} {what}, such as "
            f"{missing[0]!r}; give lines of 'id text'"
        )
    if len(known) > len(ids):
        warn(f"{name}: {len(known) - len(ids):,} references have no utterance, and are left out")
    return [known[key] for key in ids]


def opened(given: Any, encoding: str | None) -> Any:
    """A file is read, and anything else is left as it is."""
    return References(given, encoding) if isinstance(given, str | os.PathLike) else given
