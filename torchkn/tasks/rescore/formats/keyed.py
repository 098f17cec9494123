"""Files of `key value` lines, as Kaldi and ESPnet write them."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import COMPRESSED, PathLike
from torchkn.tasks.rescore.formats.source import filled_blocks
from torchkn.tasks.rescore.nbest import as_score, not_a_score

_LINE = re.compile(r"([^ \t\n]+)[ \t]?(.*)")
_PLAIN_SCORES = re.compile(r"[-0-9.e+]*")


class Keyed(NamedTuple):
    path: PathLike
    numbers: Sequence[int]  # of the lines
    keys: list[str]
    values: list[str]

    def where(self, row: int) -> str:
        return f"{self.path}:{self.numbers[row]}"

    def check_unique(self) -> None:
        if len(set(self.keys)) < len(self.keys):
            first: dict[str, int] = {}
            row = next(
                row for row, key in enumerate(self.keys) if first.setdefault(key, row) != row
            )
            raise TorchknError(f"{self.where(row)}: the id {self.keys[row]!r} is listed twice")

    def rows_for(self, texts: "Keyed") -> list[int]:
        """Its rows in the order of another file's keys."""
        self.check_unique()
        for one, other in ((texts, self), (self, texts)):
            known = set(other.keys)
            for row, key in enumerate(one.keys):
                if key not in known:
                    raise TorchknError(f"{one.where(row)}: the id {key!r} is not in {other.path}")
        rows = {key: row for row, key in enumerate(self.keys)}
        return [rows[key] for key in texts.keys]


def split_keys(lines: list[str]) -> tuple[list[str], list[str]]:
    """The keys and the values of filled lines."""
    if lines and "\t" not in (text := "\n".join(lines)):
        keys, _, values = zip(*map(str.partition, lines, repeat(" ")), strict=True)
        if all(keys):
            return list(keys), list(values)
    pairs = _LINE.findall(text) if lines else []
    return [key for key, _ in pairs], [value for _, value in pairs]


def keyed_blocks(path: PathLike, encoding: str | None) -> Iterator[Keyed]:
    for numbers, lines in filled_blocks(path, encoding):
        yield Keyed(path, numbers, *split_keys(lines))


def read_keyed(path: PathLike, encoding: str | None) -> Keyed:
    numbers, keys, values = array("q"), [], []
    for block in keyed_blocks(path, encoding):
        numbers.frombytes(np.asarray(block.numbers, np.int64).tobytes())
        keys += block.keys
        values += block.values
    return Keyed(path, numbers, keys, values)


def _plain_scores(lines: list[str], keys: list[str]) -> Array | None:
    """The short cut for toolkits' own files, which have the expected keys and plain numbers."""
    fields = "\n".join([*lines, ""]).replace(" tensor(", " ").replace(")\n", "\n").split()
    if (
        len(fields) == 2 * len(lines)
        and fields[::2] == keys
        and _PLAIN_SCORES.fullmatch("".join(fields[1::2]))
    ):
        with suppress(ValueError):
            if (np.abs(found := np.array(list(map(float, fields[1::2])))) < 1e100).all():
                return found
    return None


def _scores(block: Keyed) -> Array:
    found = list(map(as_score, block.values))
    if None in found:
        row = found.index(None)
        value = block.values[row].strip().removeprefix("tensor(").partition(")")[0]
        raise TorchknError(f"{block.where(row)}: {not_a_score(value)}")
    return np.array(found)


def read_scores(path: PathLike, texts: Keyed, encoding: str | None) -> Array:
    """A file of scores, in the order of another's keys."""
    parts, done, in_order = [np.zeros(0)], 0, True
    for numbers, lines in filled_blocks(path, encoding):
        expected = texts.keys[done : (done := done + len(lines))]
        if (found := _plain_scores(lines, expected)) is None:
            block = Keyed(path, numbers, *split_keys(lines))
            found, in_order = _scores(block), in_order and block.keys == expected
        parts.append(found)
    scores = np.concatenate(parts)
    if in_order and done == len(texts.keys):
        return scores
    return scores[read_keyed(path, encoding).rows_for(texts)]


def find_file(folder: Path, names: Iterable[str]) -> Path | None:
    """The first of these that exists, as it is, as `.txt` or compressed."""
    for name in names:
        for ending in ("", ".txt", *COMPRESSED, *(f".txt{each}" for each in COMPRESSED)):
            if (path := folder / f"{name}{ending}").is_file():
                return path
    return None


def keyed_lines(keys: Iterable[object], values: Iterable[object]) -> Iterator[str]:
    return (
        f"{key} {value}" if value != "" else f"{key}"
        for key, value in zip(keys, values, strict=True)
    )
