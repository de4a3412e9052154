"""The hidden Markov chain that a problem defines, and compiled helpers on its states.

A row with H unseen entries has 2^H states; bit j of a state is set when the row's j-th unseen spin is +1. The
probability of a step from state s to s', with the seen part of the next row, factors as

    departure_t(s) * exp(s' . J s) * arrival_t(s')

where J holds the couplings among the unseen spins. The middle factor does not depend on time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.checks import memory_limit
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.running import compiled
from kinising_ppl.models.problem import Problem

_MOST_BITS_IN_A_STEP = 36  # 18 hidden spins: several seconds a step


class Chain(NamedTuple):
    """Consecutive rows of a problem. Arrays named for a row have one entry for each."""

    spins: np.ndarray  # (row, N) int8, 0 where unseen
    has_next: np.ndarray  # false on the last row of a trial
    kind: np.ndarray  # equal on consecutive rows while the network and the unseen set stay the same
    edges: np.ndarray  # row t's states are edges[t]:edges[t + 1] of a flat message
    network: np.ndarray
    drive_row: np.ndarray
    couplings: np.ndarray  # (network, N, N)
    drive: np.ndarray

    def rows(self, start: int, stop: int) -> Chain:
        """A view of some rows. Its last row counts as the end of a trial."""
        if start == 0 and stop == len(self.spins):
            return self
        part = slice(start, stop)
        has_next = self.has_next[part].copy()
        has_next[-1] = False
        edges = self.edges[start : stop + 1] - self.edges[start]
        return Chain(
            self.spins[part], has_next, self.kind[part], edges, self.network[part], self.drive_row[part], *self[-2:]
        )


@compiled()
def _survey(spins: np.ndarray, network: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_unseen, kind = np.empty(len(spins), dtype=np.int64), np.zeros(len(spins), dtype=np.int64)
    for t in range(len(spins)):
        row, before = spins[t], spins[max(t - 1, 0)]
        count, changed = 0, network[t] != network[max(t - 1, 0)]
        for i in range(len(row)):
            count += row[i] == 0
            changed |= (row[i] == 0) != (before[i] == 0)
        n_unseen[t], kind[t] = count, kind[max(t - 1, 0)] + changed
    return n_unseen, kind


def _step_bits(n_unseen: np.ndarray, has_next: np.ndarray) -> np.ndarray:
    return n_unseen + np.append(n_unseen[1:], 0) * has_next


def operations(problem: Problem) -> float:
    """The floating-point operations that exact smoothing takes, given the real pattern of gaps."""
    trials = problem.trials
    n_unseen = np.minimum(_survey(trials.values, problem.network_of_row)[0], 400)  # beyond it, floats end
    steps = 4 * np.exp2(_step_bits(n_unseen, trials.has_next)).sum()
    return float(steps + 8 * trials.values.shape[1] * np.exp2(n_unseen).sum())


def refusal(problem: Problem, n_unseen: np.ndarray | None = None) -> str | None:
    """Why exact inference is out of reach, with its cost; or None."""
    trials = problem.trials
    n_unseen = _survey(trials.values, problem.network_of_row)[0] if n_unseen is None else n_unseen
    most = int(n_unseen.max())
    n_bytes = 8.0 * 2.0 ** min(most, 400) * (3 * trials.values.shape[1] + 16)
    too_slow = 2 * most > _MOST_BITS_IN_A_STEP and _step_bits(n_unseen, trials.has_next).max() > _MOST_BITS_IN_A_STEP
    if not too_slow and n_bytes <= memory_limit():
        return None
    return (
        f"Exact inference with {most} unseen spins in a row has 2^{most} states, "
        f"and needs {'over' if most > 400 else 'about'} "
        f"{operations(problem):.1e} operations and {n_bytes / 1e9:.3g} GB."
    )


def require_exact(problem: Problem, advice: str) -> None:
    """Refuse what is out of reach, with its cost and with what this caller can do instead."""
    if reason := refusal(problem):
        raise InputError(f"{reason} {advice}")


def as_chain(problem: Problem, advice: str = "Hide fewer spins.") -> Chain:
    """The problem's chain, or a refusal that names its cost."""
    trials = problem.trials
    has_next = trials.has_next
    n_unseen, kind = _survey(trials.values, problem.network_of_row)
    if message := refusal(problem, n_unseen):
        raise InputError(f"{message} {advice}")
    edges = np.zeros(len(kind) + 1, dtype=np.int64)
    np.cumsum(1 << n_unseen, out=edges[1:])
    return Chain(trials.values, has_next, kind, edges, problem.network_of_row, problem.drive_of_row, *problem.arrays())


@compiled()
def unseen_spins(row: np.ndarray) -> np.ndarray:
    """The positions of a row's unseen entries."""
    found, count = np.empty(len(row), dtype=np.int64), 0
    for i in range(len(row)):
        found[count] = i
        count += row[i] == 0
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
    kind, has_next, end = chain.kind, chain.has_next, t + 1
    while end < stop and (not has_next[end] or (kind[end] == kind[t] and kind[end + 1] == kind[t + 1])):
        end += 1
    return end


@compiled()
def sums_over_states(weights: np.ndarray, out: np.ndarray) -> None:
    """`out[s] = weights . s` for every state, by doubling."""
    out[0] = 0.0
    for bit in range(len(weights)):
        half, weight = 1 << bit, weights[bit]
        lower, upper = out[:half], out[half : 2 * half]
        for s in range(half):
            upper[s] = lower[s] + weight
            lower[s] -= weight


@compiled()
def exp_over_states(weights: np.ndarray, shift: float, out: np.ndarray) -> None:
    """`out[s] = exp(weights . s - shift)` for every state, with one exp for each spin."""
    out[0] = np.exp(-shift)
    for bit in range(len(weights)):
        half, factor = 1 << bit, np.exp(weights[bit])
        lower, upper, inverse = out[:half], out[half : 2 * half], 1 / factor
        for s in range(half):
            upper[s] = lower[s] * factor
            lower[s] *= inverse


@compiled(inline=True)
def fold_moments(table: np.ndarray, moments: np.ndarray) -> float:
    """Set `moments[j]` to the sum of `table[s] * s_j`, and return the table's sum. The table is used up."""
    for bit in range(len(moments) - 1, -1, -1):
        half = 1 << bit
        lower, upper, difference = table[:half], table[half : 2 * half], 0.0
        for s in range(half):
            difference += upper[s] - lower[s]
            lower[s] += upper[s]
        moments[bit] = difference
    return table[0]


@compiled()
def as_floats(spins: np.ndarray) -> np.ndarray:
    """Rows of compact spins as floats, with 0 where unseen."""
    floats = np.empty(spins.shape)
    source, target = spins.reshape(-1), floats.reshape(-1)
    for index in range(len(source)):
        target[index] = source[index]
    return floats


@compiled()
def seen_fields(chain: Chain, start: int, stop: int, fields: np.ndarray) -> None:
    """`fields[t]`: the field on row t + 1 from the seen spins of row t, the biases and the inputs."""
    network, drive, drive_row, block = chain.network, chain.drive, chain.drive_row, start
    while block < stop:
        end = block + 1
        while end < min(stop, block + 256) and network[end] == network[block]:
            end += 1
        np.dot(as_floats(chain.spins[block:end]), chain.couplings[network[block]].T, fields[block:end])
        for t in range(block, min(end, len(fields) - 1)):
            field, offset = fields[t], drive[drive_row[t + 1]]
            for i in range(len(field)):
                field[i] += offset[i]
        block = end


@compiled()
def magnetizations(chain: Chain, start: int, stop: int, alpha: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
    """Each spin's mean under the weights `alpha * beta`; a seen entry keeps its value."""
    spins, edges, kind, t = chain.spins, chain.edges, chain.kind, start
    source, target = spins[start:stop].reshape(-1), out[start:stop].reshape(-1)
    for index in range(len(source)):
        target[index] = source[index]
    while t < stop:
        unseen, first = unseen_spins(spins[t]), t
        table, moments = np.empty(1 << len(unseen)), np.empty(len(unseen))
        while t < stop and kind[t] == kind[first]:
            left, right = alpha[edges[t] : edges[t + 1]], beta[edges[t] : edges[t + 1]]
            for s in range(len(table)):
                table[s] = left[s] * right[s]
            scale = 1 / fold_moments(table, moments)
            for j in range(len(unseen)):
                out[t, unseen[j]] = min(max(moments[j] * scale, -1.0), 1.0)
            t += 1
