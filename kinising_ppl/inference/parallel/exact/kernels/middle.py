"""Multiply a message by exp(s' . J s) without the 4^H table.

Split the incoming state into a low and a high half. The sum over the low half is then a matrix product, and the high
half enters elementwise. The outgoing state is split too, into a position within a block and the block's number, so
the four tables stay in the processor's cache at any H. The backward step is the same product with J transposed.
Each table is scaled to at most 1, so the product is exp(s' . J s - sum |J|).

No buffer here is padded: lanes are used only on rows whose length is a multiple of `WIDTH`.
"""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import WIDTH, load, reverse, splat, store
from kinising_ppl.inference.parallel.exact.kernels.states import exp_over_states, sign_of

_DENSE_BITS = 12  # up to this many bits in both states together, the whole table stays in the fastest cache
_BLOCK_BITS = 8  # a block of 256 outgoing states keeps each of the four tables within 1 MB

Index = int | np.int64


class Middle(NamedTuple):
    """The four factors, named for the parts of the incoming and outgoing state that they join, and scratch space."""

    low_within: np.ndarray
    high_within: np.ndarray
    low_block: np.ndarray
    high_block: np.ndarray
    scaled: np.ndarray


@compiled()
def pair_table(
    couplings: np.ndarray, first_out: Index, n_out: int, first_in: Index, n_in: int, halvings: Index
) -> np.ndarray:
    """`table[s, s'] = exp(s' . J s - sum |J|)` for one block of `couplings[out, in]`, or a first part of it."""
    table = np.empty(((1 << n_in) >> halvings, 1 << n_out))
    fields = np.empty(n_out)
    for state in range(len(table)):
        shift = 0.0
        for i in range(n_out):
            fields[i] = 0.0
            for j in range(n_in):
                coupling = couplings[first_out + i, first_in + j]
                fields[i] += coupling * sign_of(state, j)
                shift += abs(coupling)
        exp_over_states(fields, shift, table[state])
    return table


@compiled()
def _in_panels(table: np.ndarray) -> np.ndarray:
    """The table as `(panel, row, lane)`, so that the rows of one panel lie together in the cache."""
    panels = np.empty((table.shape[1] // WIDTH, len(table), WIDTH))
    for panel in range(len(panels)):
        for row in range(len(table)):
            store(panels, (panel * len(table) + row) * WIDTH, load(table, row * table.shape[1] + panel * WIDTH))
    return panels


@compiled()
def build_middle(couplings: np.ndarray) -> Middle:
    """The tables for `couplings[outgoing spin, incoming spin]`."""
    n_out, n_in = couplings.shape
    dense = n_in + n_out <= _DENSE_BITS or n_in < 2 or 1 << n_out < WIDTH
    n_low = 0 if dense else (n_in + 1) // 2
    n_within = n_out if dense else min(n_out, _BLOCK_BITS)
    n_high = n_in - n_low
    n_block = n_out - n_within
    zero = np.int64(0)  # a literal 0 would make numba compile `pair_table` once more
    return Middle(
        _in_panels(pair_table(couplings, zero, n_within, zero, n_low, zero)),
        pair_table(couplings, zero, n_within, n_low, n_high, np.int64(dense)),
        pair_table(couplings, n_within, n_block, zero, n_low, zero),
        pair_table(couplings, n_within, n_block, n_low, n_high, zero),
        np.empty((1 << n_high, 1 << n_low)),
    )


@compiled(inline=True)
def multiply_dense(table: np.ndarray, message: np.ndarray, out: np.ndarray) -> None:
    """`out = message @ table`, for the `high_within` table of a middle that has no low half.

    Flipping both states leaves an entry alone, so the table holds its first half only, and serves twice.
    """
    n_in = len(message)
    n_out = len(out)
    out[:] = 0.0
    if n_in == 1:
        out[:] = message[0]
    elif n_out < WIDTH:
        for s in range(len(table)):
            for target in range(n_out):
                out[target] += message[s] * table[s, target] + message[n_in - 1 - s] * table[s, n_out - 1 - target]
    else:
        for block in range(n_out // WIDTH):
            first = block * WIDTH
            mirror = n_out - (block + 1) * WIDTH
            plain = splat(0.0)
            flipped = splat(0.0)
            for s in range(len(table)):
                entries = load(table, s * n_out + first)
                plain = plain + splat(message[s]) * entries
                flipped = flipped + splat(message[n_in - 1 - s]) * entries
            store(out, first, load(out, first) + plain)
            store(out, mirror, load(out, mirror) + reverse(flipped))


@compiled()
def multiply(middle: Middle, message: np.ndarray, out: np.ndarray) -> None:
    """`out[s'] = sum over s of message[s] * exp(s' . J s - sum |J|)`, for a middle that has a low half.

    BLAS is no faster at these sizes, and its lock would stall the other pass.
    """
    low_within, high_within, low_block, high_block, scaled = middle
    n_high, n_low = scaled.shape
    width = high_within.shape[1]
    column = np.empty(len(low_block))
    for block in range(low_block.shape[1]):
        for low in range(n_low):
            column[low] = low_block[low, block]
        for high in range(n_high):
            weight = high_block[high, block]
            row = scaled[high]
            incoming = message[high * n_low :]
            for low in range(n_low):
                row[low] = incoming[low] * column[low] * weight
        for panel in range(width // WIDTH):
            first = panel * WIDTH
            store(out, block * width + first, splat(0.0))
            for pair in range(n_high // 2):
                a = 2 * pair
                b = 2 * pair + 1
                sum_a = splat(0.0)
                sum_b = splat(0.0)
                for low in range(n_low):
                    entries = load(low_within, (panel * n_low + low) * WIDTH)
                    sum_a = sum_a + splat(scaled[a, low]) * entries
                    sum_b = sum_b + splat(scaled[b, low]) * entries
                total = load(out, block * width + first) + sum_a * load(high_within, a * width + first)
                store(out, block * width + first, total + sum_b * load(high_within, b * width + first))
