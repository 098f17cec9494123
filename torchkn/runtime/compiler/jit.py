"""The decorators for compiled functions, and the choice between one and its twin in NumPy.

A compiled function cannot allocate: its caller passes in every array, scratch space included.
"""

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

from torchkn.runtime.compiler.cache import Entry
from torchkn.runtime.compiler.signature import TupleOf, declared, name_of, type_of
from torchkn.runtime.progress import is_watched, show_progress

# A process counts the seconds that it spends in twins. Past each of these it loads stored code,
# has missing code compiled in the background, and stops to compile what is still missing.
_LOAD_SECONDS, _BACKGROUND_SECONDS, _STOP_SECONDS = 0.06, 0.25, 5.0
_COMPILING = "compiling for this processor, which takes some seconds and is done only once"
_CODE_MAKERS = ("build", "llvm", "loader", "shortcuts", "signature", "wrapper")

FUNCTIONS: list["Compiled"] = []
uncacheable: list[str] = []  # the functions that only plain numba could compile
unsaved: list[str] = []  # those whose machine code no folder would take
_spent = 0.0
_hurried: list[None] = []  # an item for each open `always_compiling`
_missed: dict["Compiled", None] = {}  # the functions that a twin has stood in for
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a fork in the middle of compiling would inherit held locks
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def _compiler(module: str) -> Any:
    return import_module(f"torchkn.runtime.compiler.{module}")


@cache
def _compiler_digest() -> bytes:
    folder = Path(__file__).parent
    return hashlib.sha256(
        b"".join((folder / f"{n}.py").read_bytes() for n in _CODE_MAKERS)
    ).digest()


@cache
def _announce() -> None:
    if is_watched():
        show_progress("")
        print(f"torchkn: {_COMPILING}", file=sys.stderr, flush=True)


class Instruction(str):
    """The name of a machine instruction in `llvm.py`, which is imported only to compile."""


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _codes(each)


def _describe(value: Any) -> bytes:
    """What compiling takes from a global, which numba freezes into the machine code."""
    if isinstance(value, Compiled):
        return value.digest
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, types.ModuleType | types.FunctionType | type):
        return repr((value.__name__, getattr(value, "_fields", ()))).encode()
    return b"" if isinstance(value, types.CodeType) else repr(value).encode()


class Compiled:
    """A function that is compiled on its first call. `py_func` is the function as written."""

    def __init__(self, function: Any, **options: Any) -> None:
        update_wrapper(self, function)
        self.py_func, self._options = function, options | {"error_model": "numpy"}
        self._loaded: dict[TupleOf, Callable[..., Any]] = {}  # replaced, never changed
        self._dispatchers: dict[Callable[..., Any], Any] = {}
        FUNCTIONS.append(self)

    def __call__(self, *arguments: Any) -> Any:
        for code in self._loaded.values():
            if (result := code(*arguments)) is not NotImplemented:
                return result
        return self.direct(*arguments)(*arguments)

    def __reduce__(self) -> str:
        return str(self.py_func.__qualname__)

    def _used_globals(self) -> dict[str, Any]:
        """Attributes' names are among these, so one may be the function's own."""
        names = (name for code in _codes(self.py_func.__code__) for name in code.co_names)
        known = self.py_func.__globals__
        return {name: known[name] for name in names if known.get(name, self) is not self}

    def _enclosed(self) -> list[Any]:
        return [cell.cell_contents for cell in self.py_func.__closure__ or ()]

    @cached_property
    def digest(self) -> bytes:
        """It changes with the function, its options, and everything that it calls or reads."""
        function = self.py_func
        parts = [repr((function.__module__, function.__defaults__, self._options)).encode()]
        for code in _codes(function.__code__):
            parts += [code.co_code, repr(code.co_names).encode(), *map(_describe, code.co_consts)]
        parts += map(_describe, [*self._used_globals().values(), *self._enclosed()])
        return hashlib.sha256(b"\0".join([*parts, _compiler_digest()])).digest()

    @cached_property
    def entry(self) -> Entry:
        return Entry(self.py_func.__name__, self.digest)

    @property
    def name(self) -> str:
        return f"{self.py_func.__module__}:{self.entry.stem}"

    def _dispatcher(self, make: Callable[..., Any]) -> Any:
        """numba's view of the function, and of each one that it calls, as `make` gives it."""

        def for_numba(value: Any) -> Any:
            if isinstance(value, Instruction):
                return getattr(_compiler("llvm"), value)
            return value._dispatcher(make) if isinstance(value, Compiled) else value

        if make not in self._dispatchers:
            old = self.py_func
            names = old.__globals__ | {k: for_numba(v) for k, v in self._used_globals().items()}
            cells = tuple(types.CellType(for_numba(each)) for each in self._enclosed())
            new = types.FunctionType(old.__code__, names, None, old.__defaults__, cells)
            self._dispatchers[make] = make(new, self._options)
        return self._dispatchers[make]

    def _build(self, signature: TupleOf) -> bytes:
        dispatcher = self._dispatcher(_compiler("shortcuts").translator)
        return _compiler("build").build(dispatcher, signature, self._options.get("nogil", False))

    def build_declared(self) -> dict[str, bytes]:
        """The object files that are not stored yet, for the signatures in its annotations."""
        signatures = {name_of(each): each for each in declared(self.py_func)}
        return {k: self._build(each) for k, each in signatures.items() if not self.entry.read(k)}

    def _machine_code(self, signature: TupleOf) -> Callable[..., Any]:
        if (code := self.entry.read(name_of(signature))) is None:
            _announce()
            try:
                code = self._build(signature)
            except Exception:  # if the fault is in the function, plain numba will say so
                uncacheable.append(self.py_func.__name__)
                return self._dispatcher(_plain_njit)
            if not self.entry.write(name_of(signature), code):
                unsaved.append(self.py_func.__name__)
        return _compiler("loader").load(code, signature)

    def direct(self, *example: Any) -> Callable[..., Any]:
        """The machine code for arguments like these. For others it returns `NotImplemented`."""
        signature = TupleOf(tuple, tuple(map(type_of, example)))
        with _lock:
            if signature not in self._loaded:
                self._loaded = self._loaded | {signature: self._machine_code(signature)}
        return self._loaded[signature]

    def pays(self, seconds: float, *companions: "Compiled") -> bool:
        """Whether to call this and its companions, or a twin that takes about `seconds`.

        Their annotations must give the types of their arguments (see `signature.declared`).
        """
        global _spent
        choice = os.environ.get("TORCHKN_COMPILE")
        if _hurried or choice in ("always", "never"):
            return choice != "never"
        if not (missing := [each for each in (self, *companions) if not each._loaded]):
            return True
        _spent += seconds
        if _spent > _STOP_SECONDS:
            return True
        started = "llvmlite.binding" in sys.modules or "torch" in sys.modules
        if (started or _spent > _LOAD_SECONDS) and all(each.entry.exists() for each in missing):
            return True
        _missed.update(dict.fromkeys(missing))
        if _spent > _BACKGROUND_SECONDS and choice != "foreground":
            _compiler("background").request(f.name for f in list(_missed) if not f.entry.exists())
        return False


def _plain_njit(function: Any, options: dict[str, Any]) -> Any:
    """For a release of numba that `build.py` cannot work with. Its code is not kept."""
    return import_module("numba").njit(function, **options)


def expect_work(seconds: float) -> None:
    """Announce work that takes this long without compiled code; see `Compiled.pays`."""
    global _spent
    _spent = max(_spent, seconds)


@contextmanager
def always_compiling() -> Iterator[None]:
    """Make compiled code pay for any work, however small, unless the user has forbidden it."""
    _hurried.append(None)
    try:
        yield
    finally:
        _hurried.pop()


def stop_compiling() -> None:
    """For an interrupted job: leave no process behind."""
    if background := sys.modules.get("torchkn.runtime.compiler.background"):
        background.stop()


def jit(function: Callable[..., Any]) -> Any:
    """A compiled function that Python calls. It runs without the GIL."""
    return Compiled(function, nogil=True)


def brief(function: Callable[..., Any]) -> Any:
    """`jit` for a call so short that releasing the GIL would cost more than the work."""
    return Compiled(function)


def inline(function: Callable[..., Any]) -> Any:
    """A small function that compiled code calls, at no cost."""
    return Compiled(function, forceinline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """`inline` for a function so large that copying it into each caller would slow compiling."""
    return Compiled(function)
