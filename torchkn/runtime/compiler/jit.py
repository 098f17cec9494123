"""The decorators for compiled functions.

A kernel is a compiled function that Python calls. Its annotations declare the types of its
arguments, so that it can be compiled when the package is built. It cannot allocate: its caller
passes in every array, scratch space included.
"""

import hashlib
import os
import sys
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, update_wrapper
from importlib import import_module
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from torchkn.runtime.compiler import loader, store, targets
from torchkn.runtime.compiler.signature import TupleOf, declared, name_of, type_of
from torchkn.runtime.progress import show_progress

_CODE_MAKERS = ("build", "llvm", "llvm_vectors", "loader", "shortcuts", "signature", "wrapper")
_STRICT = "TORCHKN_STRICT"  # the tests set it: what would make a user's job slow is then an error

KERNELS: list["Compiled"] = []
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a fork in the middle of compiling would inherit held locks
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def _compiler(module: str) -> Any:
    return import_module(f"torchkn.runtime.compiler.{module}")


@cache
def _lines(path: str | Path) -> list[bytes]:
    """None are given for a package that was shipped without its source."""
    with suppress(OSError), open(path, "rb") as file:
        return file.read().splitlines()
    return []


def _source(code: types.CodeType) -> bytes:
    """A function's text. Its bytecode would differ between versions of Python."""
    if not (lines := _lines(code.co_filename)[code.co_firstlineno - 1 :]):
        return code.co_code + repr(code.co_consts).encode()
    depth = len(lines[0]) - len(lines[0].lstrip())
    body = 1 + next(k for k, line in enumerate(lines) if line[depth : depth + 1] != b"@")
    inside = takewhile(lambda line: line[depth : depth + 1] in b" )", islice(lines, body, None))
    return b"\n".join([*lines[:body], *inside]).rstrip()


@cache
def _compiler_digest() -> bytes:
    folder = Path(__file__).parent
    lines = (line for name in _CODE_MAKERS for line in _lines(folder / f"{name}.py"))
    return hashlib.sha256(b"\n".join(lines)).digest()


@cache
def _announce() -> None:
    show_progress("")
    message = f"compiling, because {store.why_missing()}; `torchkn warm` compiles all at once"
    print(f"torchkn: {message}", file=sys.stderr, flush=True)


class Instruction(str):
    """Names a machine instruction as `MODULE.NAME`. The module is imported only to compile."""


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
    return repr(value).encode()


class Compiled:
    """A function that runs as machine code. `py_func` is the function as written."""

    def __init__(self, function: Any, **options: Any) -> None:
        update_wrapper(self, function)
        self.py_func, self._options = function, options | {"error_model": "numpy"}
        self._loaded: dict[TupleOf, Callable[..., Any]] = {}  # replaced, never changed
        self._dispatchers: dict[Callable[..., Any], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        for code in self._loaded.values():
            if (result := code(*arguments)) is not NotImplemented:
                return result
        return self.direct(*arguments)(*arguments)

    def __reduce__(self) -> str:
        return str(self.py_func.__qualname__)

    def _used_globals(self) -> dict[str, Any]:
        """Attributes' names are among these, so one may be the function's own."""
        names = {name for code in _codes(self.py_func.__code__) for name in code.co_names}
        known = self.py_func.__globals__
        return {name: known[name] for name in sorted(names) if known.get(name, self) is not self}

    def _enclosed(self) -> list[Any]:
        return [cell.cell_contents for cell in self.py_func.__closure__ or ()]

    def callees(self) -> set["Compiled"]:
        """The compiled functions that it calls, directly or not."""
        used = [*self._used_globals().values(), *self._enclosed()]
        direct = {each for each in used if isinstance(each, Compiled)}
        return direct.union(*(each.callees() for each in direct))

    @cached_property
    def digest(self) -> bytes:
        """It changes with the function, its options, and everything that it calls or reads."""
        function = self.py_func
        parts = [repr((function.__defaults__, self._options)).encode(), _source(function.__code__)]
        parts += map(_describe, [*self._used_globals().values(), *self._enclosed()])
        return hashlib.sha256(b"\0".join([*parts, _compiler_digest()])).digest()

    def file_name(self, signature: TupleOf) -> str:
        digest = hashlib.sha256(self.digest + name_of(signature).encode()).hexdigest()
        return f"{self.py_func.__name__}-{digest[:24]}"

    def _dispatcher(self, make: Callable[..., Any]) -> Any:
        """numba's view of the function, and of each one that it calls, as `make` gives it."""

        def for_numba(value: Any) -> Any:
            if isinstance(value, Instruction):
                module, name = value.split(".")
                return getattr(_compiler(module), name)
            return value._dispatcher(make) if isinstance(value, Compiled) else value

        if make not in self._dispatchers:
            old = self.py_func
            names = old.__globals__ | {k: for_numba(v) for k, v in self._used_globals().items()}
            cells = tuple(types.CellType(for_numba(each)) for each in self._enclosed())
            new = types.FunctionType(old.__code__, names, None, old.__defaults__, cells)
            self._dispatchers[make] = make(new, self._options)
        return self._dispatchers[make]

    def compile(self, signature: TupleOf, wanted: list[targets.Target]) -> list[bytes]:
        """An object file for each target."""
        build, dispatcher = _compiler("build"), self._dispatcher(_compiler("shortcuts").translator)
        code = build.translate(dispatcher, signature, self._options.get("nogil", False))
        return [build.object_file(code, target) for target in wanted]

    def _machine_code(self, signature: TupleOf) -> Callable[..., Any]:
        if (strict := os.environ.get(_STRICT)) and signature not in declared(self.py_func):
            raise TypeError(f"{self.py_func.__name__} does not declare {name_of(signature)}")
        if (code := store.find(name := self.file_name(signature))) is None:
            _announce()
            try:
                (code,) = self.compile(signature, [targets.host()])
            except Exception:  # if the fault is in the function, plain numba will say so
                if strict:
                    raise
                return self._dispatcher(_plain_njit)
            store.write(store.cache_folder(), targets.host(), name, code)
        return loader.load(code, signature)

    def direct(self, *example: Any) -> Callable[..., Any]:
        """The machine code for arguments like these. For others it returns `NotImplemented`."""
        signature = TupleOf(tuple, tuple(map(type_of, example)))
        with _lock:
            if signature not in self._loaded:
                self._loaded = self._loaded | {signature: self._machine_code(signature)}
        return self._loaded[signature]


def _plain_njit(function: Any, options: dict[str, Any]) -> Any:
    """For a release of numba that `build.py` cannot work with. Its code is not kept."""
    return import_module("numba").njit(function, **options)


def jit(function: Callable[..., Any]) -> Any:
    """A kernel. It runs without the GIL."""
    KERNELS.append(kernel := Compiled(function, nogil=True))
    return kernel


def brief(function: Callable[..., Any]) -> Any:
    """`jit` for a call so short that releasing the GIL would cost more than the work."""
    KERNELS.append(kernel := Compiled(function))
    return kernel


def inline(function: Callable[..., Any]) -> Any:
    """A small function that compiled code calls, at no cost."""
    return Compiled(function, forceinline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """`inline` for a function so large that copying it into each caller would slow compiling."""
    return Compiled(function)
