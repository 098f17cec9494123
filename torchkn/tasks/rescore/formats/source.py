"""A list's file or folder as a reader sees it, and what a format must offer."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike
from torchkn.tasks.rescore.nbest import NBest
from torchkn.text.keyed import filled_blocks
from torchkn.text.reader import display_name

Line = tuple[int, str]  # its number from 1, and its text without the line feed
_HEAD_LINES = 1000


class Source:
    """A file is read only once, so it may be a pipe. A folder has no lines."""

    def __init__(
        self,
        path: PathLike,
        encoding: str | None = None,
        beam_size: int | None = None,
        utterances: int | None = None,
        advance: Callable[[float], object] = lambda _: None,
        wanted: Sequence[str] = (),
    ) -> None:
        self.path, self.name, self.encoding = Path(path), display_name(path), encoding
        self.is_folder = path != "-" and os.path.isdir(path)
        self.is_file = path != "-" and os.path.isfile(path)
        self.beam_size, self.utterances = beam_size, utterances  # for a list that has no ids
        self.wanted = wanted  # the names of numeric fields to read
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
