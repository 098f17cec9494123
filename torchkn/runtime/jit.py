"""How functions are compiled with numba, which is imported only when one is first called."""

import hashlib
import os
import sys
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, update_wrapper
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from torchkn.runtime import code_cache

# Seconds of work that may be done without compiled code, while loading or making it costs more.
_PATIENCE_WARM, _PATIENCE_COLD = 0.3, 3.0
_spent, _choice = 0.0, ""
_lock = threading.RLock()


@cache
def _source_digest(name: str) -> bytes:
    return hashlib.sha256(Path(__file__).with_name(name).read_bytes()).digest()


class _Instruction:
    def __init__(self, name: str) -> None:
        self.name = name

    @property
    def native(self) -> Any:
        return getattr(import_module("torchkn.runtime.llvm"), self.name)

    @property
    def digest(self) -> bytes:
        return self.name.encode() + _source_digest("llvm.py")


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _codes(each)


def _describe(value: Any) -> bytes:
    """What compiling takes from a global, which numba freezes into the machine code."""
    if isinstance(value, Compiled | _Instruction):
        return value.digest
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, types.ModuleType | types.FunctionType | type):
        return repr((value.__name__, getattr(value, "_fields", ()))).encode()
    return b"" if isinstance(value, types.CodeType) else repr(value).encode()


class Compiled:
    """A function that numba compiles on its first call. `py_func` is the function as written."""

    def __init__(self, function: Any, stored: bool, **options: Any) -> None:
        update_wrapper(self, function)
        self.py_func, self._stored = function, stored
        self._options = options | {"error_model": "numpy", "no_cfunc_wrapper": True}

    def __call__(self, *arguments: Any) -> Any:
        return self.native(*arguments)

    def __reduce__(self) -> str:
        return str(self.py_func.__qualname__)

    def _used_globals(self) -> dict[str, Any]:
        names = (name for code in _codes(self.py_func.__code__) for name in code.co_names)
        known = self.py_func.__globals__
        return {name: known[name] for name in names if name in known}

    @cached_property
    def digest(self) -> bytes:
        """It changes with the function, its options, and everything that it calls or reads."""
        function = self.py_func
        parts = [repr((function.__module__, function.__defaults__, self._options)).encode()]
        for code in _codes(function.__code__):
            parts += [code.co_code, repr(code.co_names).encode(), *map(_describe, code.co_consts)]
        parts += map(_describe, self._used_globals().values())
        return hashlib.sha256(b"\0".join(parts)).digest()

    @cached_property
    def _entry(self) -> code_cache.Entry:
        return code_cache.Entry(self.py_func.__name__, self.digest)

    @cached_property
    def native(self) -> Any:
        """numba's dispatcher."""
        with _lock:
            if "native" in vars(self):
                return vars(self)["native"]
            old = self.py_func
            names = {
                name: value.native if isinstance(value, Compiled | _Instruction) else value
                for name, value in self._used_globals().items()
            }
            new = types.FunctionType(
                old.__code__, old.__globals__ | names, None, old.__defaults__, old.__closure__
            )
            make = import_module("torchkn.runtime.compiler").make_dispatcher
            entry = self._entry if self._stored and old.__closure__ is None else None
            return vars(self).setdefault("native", make(new, self._options, entry))

    def direct(self, *example: Any) -> Callable[..., Any]:
        """The machine code for arguments like these, without numba's check of their types."""
        return self.native.compile(tuple(map(import_module("numba").typeof, example)))

    def pays(self, seconds: float) -> bool:
        """Whether to call this, when the same work takes about `seconds` in Python or NumPy.

        Small jobs end sooner without numba. A process changes over once the time that it has
        spent that way would have paid for loading the machine code, or for compiling it.
        """
        if (choice := _choice or os.environ.get("TORCHKN_COMPILE")) in ("always", "never"):
            return choice == "always"
        if "native" in vars(self):
            return True
        global _spent
        _spent += seconds
        if _spent > _PATIENCE_COLD:
            return True
        started = "numba" in sys.modules or "torch" in sys.modules  # then loading is no great wait
        return (started or _spent > _PATIENCE_WARM) and self._entry.exists


def expect_work(seconds: float) -> None:
    """Announce work that takes this long without compiled code; see `Compiled.pays`."""
    global _spent
    _spent = max(_spent, seconds)


@contextmanager
def always_compiling() -> Iterator[None]:
    """Make compiled code pay for any work, however small."""
    global _choice
    before, _choice = _choice, "always"
    try:
        yield
    finally:
        _choice = before


def instruction(name: str) -> Any:
    return _Instruction(name)


def jit(function: Callable[..., Any]) -> Any:
    """Compile on the first call, run without the GIL, and keep the machine code on disk."""
    return Compiled(function, True, nogil=True)


def in_place(function: Callable[..., Any]) -> Any:
    """`jit` for a function that makes no arrays. It counts no references, so it compiles sooner."""
    return Compiled(function, True, nogil=True, _nrt=False)


def brief(function: Callable[..., Any]) -> Any:
    """`in_place` for a call so short that releasing the GIL would cost more than the work."""
    return Compiled(function, True, _nrt=False)


def inline(function: Callable[..., Any], fastmath: bool = False) -> Any:
    """A small function that compiled code calls, at no cost.

    It cannot allocate: counting references to its array arguments would cost more than its work.
    """
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return Compiled(function, False, fastmath=fastmath, **options)


def allocating(function: Callable[..., Any]) -> Any:
    """A `subroutine` that may allocate."""
    return Compiled(function, False, no_cpython_wrapper=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """`inline` for a function so large that copying it into each caller would slow compiling."""
    return Compiled(function, False, no_cpython_wrapper=True, _nrt=False)


def reordered(function: Callable[..., Any]) -> Any:
    """`inline` for arithmetic on finite floats, which may be regrouped to fill vectors."""
    return inline(function, fastmath=True)
