"""A list's file or folder as a reader sees it, and what a format must offer."""

import os
import re
from collections.abc import Callable, Generator, Iterator
from functools import cached_property
from itertools import chain, compress, count, islice
from pathlib import Path
from typing import NamedTuple

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike
from torchkn.tasks.rescore.nbest import NBest
from torchkn.text.reader import WHOLE_LIMIT, count_lines, display_name, read_blocks

Line = tuple[int, str]  # its number from 1, and its text without the line feed
_HEAD_LINES = 1000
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
        if size > WHOLE_LIMIT:
            raise TorchknError(
                f"{block.name}: larger than the limit of {WHOLE_LIMIT >> 30} GiB; split it"
            )
        if lines:
            yield numbers, lines


class Source:
    """A file is read only once, so it may be a pipe. A folder has no lines."""

    def __init__(
        self,
        path: PathLike,
        encoding: str | None = None,
        beam_size: int | None = None,
        utterances: int | None = None,
        advance: Callable[[float], object] = lambda _: None,
    ) -> None:
        self.path, self.name, self.encoding = Path(path), display_name(path), encoding
        self.is_folder = path != "-" and os.path.isdir(path)
        self.is_file = path != "-" and os.path.isfile(path)
        self.beam_size, self.utterances = beam_size, utterances  # for a list that has no ids
        self.advance = advance  # takes the number of lines read
        self._blocks = filled_blocks(path, encoding)
        self._lines = chain.from_iterable(map(self._numbered, self._blocks))

    def _numbered(self, block: tuple[range | list[int], list[str]]) -> Iterator[Line]:
        self.advance(len(block[1]))
        return zip(*block, strict=True)

    @cached_property
    def head(self) -> list[Line]:
        """The first filled lines, by which formats are told apart."""
        return [] if self.is_folder else list(islice(self._lines, _HEAD_LINES))

    def lines(self) -> Iterator[Line]:
        """All the filled lines."""
        if self.is_folder:
            raise TorchknError(f"{self.name}: is a folder, and this format is a file")
        return chain(self.head, self._lines)

    def error(self, number: int, cause: str) -> TorchknError:
        return TorchknError(f"{self.name}:{number}: {cause}")

    def close(self) -> None:
        self._blocks.close()


class Format(NamedTuple):
    fits: Callable[[Source], bool]
    read: Callable[[Source], NBest]  # the list that it returns knows how to write itself
    files: Callable[[Path], list[Path]] = lambda _: []  # others than the path that it may read
