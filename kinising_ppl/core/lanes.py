"""Sixteen floats as one value in compiled code, which LLVM keeps in vector registers on any processor.

numba vectorises a loop but sends its running sums through memory, and at 16 to 256 states that costs more than the
arithmetic. Lanes take `+`, `*` and `/`. Arrays must be contiguous float64, and offsets count their flat entries.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType("Lanes")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _shuffled(builder: Any, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), list(order)))


def _load(_context: Any, array: Any, _offset: Any) -> Any:
    def emit(*place: Any) -> Any:
        return place[1].load(_address(*place), align=8)

    return (_LANES(array, types.int64), emit) if array.is_c_contig and array.dtype == types.float64 else None


def _store(_context: Any, array: Any, _offset: Any, _lanes: Any) -> Any:
    def emit(*place: Any) -> None:
        place[1].store(place[3][2], _address(*place), align=8)

    return (
        (types.void(array, types.int64, _LANES), emit) if array.is_c_contig and array.dtype == types.float64 else None
    )


def _splat(_context: Any, _value: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], cgutils.int32_t(0))
        return _shuffled(builder, first, [0] * WIDTH)

    return _LANES(types.float64), emit


def _reverse(_context: Any, _lanes: Any) -> Any:
    return _LANES(_LANES), lambda _c, builder, _s, arguments: _shuffled(builder, arguments[0], range(WIDTH)[::-1])


def _prefetch(_context: Any, array: Any, _offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, types.int64), emit


prefetch: Any = intrinsic(_prefetch)  # a hint that array[offset] is needed soon; any offset is safe
load: Any = intrinsic(_load)  # load(array, offset)
store: Any = intrinsic(_store)  # store(array, offset, lanes)
splat: Any = intrinsic(_splat)  # one float in every lane
reverse: Any = intrinsic(_reverse)


def _define(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_context: Any, _left: Any, _right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _LANES(_LANES, _LANES), emit

    @overload(function, strict=False)
    def on_lanes(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None  # type: ignore[call-arg]


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
