"""Helpers on the 2^H states of a row. Bit j of a state is set when the row's j-th unseen spin is +1."""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.data.encoding import UNSEEN
from kinising_ppl.inference.parallel.exact.chain import Chain


@compiled()
def unseen_spins(row: np.ndarray) -> np.ndarray:
    """The positions of a row's unseen entries."""
    found = np.empty(len(row), dtype=np.int64)
    count = 0
    for i in range(len(row)):
        found[count] = i
        count += row[i] == UNSEEN
    return found[:count]


@compiled()
def submatrix(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`matrix[rows][:, columns]`."""
    block = np.empty((len(rows), len(columns)))
    for a in range(len(rows)):
        for b in range(len(columns)):
            block[a, b] = matrix[rows[a], columns[b]]
    return block


@compiled(inline=True)
def sign_of(state: int, bit: int) -> float:
    """The value of one spin of a state."""
    return 2.0 * ((state >> bit) & 1) - 1.0


@compiled()
def run_end(chain: Chain, t: int, stop: int) -> int:
    """The end of the run of steps from t on that share one network and the same unseen sets before and after."""
    kind = chain.kind
    has_next = chain.has_next
    end = t + 1
    while end < stop and (not has_next[end] or (kind[end] == kind[t] and kind[end + 1] == kind[t + 1])):
        end += 1
    return end


@compiled()
def sums_over_states(weights: np.ndarray, out: np.ndarray) -> None:
    """`out[s] = weights . s` for every state, by doubling."""
    out[0] = 0.0
    for bit in range(len(weights)):
        half = 1 << bit
        weight = weights[bit]
        lower = out[:half]
        upper = out[half : 2 * half]
        for s in range(half):
            upper[s] = lower[s] + weight
            lower[s] -= weight


@compiled()
def exp_over_states(weights: np.ndarray, shift: float, out: np.ndarray) -> None:
    """`out[s] = exp(weights . s - shift)` for every state, with one exp for each spin."""
    out[0] = np.exp(-shift)
    for bit in range(len(weights)):
        half = 1 << bit
        factor = np.exp(weights[bit])
        lower = out[:half]
        upper = out[half : 2 * half]
        inverse = 1 / factor
        for s in range(half):
            upper[s] = lower[s] * factor
            lower[s] *= inverse


@compiled(inline=True)
def fold_moments(table: np.ndarray, moments: np.ndarray) -> float:
    """Set `moments[j]` to the sum of `table[s] * s_j`, and return the table's sum. The table is used up."""
    for bit in range(len(moments) - 1, -1, -1):
        half = 1 << bit
        lower = table[:half]
        upper = table[half : 2 * half]
        difference = 0.0
        for s in range(half):
            difference += upper[s] - lower[s]
            lower[s] += upper[s]
        moments[bit] = difference
    return table[0]


@compiled()
def as_floats(spins: np.ndarray) -> np.ndarray:
    """`seen_part` of some rows, as floats."""
    floats = np.empty(spins.shape)
    source = spins.reshape(-1)
    target = floats.reshape(-1)
    for index in range(len(source)):
        target[index] = 0.0 if source[index] == UNSEEN else source[index]
    return floats


@compiled()
def seen_fields(chain: Chain, start: int, stop: int, fields: np.ndarray) -> None:
    """`fields[t]`: the field on row t + 1 from the seen spins of row t, the biases and the inputs."""
    network = chain.network
    drive = chain.drive
    drive_row = chain.drive_row
    block = start
    while block < stop:
        end = block + 1
        while end < min(stop, block + 256) and network[end] == network[block]:
            end += 1
        np.dot(as_floats(chain.spins[block:end]), chain.couplings[network[block]].T, fields[block:end])
        for t in range(block, min(end, len(fields) - 1)):
            field = fields[t]
            offset = drive[drive_row[t + 1]]
            for i in range(len(field)):
                field[i] += offset[i]
        block = end


@compiled()
def magnetizations(chain: Chain, start: int, stop: int, alpha: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
    """Each spin's mean under the weights `alpha * beta`; a seen entry keeps its value."""
    spins = chain.spins
    edges = chain.edges
    kind = chain.kind
    t = start
    source = spins[start:stop].reshape(-1)
    target = out[start:stop].reshape(-1)
    for index in range(len(source)):
        target[index] = source[index]
    while t < stop:
        unseen = unseen_spins(spins[t])
        first = t
        table = np.empty(1 << len(unseen))
        moments = np.empty(len(unseen))
        while t < stop and kind[t] == kind[first]:
            left = alpha[edges[t] : edges[t + 1]]
            right = beta[edges[t] : edges[t + 1]]
            for s in range(len(table)):
                table[s] = left[s] * right[s]
            scale = 1 / fold_moments(table, moments)
            for j in range(len(unseen)):
                out[t, unseen[j]] = min(max(moments[j] * scale, -1.0), 1.0)
            t += 1
