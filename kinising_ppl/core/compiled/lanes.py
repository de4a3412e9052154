"""Sixteen floats as one value in compiled code, which LLVM keeps in vector registers on any processor.

numba vectorises a loop but sends its running sums through memory, and at 16 to 256 states that costs more than the
arithmetic. Lanes take `+`, `-`, `*` and `/`. Arrays must be contiguous float64, and offsets count their flat entries.

A load or a store touches `WIDTH` entries, so a shorter buffer must be padded to that. With NUMBA_BOUNDSCHECK=1 each
one is checked against the array that it is given.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

Values = Sequence[ir.Value]
Definition = tuple[Signature, Callable[..., object]]  # an intrinsic's types, and what writes its instructions


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: types.Type) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType("Lanes")


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    """Where the lanes lie, given an array and an offset as the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _checked_address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    if context.enable_boundscheck:
        size = context.make_array(signature.args[0])(context, builder, arguments[0]).nitems
        for index in (arguments[1], builder.add(arguments[1], size.type(WIDTH - 1))):
            cgutils.do_boundscheck(context, builder, index, size)
    return _address(context, builder, signature, arguments)


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: Iterable[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), list(order)))


def _holds_lanes(array: types.Array) -> bool:
    return array.is_c_contig and array.dtype == types.float64


def _load(_context: object, array: types.Array, _offset: types.Type) -> Definition | None:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return builder.load(_checked_address(context, builder, signature, arguments), align=8)

    return (_LANES(array, types.int64), emit) if _holds_lanes(array) else None


def _store(_context: object, array: types.Array, _offset: types.Type, _lanes: types.Type) -> Definition | None:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> None:
        builder.store(arguments[2], _checked_address(context, builder, signature, arguments), align=8)

    return (types.void(array, types.int64, _LANES), emit) if _holds_lanes(array) else None


def _splat(_context: object, _value: types.Type) -> Definition:
    def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], cgutils.int32_t(0))
        return _shuffled(builder, first, [0] * WIDTH)

    return _LANES(types.float64), emit


def _reverse(_context: object, _lanes: types.Type) -> Definition:
    def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
        return _shuffled(builder, arguments[0], reversed(range(WIDTH)))

    return _LANES(_LANES), emit


def _swap(distance: int) -> Callable[..., Definition]:
    def define(_context: object, _lanes: types.Type) -> Definition:
        def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
            return _shuffled(builder, arguments[0], (lane ^ distance for lane in range(WIDTH)))

        return _LANES(_LANES), emit

    return define


def _reduction(instruction: str) -> Callable[..., Definition]:
    def define(_context: object, _lanes: types.Type) -> Definition:
        def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
            vector = arguments[0]
            for distance in (8, 4, 2, 1):
                swapped = _shuffled(builder, vector, (lane ^ distance for lane in range(WIDTH)))
                vector = getattr(builder, instruction)(vector, swapped)
            return builder.extract_element(vector, cgutils.int32_t(0))

        return types.float64(_LANES), emit

    return define


def _where_positive(_context: object, _test: types.Type, _chosen: types.Type, _other: types.Type) -> Definition:
    def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", arguments[0], ir.Constant(_VECTOR, None)), *arguments[1:])

    return _LANES(_LANES, _LANES, _LANES), emit


def _as_exponent(_context: object, _lanes: types.Type) -> Definition:
    def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
        integers = ir.VectorType(ir.IntType(64), WIDTH)
        shifted = builder.shl(builder.bitcast(arguments[0], integers), ir.Constant(integers, [52] * WIDTH))
        return builder.bitcast(shifted, _VECTOR)

    return _LANES(_LANES), emit


def _prefetch(_context: object, array: types.Array, _offset: types.Type) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, types.int64), emit


Lanes: TypeAlias = Any  # it exists only in compiled code
Intrinsic: TypeAlias = Any  # numba calls it with other arguments than those that it is written with
prefetch: Intrinsic = intrinsic(_prefetch)  # a hint that array[offset] is needed soon; any offset is safe
load: Intrinsic = intrinsic(_load)  # load(array, offset)
store: Intrinsic = intrinsic(_store)  # store(array, offset, lanes)
splat: Intrinsic = intrinsic(_splat)  # one float in every lane
reverse: Intrinsic = intrinsic(_reverse)
lane_sum: Intrinsic = intrinsic(_reduction("fadd"))
lane_product: Intrinsic = intrinsic(_reduction("fmul"))
where_positive: Intrinsic = intrinsic(_where_positive)  # where_positive(test, chosen, other)
as_exponent: Intrinsic = intrinsic(_as_exponent)  # the float whose biased exponent is the lowest bits of this one
swap_1: Intrinsic = intrinsic(_swap(1))  # each lane changes places with the one whose number differs in this bit
swap_2: Intrinsic = intrinsic(_swap(2))
swap_4: Intrinsic = intrinsic(_swap(4))
swap_8: Intrinsic = intrinsic(_swap(8))


def _define(function: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(_context: object, _left: types.Type, _right: types.Type) -> Definition:
        def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _LANES(_LANES, _LANES), emit

    @overload(function, strict=False)
    def on_lanes(left: types.Type, right: types.Type) -> Callable[..., object] | None:
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None  # type: ignore[call-arg]


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
