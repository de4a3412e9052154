"""Several chains for one network, run until their Monte Carlo error is small.

The draws are not kept, since a thousand copies of the spins would not fit in memory. So the diagnostics come from the
means of batches of sweeps, and not from ArviZ. R-hat is the split one of Gelman and others (2013).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.data.encoding import is_unseen
from kinising_ppl.core.threads import thread_map
from kinising_ppl.inference.parallel.gibbs.sweep import fields_of, influence_of, sweep
from kinising_ppl.models.problem import Problem

MOST_R_HAT = 1.1
_BATCHES_IN_A_HALF = 4
_BATCHES = 2 * _BATCHES_IN_A_HALF
_FIRST_ROUND = (200, 4000)  # sweeps: a rare mode shows only in a long run, so a cheap problem gets one
_UPDATES_IN_A_FIRST_ROUND = 1e8
FEWEST_SWEEPS = 2 * _BATCHES


class Estimate(NamedTuple):
    """One round of sweeps. Arrays have one value for each unseen entry."""

    magnetization: np.ndarray
    error: np.ndarray
    r_hat: float
    effective_sample_size: float
    n_sweeps: int

    @property
    def typical_error(self) -> float:
        return math.sqrt(np.sum(self.error**2) / max(len(self.error), 1))


class Sampler:
    """The state of each chain on the rows of one network."""

    def __init__(
        self,
        problem: Problem,
        index: int,
        rows: np.ndarray,
        starts: list[np.ndarray],
        generators: list[np.random.Generator],
    ) -> None:
        couplings, drive = problem.arrays()
        self.unseen = is_unseen(problem.trials.values[rows])
        self.has_next = problem.trials.has_next[rows]
        self.n_entries = np.count_nonzero(self.unseen)
        self.influence = influence_of(couplings[index], np.any(self.unseen, axis=0))
        self.spins = [start[rows].astype(np.float64) for start in starts]
        drive = drive[problem.drive_of_row[rows]]
        self.fields = [fields_of(spins, self.has_next, couplings[index], drive) for spins in self.spins]
        self.generators = generators
        self.n_sweeps = 0

    def advance(self, chain: int, n_sweeps: int) -> np.ndarray:
        """Move one chain on, and return the mean of each unseen entry over those sweeps."""
        sums = np.zeros(self.n_entries)
        state = (self.spins[chain], self.unseen, self.has_next, self.fields[chain])
        sweep(*state, self.influence, self.generators[chain], n_sweeps, sums)
        return sums / n_sweeps

    def _round(self, n_sweeps: int, on_sweeps: Callable[[int], object]) -> Estimate:
        size = max(1, n_sweeps // _BATCHES)

        def run(chain: int) -> tuple[np.ndarray, np.ndarray]:
            means = np.empty((_BATCHES, self.n_entries))
            for batch in range(_BATCHES):
                means[batch] = self.advance(chain, size)
                on_sweeps(size)
            by_half = means.reshape(2, _BATCHES_IN_A_HALF, self.n_entries)
            return by_half.mean(1), by_half.var(1).sum(0)

        results = list(thread_map(run, range(len(self.spins))))
        self.n_sweeps += size * _BATCHES
        halves = np.concatenate([half for half, _ in results]).clip(-1, 1)
        magnetization = halves.mean(0)
        between = halves.var(0, ddof=1)
        among_batches = sum(spread for _, spread in results) / len(halves) + halves.var(0)
        from_batches = among_batches / (len(halves) * _BATCHES_IN_A_HALF - 1)
        from_halves = between / len(halves)
        # Stretches shorter than the chain's memory understate the error. If it grows from batches to half chains, it
        # is taken to grow as much again: the lugsail estimate of Vats and Flegal (2022).
        variance = np.maximum(from_batches, 2 * from_halves - from_batches)
        within = (1 - halves**2).mean(0) + 1 / (size * _BATCHES)  # the floor is what one unlucky draw would add
        # Among a million entries, some R-hat is large by chance. Up to a thousand, this quantile is the largest.
        r_hat = math.sqrt(1 + np.quantile(np.append(between / within, 0), 0.999, method="higher"))
        n_draws = size * _BATCHES * len(self.spins)
        effective = 1 / (variance / (within + between)).max(initial=1 / n_draws)
        # At strong coupling, a state that no draw visited may still have a probability of 3 / n (the rule of three),
        # and it would move m by twice that.
        error = np.sqrt(variance + (6 / n_draws) ** 2)
        return Estimate(magnetization, error, r_hat, float(effective), size * _BATCHES)

    def estimate(
        self, tolerance: float, max_iterations: int, on_sweeps: Callable[[int], object] = lambda _: None
    ) -> tuple[Estimate, bool]:
        """Run ever longer rounds, each with the earlier ones as its warm-up. Returns the last, and whether it mixed."""
        affordable = _UPDATES_IN_A_FIRST_ROUND / (1 + self.n_entries * (self.unseen.shape[1] + 50))
        n_sweeps = min(int(np.clip(affordable, *_FIRST_ROUND)), 2 * max_iterations // 3)
        self._round(n_sweeps // 2, on_sweeps)
        while True:
            found = self._round(n_sweeps, on_sweeps)
            if found.r_hat < MOST_R_HAT and found.typical_error <= tolerance:
                return found, True
            left = max_iterations - self.n_sweeps
            if left <= n_sweeps:
                return found, False
            wanted = int(n_sweeps * min(max(2.0, 1.3 * (found.typical_error / tolerance) ** 2), 1e6))
            n_sweeps = wanted if 2 * wanted < left else left
