"""Small compiled helpers that the loops over time share."""

import math

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import Definition, Values

# log 2 in two parts; the first multiplies exactly
_LOG2_HIGH = 0.693145751953125
_LOG2_LOW = 1.4286068203094173e-06
_TAYLOR = tuple(1 / math.factorial(n) for n in range(13, -1, -1))


@intrinsic
def _power_of_two(_context: object, _exponent: types.Type) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
        biased = builder.add(builder.sext(arguments[0], context.get_value_type(types.int64)), _int64(context, 1023))
        return builder.bitcast(builder.shl(biased, _int64(context, 52)), context.get_value_type(types.float64))

    return types.float64(types.int32), emit


def _int64(context: BaseContext, value: int) -> ir.Value:
    return context.get_constant(types.int64, value)


@compiled(reorder=False)
def exp_in_place(values: np.ndarray) -> None:
    """exp of a flat array, with the argument clamped to [-708, 708].

    numba calls the C library's exp once for each number. This form vectorises, and is as accurate.
    """
    for index in range(len(values)):
        x = min(max(values[index], -708.0), 708.0)
        n = np.floor(x * 1.4426950408889634 + 0.5)
        remainder = (x - n * _LOG2_HIGH) - n * _LOG2_LOW
        series = 0.0
        for coefficient in _TAYLOR:
            series = series * remainder + coefficient
        values[index] = series * _power_of_two(np.int32(n))  # type: ignore[call-arg]


@compiled(inline=True)
def softplus(x: float) -> float:
    """log(1 + exp(x)) without overflow."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@compiled()
def add_looked_up(table: np.ndarray, index: np.ndarray, rows: np.ndarray) -> None:
    """`rows[r] += table[index[r]]` for each r."""
    for r in range(len(index)):
        entry = table[index[r]]
        row = rows[r]
        for i in range(len(row)):
            row[i] += entry[i]


@compiled()
def add_rows(totals: np.ndarray, index: np.ndarray, rows: np.ndarray) -> None:
    """`totals[index[r]] += rows[r]` for each r."""
    for r in range(len(index)):
        total = totals[index[r]]
        row = rows[r]
        for i in range(len(row)):
            total[i] += row[i]
