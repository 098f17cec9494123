"""A long array kept in pieces, each in memory or in a file."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, offsets_of


class Piece(NamedTuple):
    """Rows `start` to `stop` of an array, or of the file that holds one."""

    source: Array | str
    dtype: np.dtype[Any]
    start: int
    stop: int

    def read_into(self, out: Array) -> None:
        if not isinstance(self.source, str):
            out[:] = self.source[self.start : self.stop]
            return
        with open(self.source, "rb") as file:
            file.seek(self.start * self.dtype.itemsize)
            if file.readinto(out.data) != out.nbytes:
                raise TorchknError(f"{self.source}: a temporary file was cut short")


class Column:
    """A one-dimensional array that never changes. Slicing is lazy; `read` gives the values."""

    def __init__(self, pieces: Iterable[Piece], dtype: DTypeLike, owner: object = None) -> None:
        self.pieces = list(pieces)
        self.dtype = np.dtype(dtype)
        self.bounds = offsets_of([piece.stop - piece.start for piece in self.pieces])
        self._owner = owner  # the column whose files this one reads; they go when it goes

    @classmethod
    def of(cls, array: Array) -> "Column":
        return cls([Piece(array, array.dtype, 0, len(array))], array.dtype)

    @classmethod
    def zeros(cls, size: int) -> "Column":
        """A column that takes no memory."""
        return cls.of(np.broadcast_to(np.int8(0), size))

    @classmethod
    def joined(cls, *columns: "Column") -> "Column":
        return cls([p for each in columns for p in each.pieces], columns[0].dtype, columns)

    def __reduce__(self) -> tuple[Any, ...]:
        """Rows in memory travel without the rest of their array."""
        pieces = [
            piece
            if isinstance(piece.source, str)
            else Column.of(piece.source[piece.start : piece.stop]).pieces[0]
            for piece in self.pieces
        ]
        return Column, (pieces, self.dtype)

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def __getitem__(self, rows: slice) -> "Column":
        start, stop, _ = rows.indices(len(self))
        return self.select(np.array([start]), np.array([stop]))

    @property
    def nbytes(self) -> int:
        return len(self) * self.dtype.itemsize

    def select(self, starts: Array, stops: Array) -> "Column":
        """Several ranges of rows, end to end."""
        firsts = np.searchsorted(self.bounds, starts, "right") - 1
        pieces, ranges = [], zip(firsts.tolist(), starts.tolist(), stops.tolist(), strict=True)
        for index, start, stop in ranges:
            while start < stop:
                source, dtype, begin, end = self.pieces[index]
                begin += start - int(self.bounds[index])
                size = min(end - begin, stop - start)
                pieces.append(Piece(source, dtype, begin, begin + size))
                index, start = index + 1, start + size
        return Column(pieces, self.dtype, self)

    def read(self, out: Array | None = None) -> Array:
        """All the values. The result may be the stored array itself: do not change it."""
        if out is None:
            if len(self.pieces) == 1 and not isinstance((only := self.pieces[0]).source, str):
                return only.source[only.start : only.stop]
            out = np.empty(len(self), self.dtype)
        for piece, at in zip(self.pieces, self.bounds.tolist(), strict=False):
            piece.read_into(out[at : at + piece.stop - piece.start])
        return out

    def each_piece(self) -> Iterator["Column"]:
        return (Column([piece], self.dtype, self) for piece in self.pieces)

    def blocks(self, rows: int) -> Iterator["Column"]:
        return (self[start : start + rows] for start in range(0, len(self), rows))
