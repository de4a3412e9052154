"""Small compiled helpers that the loops over time share."""

import math

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import WIDTH, Definition, Lanes, Values, as_exponent, splat, where_positive

# log 2 in two parts; the first multiplies exactly
_LOG2_HIGH = 0.693145751953125
_LOG2_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2**52 + 1023  # adding it rounds to a whole number, and leaves a biased exponent in the lowest bits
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


@compiled(reorder=False, inline=True)
def lane_exp(x: Lanes) -> Lanes:
    """`exp_in_place` for lanes."""
    x = where_positive(x - splat(708.0), splat(708.0), x)
    x = where_positive(splat(-708.0) - x, splat(-708.0), x)
    rounded = x * splat(1.4426950408889634) + splat(_ROUNDER)
    n = rounded - splat(_ROUNDER)
    remainder = (x - n * splat(_LOG2_HIGH)) - n * splat(_LOG2_LOW)
    square = remainder * remainder
    odd, even = splat(_TAYLOR[0]), splat(_TAYLOR[1])  # two short chains of products run side by side
    for k in range(2, len(_TAYLOR), 2):
        odd, even = odd * square + splat(_TAYLOR[k]), even * square + splat(_TAYLOR[k + 1])
    return (odd * remainder + even) * as_exponent(rounded)


def in_whole_lanes(n: int) -> int:
    """The number of columns that hold `n` in lanes."""
    return -(-n // WIDTH) * WIDTH


@compiled()
def aligned_zeros(n_rows: int, n_columns: int) -> np.ndarray:
    """Zeros that start on a line of the cache, where lanes load and store twice as fast."""
    room = np.zeros(n_rows * n_columns + 8)
    first = (8 - np.int64(room.ctypes.data) // 8 % 8) % 8
    return room[first : first + n_rows * n_columns].reshape(n_rows, n_columns)


def padded(matrix: np.ndarray) -> np.ndarray:
    """An aligned copy, with columns of zeros up to `in_whole_lanes`."""
    wide = aligned_zeros(len(matrix), in_whole_lanes(matrix.shape[1]))
    wide[:, : matrix.shape[1]] = matrix
    return wide


@compiled()
def add_rows(totals: np.ndarray, index: np.ndarray, rows: np.ndarray) -> None:
    """`totals[index[r]] += rows[r]` for each r."""
    for r in range(len(index)):
        total = totals[index[r]]
        row = rows[r]
        for i in range(len(row)):
            total[i] += row[i]
