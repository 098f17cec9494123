"""The types of a compiled function's arguments, described without numba.

A kernel gets machine code for each signature that its annotations allow. An argument is an array,
bytes, a number, or a tuple of those. Every kind of integer counts as int64.
"""

from collections.abc import Callable
from itertools import product
from types import UnionType
from typing import Annotated, Any, NamedTuple, TypeVar, Union, get_args, get_origin

import numpy as np

# The type of a number, and the classes that count as it. A bool is also an int, so it is first.
NUMBERS: dict[type, tuple[type, ...]] = {
    bool: (bool, np.bool_),
    int: (int, np.integer),
    float: (float,),
    np.float32: (np.float32,),
}


class ArrayOf(NamedTuple):
    dtype: np.dtype[Any]
    ndim: int
    contiguous: bool = True


class TupleOf(NamedTuple):
    kind: type  # `tuple`, or a named tuple
    items: tuple["Type", ...]


Type = type | ArrayOf | TupleOf


def type_of(value: Any) -> Type:
    if isinstance(value, np.ndarray):
        return ArrayOf(value.dtype, value.ndim, value.flags.c_contiguous)
    if isinstance(value, tuple):
        return TupleOf(type(value), tuple(map(type_of, value)))
    for kind, classes in (NUMBERS | {bytes: (bytes,)}).items():
        if isinstance(value, classes):
            return kind
    raise TypeError(f"compiled code cannot take a {type(value).__name__}")


def example(kind: Type) -> Any:
    """A value of this type. Bytes reach compiled code as an array of uint8."""
    if isinstance(kind, ArrayOf):
        whole = np.zeros((3,) * kind.ndim, kind.dtype)
        return whole if kind.contiguous else whole[..., ::2]
    if isinstance(kind, TupleOf):
        return tuple.__new__(kind.kind, map(example, kind.items))
    return np.zeros(1, np.uint8) if kind is bytes else kind(0)


def name_of(kind: Type) -> str:
    """A name that differs between any two types, and is the same in every process."""
    if isinstance(kind, TupleOf):
        return f"{getattr(kind.kind, '_fields', '')}({','.join(map(name_of, kind.items))})"
    if isinstance(kind, ArrayOf):
        return f"{kind.dtype.descr}{kind.ndim}{'' if kind.contiguous else ' strided'}"
    return kind.__name__


def _types_in(hint: Any, chosen: dict[Any, Any]) -> list[Type]:
    """The types that an annotation allows."""
    origin, inner = get_origin(hint := chosen.get(hint, hint)), get_args(hint)
    if origin in (Union, UnionType):
        return [kind for each in inner for kind in _types_in(each, chosen)]
    if origin is Annotated:
        return [ArrayOf(np.dtype(inner[1]), inner[2])]
    if origin is tuple or hasattr(hint, "_fields"):
        choices = (_types_in(each, chosen) for each in inner or hint.__annotations__.values())
        return [TupleOf(origin or hint, items) for items in product(*choices)]
    if hint is bytes or hint in NUMBERS:
        return [hint]
    raise TypeError(f"{hint} does not say what compiled code will be given")


def declared(function: Callable[..., Any]) -> list[TupleOf]:
    """The signatures that a function's annotations spell out, as `Int32s` does for an array.

    A union gives one for each of its members. Arguments with the same `TypeVar` vary together.
    """
    hints = [hint for name, hint in function.__annotations__.items() if name != "return"]
    shared = list(dict.fromkeys(hint for hint in hints if isinstance(hint, TypeVar)))
    choices = (
        dict(zip(shared, own, strict=True)) for own in product(*(v.__constraints__ for v in shared))
    )
    return [
        TupleOf(tuple, items)
        for chosen in choices
        for items in product(*(_types_in(hint, chosen) for hint in hints))
    ]
