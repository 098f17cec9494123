"""Writing text into a byte buffer from compiled code. Each function returns the next position."""

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.compiler.jit import inline

NUMBER_BYTES = 28  # the most that one number takes
_LARGEST = 9e18


@inline
def put_bytes(out: Array, at: int, source: Array, start: int, stop: int) -> int:
    for index in range(stop - start):
        out[np.uint64(at + index)] = source[np.uint64(start + index)]
    return at + stop - start


@inline
def _put_digits(out: Array, at: int, value: int, digits: int) -> int:
    rest = np.uint64(value)
    for place in range(at + digits - 1, at - 1, -1):
        out[np.uint64(place)] = np.uint64(48) + rest % np.uint64(10)
        rest //= np.uint64(10)
    return at + digits


@inline
def put_integer(out: Array, at: int, value: int) -> int:
    """A number that is not negative."""
    digits, bound = 1, 10
    while digits < 19 and value >= bound:
        digits, bound = digits + 1, bound * 10
    return int(_put_digits(out, at, value, digits))


@inline
def put_decimal(out: Array, at: int, value: float, places: int) -> int:
    """As `%.{places}f` does, for up to 7 places; what is too large to write is `inf`."""
    if value != value:
        out[at], out[at + 1], out[at + 2] = 110, 97, 110
        return at + 3
    out[at] = 45
    at += value < 0
    size = abs(value)
    if size > _LARGEST:
        out[at], out[at + 1], out[at + 2] = 105, 110, 102
        return at + 3
    scale = 1
    for _ in range(places):  # numba takes long to compile a power
        scale *= 10
    whole = int(size)
    part = int((size - whole) * scale + 0.5)
    at = put_integer(out, at, whole + (part == scale))
    out[at] = 46
    return int(_put_digits(out, at + 1, part, places))
