"""Reading a file's filled lines, such as the `key value` lines that Kaldi and ESPnet write."""

import re
from array import array
from collections.abc import Generator, Iterable, Iterator, Sequence
from itertools import compress, count, repeat
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike
from torchkn.text.reader import check_whole, count_lines, read_blocks

_LINE = re.compile(r"([^ \t\n]+)[ \t]?(.*)")
_FILLED = re.compile(r"\S")


def _sparse_lines(text: str, number: int) -> tuple[list[int], list[str]]:
    """The filled lines of a block that is nearly all blank, without a string for each blank."""
    numbers, lines, end = [], [], 0
    while found := _FILLED.search(text, end):
        start = text.rfind("\n", 0, found.start()) + 1
        number += text.count("\n", end, start)
        end = text.index("\n", start)
        numbers.append(number)
        lines.append(text[start:end])
    return numbers, lines


def filled_blocks(
    path: PathLike, encoding: str | None
) -> Generator[tuple[range | list[int], list[str]], None, None]:
    """(numbers, lines) for each block of a file. Blank lines are left out, so they cost nothing."""
    size = 0
    for block in read_blocks(path, encoding):
        if block.data.isspace():
            continue
        numbers: range | list[int]
        if 3 * count_lines(block.data) > len(block.data):
            numbers, lines = _sparse_lines(block.data.decode(), block.line)
        else:
            lines = block.data.decode().split("\n")[:-1]
            numbers = range(block.line, block.line + len(lines))
            if not all(map(str.strip, lines)):
                numbers = list(compress(count(block.line), map(str.strip, lines)))
                lines = list(filter(str.strip, lines))
        size += len(block.data) if isinstance(numbers, range) else sum(map(len, lines))
        check_whole(block.name, size)
        if lines:
            yield numbers, lines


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
            row = next(k for k, key in enumerate(self.keys) if first.setdefault(key, k) != k)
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


def keyed_lines(keys: Iterable[object], values: Iterable[object]) -> Iterator[str]:
    pairs = zip(keys, values, strict=True)
    return (f"{key} {value}" if value != "" else f"{key}" for key, value in pairs)
