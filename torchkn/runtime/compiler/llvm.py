"""The LLVM code of the instructions that `intrinsics.py` names.

All but `equal_fields` are portable LLVM: a processor without vector units gets scalar code.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe import tuple as unsafe_tuple
from numba.extending import intrinsic

_I1, _I8, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
# Facts about the target. They are false until `build.py` settles them, so that numba's work, which
# is most of the time, is done once for all targets.
HAS_AVX2, FAR_PREFETCH = "torchkn_has_avx2", "torchkn_far_prefetch"


def _fact(builder: Any, name: str) -> Any:
    if (found := builder.module.globals.get(name)) is None:
        found = ir.GlobalVariable(builder.module, _I8, name)
        found.initializer, found.linkage = _I8(0), "linkonce_odr"
    return builder.trunc(builder.load(found), _I1)


def _instruction(result: Any, emit: Callable[..., Any]) -> Any:
    """An intrinsic of one int64, whose code is `emit(builder, value)`."""

    def typed(_: Any, value: Any) -> Any:
        return result(types.int64), lambda _, builder, __, values: emit(builder, *values)

    return intrinsic(typed)


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def _prefetch(near: bool) -> Any:
    """Fetch data to read: to the first cache, or to the second where that is better."""

    def emit(builder: Any, address: Any) -> Any:
        pointer = builder.inttoptr(address, _I8.as_pointer())
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        with builder.if_else(_I1(0) if near else _fact(builder, FAR_PREFETCH)) as branches:
            for branch, locality in zip(branches, (2, 3), strict=True):
                with branch:
                    builder.call(function, [pointer, _I32(0), _I32(locality), _I32(1)])
        return address

    return _instruction(types.int64, emit)


def _bytes_between(low: int, high: int) -> Any:
    """A mask with bit i set where the i-th of 64 bytes at an address is from `low` to `high`."""

    def emit(builder: Any, address: Any) -> Any:
        vector = ir.VectorType(_I8, 64)
        above = builder.sub(_load(builder, address, vector), vector([low] * 64))
        return builder.bitcast(builder.icmp_unsigned("<=", above, vector([high - low] * 64)), _I64)

    return _instruction(types.int64, emit)


spaces, line_feeds, controls = _bytes_between(32, 32), _bytes_between(10, 10), _bytes_between(9, 13)
tabs = _bytes_between(9, 10)  # and line feeds
ones = _bytes_between(1, 1)
count_ones = _instruction(types.int64, lambda b, value: b.ctpop(value))
prefetch, prefetch_near = _prefetch(near=False), _prefetch(near=True)
load_i64 = _instruction(types.int64, lambda b, address: _load(b, address, _I64))
load_u32 = _instruction(types.int64, lambda b, address: b.zext(_load(b, address, _I32), _I64))
trailing_zeros = _instruction(types.int64, lambda b, value: b.cttz(value, _I1(0)))
as_float = _instruction(types.float32, lambda b, v: b.bitcast(b.trunc(v, _I32), ir.FloatType()))


_WORDS = ir.VectorType(_I32, 8)


def _repeated(builder: Any, value: Any) -> Any:
    one = builder.insert_element(_WORDS(None), builder.trunc(value, _I32), _I32(0))
    return builder.shuffle_vector(one, _WORDS(None), _WORDS(None))


def _equal_bits(builder: Any, words: Any, value: Any) -> Any:
    equal = builder.icmp_unsigned("==", words, _repeated(builder, value))
    return builder.zext(builder.bitcast(equal, _I8), _I64)


def _equal_lanes(_: Any, address: Any, value: Any) -> Any:
    """A mask with bit i set where the i-th of eight 32-bit words at `address` is `value`."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _equal_bits(builder, _load(builder, values[0], _WORDS), values[1])

    return types.int64(types.int64, types.int64), emit


equal_lanes: Any = intrinsic(_equal_lanes)


def _equal_fields(_: Any, address: Any, width: Any, value: Any) -> Any:
    """`equal_lanes` for sixteen packed fields of up to 32 bits. Without AVX2, it is always -1."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        found = cgutils.alloca_once(builder, _I64)
        builder.store(_I64(-1), found)
        with builder.if_then(_fact(builder, HAS_AVX2)):
            builder.store(with_avx2(builder, *values), found)
        return builder.load(found)

    def with_avx2(builder: Any, address: Any, width: Any, value: Any) -> Any:

        def call(name: str, *arguments: Any) -> Any:
            signature = ir.FunctionType(_WORDS, [_WORDS] * len(arguments))
            function = cgutils.get_or_insert_function(builder.module, signature, name)
            return builder.call(function, arguments)

        bit = builder.mul(_repeated(builder, width), _WORDS(list(range(8))))
        word = builder.lshr(bit, _WORDS([5] * 8))
        mask = _repeated(builder, builder.sub(builder.shl(_I64(1), width), _I64(1)))
        halves = []
        for start in (address, builder.add(address, width)):  # eight fields fill `width` bytes
            high, low = (
                call("llvm.x86.avx2.permd", _load(builder, start, _WORDS), index)
                for index in (builder.add(word, _WORDS([1] * 8)), word)
            )
            fields = builder.and_(call("llvm.fshr.v8i32", high, low, bit), mask)
            halves.append(_equal_bits(builder, fields, value))
        return builder.or_(halves[0], builder.shl(halves[1], _I64(8)))

    return types.int64(types.int64, types.int64, types.int64), emit


equal_fields: Any = intrinsic(_equal_fields)


def _bits_of(kind: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(kind.bitwidth))
        return bits if kind.bitwidth == 64 else builder.zext(bits, _I64)

    return intrinsic(lambda _, value: (types.int64(kind), emit))


float_bits = _bits_of(types.float32)


def _multiply_high(_: Any, one: Any, other: Any) -> Any:
    """The high 64 bits of the product of two values, both read as unsigned."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(each, wide) for each in values))
        return builder.trunc(builder.lshr(product, wide(64)), _I64)

    return types.int64(types.int64, types.int64), emit


multiply_high: Any = intrinsic(_multiply_high)
tuple_with: Any = unsafe_tuple.tuple_setitem  # a copy of a tuple, with one item changed


def _copy_64(_: Any, source: Any, target: Any) -> Any:
    """Copy 64 bytes from one address to another."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        vector = ir.VectorType(_I8, 64)
        to = builder.inttoptr(values[1], vector.as_pointer())
        builder.store(_load(builder, values[0], vector), to, align=1)
        return values[1]

    return types.int64(types.int64, types.int64), emit


copy_64: Any = intrinsic(_copy_64)


def _write_utf8(_: Any, strings: Any, index: Any, to: Any, room: Any) -> Any:
    """The size of the UTF-8 of one item of the list at the address `strings`.

    The bytes are written to the address `to` if they fit the room. The size is -1 for an item that
    cannot be encoded. The caller must hold the GIL.
    """

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        def call(name: str, result: Any, *given: Any) -> Any:
            kind = ir.FunctionType(result, [each.type for each in given])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

        pointer, (strings, index, to, room) = _I8.as_pointer(), values
        size = cgutils.alloca_once(builder, _I64)
        builder.store(_I64(-1), size)
        item = call("PyList_GetItem", pointer, builder.inttoptr(strings, pointer), index)
        with builder.if_then(cgutils.is_not_null(builder, item), True):
            data = call("PyUnicode_AsUTF8String", pointer, item)
            with builder.if_then(cgutils.is_not_null(builder, data), True):
                builder.store(own := call("PyBytes_Size", _I64, data), size)
                with builder.if_then(builder.icmp_signed("<=", own, room), True):
                    source = call("PyBytes_AsString", pointer, data)
                    cgutils.raw_memcpy(builder, builder.inttoptr(to, pointer), source, own, 1)
                call("Py_DecRef", ir.VoidType(), data)
        with builder.if_then(builder.icmp_signed("<", builder.load(size), _I64(0)), False):
            call("PyErr_Clear", ir.VoidType())
        return builder.load(size)

    return types.int64(*[types.int64] * 4), emit


write_utf8: Any = intrinsic(_write_utf8)


def _on_stack(_: Any, size: Any, kind: Any = None) -> Any:
    """An array of a constant size that lives until the calling function returns. It is int64,
    unless `kind` is another of NumPy's types."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    dtype = kind.instance_type if isinstance(kind, types.NumberClass) else types.int64
    typed = types.Array(dtype, 1, "C")

    def emit(context: Any, builder: Any, __: Any, ___: Any) -> Any:
        item, array = context.get_data_type(dtype), context.make_array(typed)(context, builder)
        data = cgutils.alloca_once(builder, item, size.literal_value)
        shape, step = [_I64(size.literal_value)], _I64(context.get_abi_sizeof(item))
        context.populate_array(
            array, data=data, shape=shape, strides=[step], itemsize=step, meminfo=None
        )
        return array._getvalue()

    return typed(size, types.none if kind is None else kind), emit


on_stack: Any = intrinsic(prefer_literal=True)(_on_stack)


def _row_as(_: Any, kind: Any, rows: Any, index: Any) -> Any:
    """The first columns of a row of a contiguous int64 array, as a named tuple of this `kind`."""
    named = kind.instance_class
    typed = types.NamedUniTuple(types.int64, len(named._fields), named)

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        array = context.make_array(rows)(context, builder, values[1])
        first = builder.mul(values[2], builder.extract_value(array.shape, 1))
        row = builder.gep(array.data, [first])
        items = [builder.load(builder.gep(row, [_I64(k)])) for k in range(len(typed))]
        return context.make_tuple(builder, typed, items)

    return typed(kind, rows, types.int64), emit


row_as: Any = intrinsic(_row_as)


def _address_of(_: Any, buffer: Any) -> Any:
    """The address of the first item of an array, or of a bytes object."""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.ptrtoint(context.make_array(buffer)(context, builder, values[0]).data, _I64)

    return types.int64(buffer), emit


address_of: Any = intrinsic(_address_of)
