"""Conventions for NumPy arrays."""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torchkn.runtime.compiler.jit import jit

Array = NDArray[Any]
# Contiguous arrays of a type and a number of dimensions, by which a kernel declares its types.
Bools = Annotated[Array, "bool", 1]
UInt8s = Annotated[Array, "uint8", 1]
Int32s = Annotated[Array, "int32", 1]
UInt32s = Annotated[Array, "uint32", 1]
Int64s = Annotated[Array, "int64", 1]
UInt64s = Annotated[Array, "uint64", 1]
Float32s = Annotated[Array, "float32", 1]
Float64s = Annotated[Array, "float64", 1]
UInt8Rows = Annotated[Array, "uint8", 2]
Int32Rows = Annotated[Array, "int32", 2]
Int64Rows = Annotated[Array, "int64", 2]
UInt32Rows = Annotated[Array, "uint32", 2]
Float32Rows = Annotated[Array, "float32", 2]
Float64Rows = Annotated[Array, "float64", 2]
Int32Cubes = Annotated[Array, "int32", 3]
Int64Cubes = Annotated[Array, "int64", 3]
Float32Cubes = Annotated[Array, "float32", 3]
Indices = Int32s | Int64s  # as `index_type` chooses

LN10 = math.log(10)
CACHE_LINE = 64
INT32_LIMIT = 2**31 - 1


def index_type(largest: int) -> np.dtype[Any]:
    """The narrower of int32 and int64 that holds `largest`."""
    return np.dtype(np.int32 if largest < INT32_LIMIT else np.int64)


def aligned_empty(size: int, dtype: DTypeLike) -> Array:
    """A flat array that starts on a cache line."""
    nbytes = size * np.dtype(dtype).itemsize
    raw = np.empty(nbytes + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    return raw[skip : skip + nbytes].view(dtype)


def aligned(array: Array) -> Array:
    """The array, or a copy if it is read-only or does not start on a cache line."""
    if array.flags.writeable and array.ctypes.data % CACHE_LINE == 0:
        return array
    copy = aligned_empty(array.size, array.dtype).reshape(array.shape)
    np.copyto(copy, array)
    return copy


def offsets_of(lengths: Any) -> Array:
    """[S] lengths -> [S + 1] int64 offsets."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


@jit
def _add_segments(
    values: Bools | Float32s | Float64s, offsets: Int64s, sums: Float64s | Float32s
) -> None:
    for segment in range(len(sums)):
        total = sums[segment]
        for at in range(max(offsets[segment], 0), min(offsets[segment + 1], len(values))):
            total += values[np.uint64(at)]
        sums[segment] = total


def segment_counts(mask: Array, offsets: Array) -> Array:
    """[T] flags, few of which are set, and [S + 1] offsets -> [S] how many are set in each."""
    return np.diff(np.searchsorted(np.flatnonzero(mask), offsets))


def segment_sums(values: Array, offsets: Array, dtype: DTypeLike = np.float64) -> Array:
    """[T] values, [S + 1] offsets -> [S] sums, added in order in `dtype`. An empty one is 0."""
    sums = np.zeros(len(offsets) - 1, dtype)
    _add_segments(np.ascontiguousarray(values), np.ascontiguousarray(offsets, np.int64), sums)
    return sums


def sentence_starts(ids: Any, offsets: Any) -> Any:
    """[T] bool: the tokens that open a sentence. It takes arrays or tensors."""
    if isinstance(ids, np.ndarray):
        first = np.zeros(len(ids) + 1, np.bool_)
        first[offsets.clip(0, len(ids))] = True
        return first[:-1]
    marks = ids.new_zeros((size := ids.shape[0]) + 1, dtype=bool)
    return marks.index_fill_(0, offsets.clamp(0, size), True).narrow(0, 0, size)


def filled(values: Any, mask: Any, value: float) -> Any:
    """A copy of an array or a tensor, with `value` where the mask is set."""
    if isinstance(values, np.ndarray):
        return np.where(mask, values.dtype.type(value), values)
    return values.masked_fill(mask, value)
