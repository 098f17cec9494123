"""Checks of the numbers that Python callers give as settings."""

from contextlib import suppress
from typing import Any

from torchkn.errors import TorchknError


def number(name: str, value: Any) -> float:
    """A number of any type, such as NumPy's or a tensor of one element, but not a string."""
    if not isinstance(value, str | bytes):
        with suppress(TypeError, ValueError, OverflowError, RuntimeError):
            return float(value)
    raise TorchknError(f"{name} must be a number, not {repr(value)[:40]}")


def whole_number(name: str, value: Any) -> int:
    if not (found := number(name, value)).is_integer():
        raise TorchknError(f"{name} must be a whole number, not {found}")
    return int(found)
