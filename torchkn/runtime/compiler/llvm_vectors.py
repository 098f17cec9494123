"""The LLVM code of the instructions that `vectors.py` names."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_F32, _I32 = ir.FloatType(), ir.IntType(32)
_LEAST_POWER = -100.0
_ROUNDER = 1.5 * 2**23  # adding it leaves a float's nearest integer in the lowest bits


class _Vector(types.Type):
    def __init__(self, length: int) -> None:
        self.length = length
        super().__init__(f"float32x{length}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_F32, kind.length))


def _repeat(builder: Any, value: Any, length: int) -> Any:
    empty = ir.VectorType(value.type, length)(None)
    one = builder.insert_element(empty, value, _I32(0))
    return builder.shuffle_vector(one, empty, ir.VectorType(_I32, length)(None))


def _lanewise(emit: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    """The signature and code of `emit(builder, *vectors)`, with its floats made into vectors."""
    vector = next(kind for kind in kinds if isinstance(kind, _Vector))

    def code(_: Any, builder: Any, __: Any, values: Any) -> Any:
        full = (_repeat(builder, x, vector.length) if x.type == _F32 else x for x in values)
        return emit(builder, *full)

    return (result or vector)(*(vector if x == vector else types.float32 for x in kinds)), code


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    name = f"llvm.{name}.v{values[-1].type.count}f32"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, values, fastmath=("reassoc", "nnan", "nsz"))


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, "fmuladd", a.type, a, b, c)


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _power_of_two(builder: Any, x: Any) -> Any:
    length = x.type.count
    integers = ir.VectorType(_I32, length)

    def constant(value: float) -> Any:
        return _repeat(builder, _F32(value), length)

    x, rounder = _maximum(builder, x, constant(_LEAST_POWER)), constant(_ROUNDER)
    rounded = builder.fadd(x, rounder)
    rest = builder.fsub(x, builder.fsub(rounded, rounder))
    series, *terms = (constant(math.log(2) ** k / math.factorial(k)) for k in range(6, -1, -1))
    for term in terms:
        series = _multiply_add(builder, series, rest, term)
    exponent = builder.shl(builder.bitcast(rounded, integers), integers([23] * length))
    return builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), x.type)


def _is_positive(builder: Any, x: Any) -> Any:
    return builder.fcmp_ordered(">", x, x.type(None))


def _load(_: Any, address: Any, length: Any) -> Any:
    if not isinstance(length, types.IntegerLiteral):
        return None

    def code(_: Any, builder: Any, __: Any, values: Any) -> Any:
        kind = ir.VectorType(_F32, length.literal_value)
        return builder.load(builder.inttoptr(values[0], kind.as_pointer()), align=4)

    return _Vector(length.literal_value)(types.int64, length), code


def _store(_: Any, address: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[1], builder.inttoptr(values[0], values[1].type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(types.int64, vector), code


def _where_positive(builder: Any, test: Any, a: Any, b: Any) -> Any:
    return builder.select(_is_positive(builder, test), a, b)


def _positive_bits(builder: Any, x: Any) -> Any:
    return builder.bitcast(_is_positive(builder, x), ir.IntType(64))


def _largest(builder: Any, x: Any) -> Any:
    return _call(builder, "vector.reduce.fmax", _F32, x)


def _total(builder: Any, x: Any) -> Any:
    return _call(builder, "vector.reduce.fadd", _F32, _F32(0), x)


def _unary(emit: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda _, a: _lanewise(emit, a, result=result))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _lanewise(emit, a, b))


def _ternary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b, c: _lanewise(emit, a, b, c))


load: Any = intrinsic(prefer_literal=True)(_load)
store: Any = intrinsic(_store)
add = _binary(ir.IRBuilder.fadd)
multiply = _binary(ir.IRBuilder.fmul)
maximum = _binary(_maximum)
multiply_add = _ternary(_multiply_add)
where_positive = _ternary(_where_positive)
power_of_two = _unary(_power_of_two)
positive_bits = _unary(_positive_bits, types.int64)
largest = _unary(_largest, types.float32)
total = _unary(_total, types.float32)
