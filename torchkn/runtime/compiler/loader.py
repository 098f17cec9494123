"""Making a Python function of an object file. It needs llvmlite, but not numba."""

import ctypes
import os
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding

from torchkn.runtime.compiler.signature import NUMBERS, ArrayOf, TupleOf, Type

ENTRY = "torchkn_entry"
_TAKES_A_TUPLE = 1  # METH_VARARGS
_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "BOUNDSCHECK")  # numba's that change code


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


_new_function = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.POINTER(_MethodDef), ctypes.py_object, ctypes.c_void_p
)(("PyCFunction_NewEx", ctypes.pythonapi))
_keep_for_ever = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("Py_IncRef", ctypes.pythonapi))


@cache
def machine() -> str:
    """All that machine code depends on, besides its source, its signature and Python's version."""
    settings = [os.environ.get(f"NUMBA_{name}") for name in _SETTINGS]
    host = () if settings[0] else (binding.get_host_cpu_name(), _host_features())
    layouts = object.__basicsize__, np.__version__.partition(".")[0]
    return repr((binding.get_process_triple(), host, settings, layouts))


def _host_features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot list them on every system
        return ""


def _classes(kind: Type) -> Iterator[Any]:
    if isinstance(kind, TupleOf):
        yield kind.kind
        for item in kind.items:
            yield from _classes(item)
    elif isinstance(kind, ArrayOf):
        yield kind.dtype


def classes_in(signature: TupleOf) -> tuple[Any, ...]:
    """The Python objects that a signature's wrapper refers to, by their places in this tuple."""
    numbers = (each for classes in NUMBERS.values() for each in classes)
    return (None, NotImplemented, RuntimeError, np.ndarray, bytes, *numbers, *_classes(signature))


@cache
def target() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(binding.get_process_triple())


def load(code: bytes, signature: TupleOf) -> Callable[..., Any]:
    """The function that `wrapper.py` describes. It is never unloaded."""
    processor = target().create_target_machine(jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), processor)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    method = _MethodDef(b"compiled", engine.get_function_address(ENTRY), _TAKES_A_TUPLE, None)
    engine.detach()  # other threads may still run the code while Python exits
    # Python reads `method` when it frees the function, which may be after it clears this module.
    _keep_for_ever((method, code))
    return _new_function(method, classes_in(signature), None)
