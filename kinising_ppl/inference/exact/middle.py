"""Multiply a message by exp(s' . J s) without the 4^H table.

Split the incoming state into a low and a high half. The sum over the low half is then a matrix product, and the high
half enters elementwise. The outgoing state is split too, into a position within a block and the block's number, so
the four tables stay in the processor's cache at any H. The backward step is the same product with J transposed.
Each table is scaled to at most 1, so the product is exp(s' . J s - sum |J|).
"""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.running import compiled
from kinising_ppl.inference.exact.chain import exp_over_states, sign_of

_DENSE_BITS = 11  # up to this many bits in both states together, a plain loop beats the call to BLAS
_BLOCK_BITS = 8


class Middle(NamedTuple):
    """The four factors, named for the parts of the incoming and outgoing state that they join, and scratch space."""

    low_within: np.ndarray
    high_within: np.ndarray
    low_block: np.ndarray
    high_block: np.ndarray
    scaled: np.ndarray
    product: np.ndarray


@compiled()
def pair_table(couplings: np.ndarray, first_out: int, n_out: int, first_in: int, n_in: int) -> np.ndarray:
    """`table[s, s'] = exp(s' . J s - sum |J|)` for one block of `couplings[out, in]`."""
    table, fields = np.empty((1 << n_in, 1 << n_out)), np.empty(n_out)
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
def build_middle(couplings: np.ndarray) -> Middle:
    """The tables for `couplings[outgoing spin, incoming spin]`."""
    n_out, n_in = couplings.shape
    n_low = 0 if n_in + n_out <= _DENSE_BITS else (n_in + 1) // 2
    n_within = min(n_out, _BLOCK_BITS) if n_low else n_out
    n_high, n_block, zero = n_in - n_low, n_out - n_within, np.int64(0)
    return Middle(
        pair_table(couplings, zero, n_within, zero, n_low),
        pair_table(couplings, zero, n_within, n_low, n_high),
        pair_table(couplings, n_within, n_block, zero, n_low),
        pair_table(couplings, n_within, n_block, n_low, n_high),
        np.empty((1 << n_high, 1 << n_low)),
        np.empty((1 << n_high, 1 << n_within)),
    )


@compiled(inline=True)
def multiply_dense(table: np.ndarray, message: np.ndarray, out: np.ndarray) -> None:
    """`out = message @ table`, for the `high_within` table of a middle that has no low half."""
    out[:] = 0.0
    if len(message) < 4:
        for s in range(len(message)):
            for target in range(len(out)):
                out[target] += message[s] * table[s, target]
        return
    for quarter in range(len(message) // 4):
        s = 4 * quarter
        a, b, c, d = message[s], message[s + 1], message[s + 2], message[s + 3]
        for target in range(len(out)):
            pair = a * table[s, target] + b * table[s + 1, target]
            out[target] += pair + c * table[s + 2, target] + d * table[s + 3, target]


@compiled()
def multiply(middle: Middle, message: np.ndarray, out: np.ndarray) -> None:
    """`out[s'] = sum over s of message[s] * exp(s' . J s - sum |J|)`."""
    low_within, high_within, low_block, high_block, scaled, product = middle
    (n_high, n_low), width = scaled.shape, product.shape[1]
    incoming, column = message.reshape(n_high, n_low), np.empty(n_low)
    for block in range(low_block.shape[1]):
        for low in range(n_low):
            column[low] = low_block[low, block]
        for high in range(n_high):
            weight = high_block[high, block]
            for low in range(n_low):
                scaled[high, low] = incoming[high, low] * column[low] * weight
        np.dot(scaled, low_within, product)
        part = out[block * width : (block + 1) * width]
        part[:] = 0.0
        for pair in range(n_high // 2):
            a, b = 2 * pair, 2 * pair + 1
            for target in range(width):
                part[target] += (
                    product[a, target] * high_within[a, target] + product[b, target] * high_within[b, target]
                )
        if n_high == 1:
            for target in range(width):
                part[target] = product[0, target] * high_within[0, target]
