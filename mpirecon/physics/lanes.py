"""SIMD vectors of eight floats for numba.

numba leaves short loops and table look-ups scalar, which made the particle dynamics several times
slower. These are LLVM's own vectors, so they compile for any processor. The four arithmetic
operators take lanes or numbers. All functions work in compiled code only. An `index` counts the
elements of a C-contiguous float32 array of any shape, and is not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

WIDTH = 8
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic  # callers omit the context
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, value_type: Any) -> None:
        super().__init__(manager, value_type, _VECTOR)


_LANES = _LanesType()


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), order)
    return builder.shuffle_vector(first, second, mask)


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Convert the arguments to vectors. A number is broadcast to all lanes."""

    def vector(value: Any, value_type: Any) -> Any:
        if value_type == _LANES:
            return value
        number = context.cast(builder, value, value_type, types.float32)
        first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
        return _shuffled(builder, first, first, [0] * WIDTH)

    return [*map(vector, values, signature.args)]


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, *call: emit(builder, *_vectors(context, builder, *call))


def _in_memory(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Define an intrinsic on an array and an index. `emit` gets a pointer to the lanes there."""
    array = arguments[0]
    if not (isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.f4):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, values[1:2]
        )
        return emit(builder, builder.bitcast(start, _VECTOR.as_pointer()), *values[2:])

    return result(array, types.intp, *arguments[2:]), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    return _in_memory(_LANES, (array, index), lambda builder, at: builder.load(at, align=4))


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(builder: Any, at: Any, value: Any) -> None:
        builder.store(value, at, align=4)

    return _in_memory(types.void, (array, index, lanes), emit)


@intrinsic
def transpose(_: Any, array: Any, index: Any) -> Any:
    """Transpose in place the WIDTH × WIDTH elements that begin at `index`."""

    def emit(builder: Any, at: Any) -> None:
        pointers = [builder.gep(at, [ir.IntType(32)(row)]) for row in range(WIDTH)]
        rows = [builder.load(pointer, align=4) for pointer in pointers]
        for bit in (1, 2, 4):  # each round swaps one bit of the row's number with the column's
            orders = [
                [(lane & ~bit | side) + WIDTH * bool(lane & bit) for lane in range(WIDTH)]
                for side in (0, bit)
            ]
            rows = [
                _shuffled(builder, rows[row & ~bit], rows[row | bit], orders[bool(row & bit)])
                for row in range(WIDTH)
            ]
        for row, pointer in zip(rows, pointers, strict=True):
            builder.store(row, pointer, align=4)

    return _in_memory(types.void, (array, index), emit)


@intrinsic
def filled(_: Any, number: Any) -> Any:
    return _LANES(number), _on_vectors(lambda builder, value: value)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        for bit in (4, 2, 1):
            swapped = _shuffled(builder, value, value, [lane ^ bit for lane in range(WIDTH)])
            value = builder.fadd(value, swapped)
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float32(lanes), _on_vectors(emit)


@intrinsic
def if_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, *values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _LANES(left, right, then, otherwise), _on_vectors(emit)


def _function(name: str) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        value_type, symbol = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{WIDTH}f32"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, value_type, symbol), [value]
        )

    return intrinsic(lambda _, lanes: (_LANES(lanes), _on_vectors(emit)))


def _define_operator(name: str, instruction: str) -> None:
    def emit(builder: Any, *values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])

    apply = intrinsic(lambda _, left, right: (_LANES(left, right), _on_vectors(emit)))

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _LANES in (left, right) else None

    for symbol in (name, f"i{name}"):
        overload(getattr(operator, symbol), strict=False)(choose)


sqrt, floor, absolute = map(_function, ("sqrt", "floor", "fabs"))
for _names in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(*_names)
