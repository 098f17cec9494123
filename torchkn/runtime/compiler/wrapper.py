"""The LLVM code through which Python calls a compiled function.

It is a C function `(classes, arguments) -> result`. It checks the arguments against one signature,
and returns `NotImplemented` if they differ. Unlike numba's own wrapper, it needs nothing but
Python's C interface, so the code can be loaded in a process that has not imported numba.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchkn.runtime.compiler.loader import ENTRY, classes_in
from torchkn.runtime.compiler.signature import NUMBERS, ArrayOf, TupleOf, Type

_INT, _LONG, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_OBJECT = ir.IntType(8).as_pointer()
_HEAD = object.__basicsize__  # every object's header, which ends with its class
# The fields of NumPy's `PyArrayObject` that follow the header, 8 bytes each.
_DATA, _NDIM, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(7)
_C_CONTIGUOUS, _EQUAL = 1, 2


class _Wrapper:
    def __init__(self, context: Any, module: Any, signature: TupleOf) -> None:
        self.context, self.classes = context, classes_in(signature)
        self.function = ir.Function(module, ir.FunctionType(_OBJECT, [_OBJECT] * 2), ENTRY)
        self.builder = ir.IRBuilder(self.function.append_basic_block())

    def api(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)

    def constant(self, value: Any) -> Any:
        """A Python object. Its address differs between processes, so the loader supplies it."""
        index = next(k for k, each in enumerate(self.classes) if each is value)
        return self.api("PyTuple_GetItem", _OBJECT, self.function.args[0], _LONG(index))

    def new_reference(self, value: Any) -> Any:
        self.api("Py_IncRef", ir.VoidType(), found := self.constant(value))
        return found

    def field(self, owner: Any, index: int, kind: Any) -> Any:
        address = self.builder.gep(owner, [_LONG(_HEAD + 8 * index)])
        return self.builder.load(self.builder.bitcast(address, kind.as_pointer()))

    def require(self, one: Any, other: int) -> None:
        with cgutils.if_unlikely(
            self.builder, self.builder.icmp_signed("!=", one, one.type(other))
        ):
            self.builder.ret(self.new_reference(NotImplemented))

    def require_class(self, value: Any, *classes: type) -> None:
        own, fits = self.field(value, -1, _OBJECT), _INT(0)
        for each in classes:
            subtype = self.api("PyType_IsSubtype", _INT, own, self.constant(each))
            fits = self.builder.or_(fits, subtype)
        self.require(fits, 1)

    def array(self, typed: Any, data: Any, shape: list[Any], strides: list[Any]) -> Any:
        context, builder = self.context, self.builder
        array = context.make_array(typed)(context, builder)
        size = _LONG(context.get_abi_sizeof(context.get_data_type(typed.dtype)))
        data = builder.bitcast(data, array.data.type)
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()

    def unbox_array(self, value: Any, kind: ArrayOf, typed: Any) -> Any:
        builder, dtype = self.builder, next(c for c in self.classes if _is_dtype(c, kind.dtype))
        self.require_class(value, np.ndarray)
        self.require(self.field(value, _NDIM, _INT), kind.ndim)
        flags = self.field(value, _FLAGS, _INT)
        self.require(builder.and_(flags, _INT(_C_CONTIGUOUS)), int(kind.contiguous))
        both = self.field(value, _DTYPE, _OBJECT), self.constant(dtype)
        self.require(self.api("PyObject_RichCompareBool", _INT, *both, _INT(_EQUAL)), 1)
        shape, strides = (
            [builder.load(builder.gep(start, [_LONG(k)])) for k in range(kind.ndim)]
            for start in (self.field(value, at, _LONG.as_pointer()) for at in (_SHAPE, _STRIDES))
        )
        return self.array(typed, self.field(value, _DATA, _OBJECT), shape, strides)

    def unbox_items(self, value: Any, kind: TupleOf, typed: Any) -> list[Any]:
        self.require_class(value, kind.kind)
        self.require(self.api("PyTuple_Size", _LONG, value), len(kind.items))
        return [
            self.unbox(self.api("PyTuple_GetItem", _OBJECT, value, _LONG(k)), item, typed[k])
            for k, item in enumerate(kind.items)
        ]

    def unbox(self, value: Any, kind: Type, typed: Any) -> Any:
        """A Python object -> the value that numba's code takes for the type `typed`."""
        builder = self.builder
        if isinstance(kind, ArrayOf):
            return self.unbox_array(value, kind, typed)
        if isinstance(kind, TupleOf):
            return self.context.make_tuple(builder, typed, self.unbox_items(value, kind, typed))
        self.require_class(value, *NUMBERS.get(kind, [kind]))
        if kind is bytes:
            size = self.api("PyBytes_Size", _LONG, value)
            data = self.api("PyBytes_AsString", _OBJECT, value)
            return self.array(typed, data, [size], [_LONG(1)])
        if kind is bool:
            return builder.trunc(self.api("PyObject_IsTrue", _INT, value), ir.IntType(1))
        if kind is int:
            return self.api("PyLong_AsLongLong", _LONG, value)
        number = self.api("PyFloat_AsDouble", _DOUBLE, value)
        return number if kind is float else builder.fptrunc(number, ir.FloatType())

    def box(self, value: Any, typed: Any) -> Any:
        """A result, which is None, a number or a tuple of those -> a new Python object."""
        builder = self.builder
        if isinstance(typed, types.NoneType):
            return self.new_reference(None)
        if isinstance(typed, types.BaseTuple):
            made = self.api("PyTuple_New", _OBJECT, _LONG(len(typed)))
            for k, each in enumerate(typed.types):  # type: ignore[attr-defined]
                item = self.box(builder.extract_value(value, k), each)
                self.api("PyTuple_SetItem", _INT, made, _LONG(k), item)
            return made
        if isinstance(typed, types.Float):
            number = self.context.cast(builder, value, typed, types.float64)
            return self.api("PyFloat_FromDouble", _OBJECT, number)
        maker = "PyBool_FromLong" if isinstance(typed, types.Boolean) else "PyLong_FromLongLong"
        return self.api(maker, _OBJECT, self.context.cast(builder, value, typed, types.int64))


def _is_dtype(value: Any, dtype: np.dtype[Any]) -> bool:
    return isinstance(value, np.dtype) and value == dtype


def wrap(context: Any, compiled: Any, signature: TupleOf, nogil: bool) -> str:
    """The LLVM module of the wrapper for one of numba's compile results."""
    module, typed = context.create_module("wrapper"), compiled.signature
    wrapper = _Wrapper(context, module, signature)
    builder, api = wrapper.builder, wrapper.api
    values = wrapper.unbox_items(wrapper.function.args[1], signature, typed.args)
    with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, api("PyErr_Occurred", _OBJECT))):
        builder.ret(_OBJECT(None))  # an integer had more than 64 bits
    thread = api("PyEval_SaveThread", _OBJECT) if nogil else None
    function = context.declare_function(module, compiled.fndesc)
    status, result = context.call_conv.call_function(
        builder, function, typed.return_type, typed.args, values
    )
    if nogil:
        api("PyEval_RestoreThread", ir.VoidType(), thread)
    with cgutils.if_unlikely(builder, status.is_error):
        message = context.insert_const_string(module, f"{compiled.fndesc.qualname} has failed")
        api("PyErr_SetString", ir.VoidType(), wrapper.constant(RuntimeError), message)
        builder.ret(_OBJECT(None))
    builder.ret(wrapper.box(result, typed.return_type))
    return str(module)
