"""Files of `key value` lines, as Kaldi and ESPnet write them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import COMPRESSED, PathLike
from torchkn.tasks.rescore.nbest import parse_score
from torchkn.text.reader import read_text

_LINE = re.compile(r"([^ \t\n]+)[ \t]?(.*)\n")
_TENSOR = re.compile(r"tensor\(\[?([^,()\[\]]*)\]?(?:,[^()]*)?\)")
_PLAIN_SCORES = re.compile(r"[-0-9.e+]*")


class Keyed(NamedTuple):
    path: PathLike
    text: str
    keys: list[str]
    values: list[str]

    def where(self, row: int) -> str:
        found = next(match for index, match in enumerate(_LINE.finditer(self.text)) if index == row)
        return f"{self.path}:{self.text.count(chr(10), 0, found.start()) + 1}"

    def numbers(self) -> Array:
        """The values as scores, which may be written as `tensor(-5.58, device='cuda:0')`."""
        found = np.empty(len(self.values))
        for row, value in enumerate(self.values):
            inner = _TENSOR.fullmatch(value.strip())
            try:
                found[row] = parse_score(inner[1] if inner else value, "")
            except TorchknError:
                parse_score(inner[1] if inner else value, self.where(row))
        return found

    def check_unique(self) -> None:
        if len(set(self.keys)) < len(self.keys):
            first: dict[str, int] = {}
            row = next(
                row for row, key in enumerate(self.keys) if first.setdefault(key, row) != row
            )
            raise TorchknError(f"{self.where(row)}: the id {self.keys[row]!r} is listed twice")

    def numbers_for(self, texts: "Keyed") -> Array:
        """Its scores in the order of another file's keys."""
        found = self.numbers()
        if self.keys == texts.keys:
            return found
        self.check_unique()
        for one, other in ((texts, self), (self, texts)):
            known = set(other.keys)
            if (
                row := next((row for row, key in enumerate(one.keys) if key not in known), None)
            ) is not None:
                raise TorchknError(
                    f"{one.where(row)}: the id {one.keys[row]!r} is not in {other.path}"
                )
        rows = {key: row for row, key in enumerate(self.keys)}
        return found[[rows[key] for key in texts.keys]]


def read_keyed(path: PathLike, encoding: str | None) -> Keyed:
    text = read_text(path, encoding)
    if "\t" not in text and text:
        keys, _, values = zip(*map(str.partition, text[:-1].split("\n"), repeat(" ")), strict=True)
        if all(keys):
            return Keyed(path, text, list(keys), list(values))
    pairs = _LINE.findall(text)
    return Keyed(path, text, [key for key, _ in pairs], [value for _, value in pairs])


def find_file(folder: Path, names: Iterable[str]) -> Path | None:
    """The first of these that exists, as it is, as `.txt` or compressed."""
    for name in names:
        for ending in ("", ".txt", *COMPRESSED, *(f".txt{each}" for each in COMPRESSED)):
            if (path := folder / f"{name}{ending}").is_file():
                return path
    return None


def keyed_lines(keys: Iterable[object], values: Iterable[object]) -> bytes:
    lines = (
        f"{key} {value}\n" if value != "" else f"{key}\n"
        for key, value in zip(keys, values, strict=True)
    )
    return "".join(lines).encode("utf-8", "backslashreplace")


def read_scores(path: PathLike, texts: Keyed, encoding: str | None) -> Array:
    """A file of scores, in the order of another's keys. Toolkits' own files take a short cut."""
    fields = read_text(path, encoding).replace(" tensor(", " ").replace(")\n", "\n").split()
    if (
        fields[::2] == texts.keys
        and len(fields) % 2 == 0
        and _PLAIN_SCORES.fullmatch("".join(fields[1::2]))
    ):
        with suppress(ValueError):
            if (np.abs(found := np.array(list(map(float, fields[1::2])))) < 1e100).all():
                return found
    return read_keyed(path, encoding).numbers_for(texts)
