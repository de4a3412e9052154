"""The hidden Markov chain that a problem defines, and what summing over it costs.

A row with H unseen entries has 2^H states; bit j of a state is set when the row's j-th unseen spin is +1. The
probability of a step from state s to s', with the seen part of the next row, factors as

    departure_t(s) * exp(s' . J s) * arrival_t(s')

where J holds the couplings among the unseen spins. The middle factor does not depend on time.
docs/mathematics.md derives this. The recursions over it are those of `reference.py` (Rabiner, 1989).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.checks import memory_limit
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.data.encoding import UNSEEN
from kinising_ppl.core.errors import InputError
from kinising_ppl.models.problem import Problem

_MOST_BITS_IN_A_STEP = 36  # 18 hidden spins: several seconds a step


class Chain(NamedTuple):
    """Consecutive rows of a problem. Arrays named for a row have one entry for each."""

    spins: np.ndarray  # (row, N), as `Trials` stores them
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
        return self._replace(
            spins=self.spins[part],
            has_next=has_next,
            kind=self.kind[part],
            edges=edges,
            network=self.network[part],
            drive_row=self.drive_row[part],
        )


@compiled()
def _survey(spins: np.ndarray, network: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unseen entries in each row, and the `kind` of each row."""
    n_unseen = np.empty(len(spins), dtype=np.int64)
    kind = np.zeros(len(spins), dtype=np.int64)
    for t in range(len(spins)):
        row = spins[t]
        before = spins[max(t - 1, 0)]
        count = 0
        changed = network[t] != network[max(t - 1, 0)]
        for i in range(len(row)):
            count += row[i] == UNSEEN
            changed |= (row[i] == UNSEEN) != (before[i] == UNSEEN)
        n_unseen[t] = count
        kind[t] = kind[max(t - 1, 0)] + changed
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


def as_chain(problem: Problem, advice: str = "Hide fewer spins.") -> Chain:
    """The problem's chain, or a refusal that names its cost."""
    trials = problem.trials
    has_next = trials.has_next
    n_unseen, kind = _survey(trials.values, problem.network_of_row)
    if message := refusal(problem, n_unseen):
        raise InputError(f"{message} {advice}")
    edges = np.zeros(len(kind) + 1, dtype=np.int64)
    np.cumsum(1 << n_unseen, out=edges[1:])
    couplings, drive = problem.arrays()
    return Chain(
        spins=trials.values,
        has_next=has_next,
        kind=kind,
        edges=edges,
        network=problem.network_of_row,
        drive_row=problem.drive_of_row,
        couplings=couplings,
        drive=drive,
    )
