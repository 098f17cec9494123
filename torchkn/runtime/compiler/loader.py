"""Making a Python function of an object file."""

import ctypes
import mmap
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from torchkn.runtime.compiler.signature import NUMBERS, ArrayOf, TupleOf, Type

ENTRY = "torchkn_entry"
_TAKES_A_TUPLE = 1  # METH_VARARGS
# From the ELF specification: a machine, kinds of section, their flags, and a kind of relocation.
_X86_64, _SYMBOLS, _RELOCATIONS, _UNWINDING = 62, 2, 4, 0x70000001
_WRITTEN, _LOADED, _ABSOLUTE = 1, 2, 1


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
def _in_process(name: str) -> int:
    return ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value or 0


def _link_directly(code: bytes) -> int | None:
    """The address of the entry, or None for a file that needs more than this does.

    Importing LLVM would cost each process 30 ms and 49 MB. On x86-64 Linux it is not needed: the
    file has only code and constants, which refer to others by whole 64-bit addresses.
    """
    if sys.platform != "linux" or struct.unpack_from("<H", code, 18)[0] != _X86_64:
        return None
    (table,), (count,) = struct.unpack_from("<Q", code, 40), struct.unpack_from("<H", code, 60)
    sections = list(struct.iter_unpack("<4xIQ8xQQIIQ8x", code[table : table + 64 * count]))
    image = mmap.mmap(-1, len(code) + 64 * count, mmap.MAP_PRIVATE)
    base, places, end = ctypes.addressof(ctypes.c_char.from_buffer(image)), dict[int, int](), 0
    for index, (kind, flags, start, size, _, _, alignment) in enumerate(sections):
        if flags & _WRITTEN or alignment > 64:
            return None
        if flags & _LOADED and kind != _UNWINDING:
            places[index] = at = end + -end % 64
            image[at : (end := at + size)] = code[start : start + size]

    _, _, start, size, link, _, _ = next(each for each in sections if each[0] == _SYMBOLS)
    names, addresses, entry = sections[link][2], [], None
    for at, home, offset in struct.iter_unpack("<I2xHQ8x", code[start : start + size]):
        name = code[names + at : code.index(0, names + at)].decode()
        outside = name and not home
        addresses.append(_in_process(name) if outside else base + places.get(home, 0) + offset)
        entry = addresses[-1] if name == ENTRY else entry
    for kind, _, start, size, _, changed, _ in sections:
        if kind == _RELOCATIONS and changed in places:
            for at, how, symbol, added in struct.iter_unpack("<QIIq", code[start : start + size]):
                if how != _ABSOLUTE:
                    return None
                struct.pack_into("<q", image, places[changed] + at, addresses[symbol] + added)

    span = ctypes.c_void_p(base), ctypes.c_size_t(len(image))
    if ctypes.pythonapi["mprotect"](*span, mmap.PROT_READ | mmap.PROT_EXEC):
        return None
    _keep_for_ever(image)
    return entry


def _link_with_llvm(code: bytes) -> int:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    engine = binding.create_mcjit_compiler(
        binding.parse_assembly(""), target.create_target_machine(jit=True)
    )
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = int(engine.get_function_address(ENTRY))
    engine.detach()  # other threads may still run the code while Python exits
    _keep_for_ever(code)
    return address


def load(code: bytes, signature: TupleOf) -> Callable[..., Any]:
    """The function that `wrapper.py` describes. It is never unloaded."""
    address = None
    with suppress(AttributeError):  # the process does not export some function
        address = _link_directly(code)
    method = _MethodDef(b"compiled", address or _link_with_llvm(code), _TAKES_A_TUPLE, None)
    # Python reads `method` when it frees the function, which may be after it clears this module.
    _keep_for_ever(method)
    return _new_function(method, classes_in(signature), None)
