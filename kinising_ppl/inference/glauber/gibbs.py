"""Gibbs sampling of whole paths (El-Hay, Friedman and Kupferman, 2008), four unseen spins at a time.

Given the paths of all other spins, the exact engine draws those of a block, and also gives their conditional means.
Averaging those means has less noise than averaging the paths. A sweep costs about 4 N H operations for each flip.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.encoding import is_seen, is_unseen
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.threads import thread_map
from kinising_ppl.inference.glauber.exact import Dynamics, Pass
from kinising_ppl.inference.glauber.schedule import schedule_of

MOST_R_HAT = 1.1
FEWEST_SWEEPS = 48
_BLOCK = 4  # spins: one vector of states
_SPARE = 1.4  # since a short run understates its error
_BATCHES = 4  # of each chain, from whose means the errors come


def _of_spins(trial: Changes, is_chosen: np.ndarray) -> Changes:
    return trial.only(is_chosen[trial.spins])


def _any_path(trial: Changes, generator: np.random.Generator) -> Changes:
    """Paths that agree with the data: a random first state, and one flip in a gap that ends in the other state."""
    first = np.where(is_seen(trial.first_state), trial.first_state, generator.choice([-1, 1], len(trial.first_state)))
    times = trial.times.copy()
    before = trial.states_before()
    for own in trial.of_each_spin():
        returns = np.flatnonzero(is_unseen(before[own]))
        times[own[returns]] = generator.uniform(np.append(0.0, trial.times[own])[returns], trial.times[own[returns]])
    guess = Changes.sorted(first.astype(np.int8), times, trial.spins, trial.states, trial.duration)
    guess = guess.only(is_seen(guess.states))
    return guess.only(guess.states != guess.states_before())


class Chain:
    """The present paths of all spins in one trial."""

    def __init__(self, dynamics: Dynamics, trial: Changes, generator: np.random.Generator) -> None:
        self.dynamics = dynamics
        self.trial = trial
        self.generator = generator
        self.path = _any_path(trial, generator)
        self.unseen = np.union1d(np.flatnonzero(is_unseen(trial.first_state)), trial.spins[is_unseen(trial.states)])

    def sweep(self, times: np.ndarray) -> np.ndarray:
        """Draw each unseen spin once, in new blocks. Returns the `(time, N)` conditional means of those spins."""
        means = np.zeros((len(times), len(self.trial.first_state)))
        shuffled = self.generator.permutation(self.unseen)
        for first in range(0, len(shuffled), _BLOCK):
            block = shuffled[first : first + _BLOCK]
            in_block = np.zeros(len(self.trial.first_state), dtype=bool)
            in_block[block] = True
            own = _of_spins(self.trial, in_block)
            given = _of_spins(self.path, ~in_block).joined(own.times, own.spins, own.states)
            given = given._replace(
                first_state=np.where(in_block, own.first_state, given.first_state), stimulus=own.stimulus
            )
            schedule = schedule_of(given).asking_at(times)
            (self.path,), conditional = Pass(self.dynamics, schedule).paths(1, self.generator, len(times))
            means[:, block] = conditional[:, block]
        return means


class Estimate(NamedTuple):
    """The means at some times, how far to trust them, and the chains that gave them."""

    magnetization: np.ndarray
    error: np.ndarray
    typical_error: float
    r_hat: float
    effective_sample_size: float
    n_sweeps: int
    chains: list[Chain]


def _batch_moments(chain: Chain, times: np.ndarray, n_sweeps: int, count: Callable[[], object]) -> np.ndarray:
    """`(2, batch, time, N)`: the mean, and the mean square, of the conditional means in each batch of sweeps."""
    moments = np.zeros((2, _BATCHES, len(times), len(chain.trial.first_state)))
    for sweep in range(n_sweeps):
        means = chain.sweep(times)
        moments[:, sweep * _BATCHES // n_sweeps] += means, means**2
        count()
    return moments * _BATCHES / n_sweeps


def _judged(moments: np.ndarray, unseen: np.ndarray, n_sweeps: int, chains: list[Chain]) -> Estimate:
    """From `(chain, 2, batch, time, N)` moments."""
    means = moments[:, 0]
    magnetization = means.mean((0, 1))
    batches = means.reshape(-1, *magnetization.shape)
    error = unseen * batches.std(0, ddof=1) / math.sqrt(len(batches))
    if not unseen.any():
        return Estimate(magnetization, error, 0.0, 1.0, math.inf, n_sweeps, chains)
    halves = means.reshape(2 * len(chains), -1, *magnetization.shape).mean(1)[:, unseen]
    within = (moments[:, 1].mean((0, 1))[unseen] - np.square(halves).mean(0)).clip(0) + 1e-6
    r_hat = np.sqrt(1 + halves.var(0, ddof=1) / within)
    effective = (1 - magnetization[unseen] ** 2 + 1e-6) / (error[unseen] ** 2 + 1e-12)
    typical = math.sqrt(np.square(error[unseen]).mean())
    return Estimate(magnetization, error, typical, np.quantile(r_hat, 0.999), effective.min(), n_sweeps, chains)


def has_mixed(found: Estimate, tolerance: float) -> bool:
    """Whether the chains agree, and the error is small enough."""
    return bool(found.r_hat < MOST_R_HAT and found.typical_error < tolerance)


def estimate(
    dynamics: Dynamics,
    trial: Changes,
    times: np.ndarray,
    *,
    seed: int,
    n_chains: int,
    tolerance: float,
    max_iterations: int,
    count: Callable[[], object] = lambda: None,
) -> Estimate:
    """Make longer and longer runs until the chains have mixed. Only the last run counts."""
    chains = [Chain(dynamics, trial, stream(seed, "glauber gibbs", chain)) for chain in range(n_chains)]
    seen = trial.at(times)
    unseen = is_unseen(seen)

    def run(n_sweeps: int) -> np.ndarray:
        return np.array(list(thread_map(lambda chain: _batch_moments(chain, times, n_sweeps, count), chains)))

    n_done = FEWEST_SWEEPS // 3
    run(n_done)
    n_wanted = 2 * n_done
    while True:
        n_more = min(n_wanted, max_iterations - n_done) // _BATCHES * _BATCHES
        n_done += n_more
        found = _judged(run(n_more), unseen, n_done, chains)
        if has_mixed(found, tolerance) or max_iterations - n_done < n_done:
            return found._replace(magnetization=np.where(unseen, found.magnetization, seen))
        n_wanted = 2 * n_done
        if found.r_hat < MOST_R_HAT:  # then the error falls as the root of the sweeps
            n_wanted = max(math.ceil(_SPARE * n_more * (found.typical_error / tolerance) ** 2), n_done)
