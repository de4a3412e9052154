"""Whole paths of a `Glauber` network, given the seen flips."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, require_memory, whole_number
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.inference.glauber import gibbs
from kinising_ppl.inference.glauber.api import (
    MAX_ITERATIONS,
    TIMES_FOR_AN_UPDATE,
    Data,
    choose_method,
    grids_of,
    sampled,
)
from kinising_ppl.inference.glauber.exact import Dynamics, Pass
from kinising_ppl.inference.glauber.schedule import schedule_of
from kinising_ppl.models.glauber.network import Glauber

_TOLERANCE_FOR_PATHS = 0.03
_MOST_THINNING = 200


@dataclass(frozen=True, repr=False, eq=False)
class SampledFlips(Result):
    """Draws of all N spins' paths, given the seen flips. `paths[i]` is draw i, as `Flips`.

    Attributes:
        flips: all trials of the first draw, then those of the second, and so on.
        n_samples: the number of draws.
        has_trials: whether the data had trials.
        method: `"exact"`, whose draws are independent, or `"gibbs"`, whose draws are thinned.
        converged: false if the Gibbs chains had not mixed. That also warns.
        seed: the one used.

    Examples:
        >>> network = kp.Glauber.random(4, n_hidden=1, seed=0)
        >>> kp.sample_paths(network, network.simulate(seed=0), n_samples=7, seed=0).at([1.0, 2.0]).shape
        torch.Size([7, 2, 4])
    """

    flips: Flips
    n_samples: int
    has_trials: bool
    method: str
    converged: bool
    seed: int

    def __len__(self) -> int:
        return self.n_samples

    def __getitem__(self, sample: int) -> Flips:
        n_trials = self.flips.n_trials // self.n_samples
        first = range(0, self.flips.n_trials, n_trials)[sample]
        return Flips._of(self.flips._trials[first : first + n_trials], self.has_trials, self.flips.names)

    def at(self, times: Numbers) -> torch.Tensor:
        """The states `(sample, time, N)`, or `(sample, trial, time, N)`."""
        states = torch.as_tensor(self.flips.at(times))
        return states.unflatten(0, (self.n_samples, -1)) if self.has_trials else states


def _thinned_paths(found: gibbs.Estimate, n_samples: int) -> list[Changes]:
    """Draws from the chains in turn, with twice the memory of the slowest entry between two of one chain."""
    memory = len(found.chains) * found.n_sweeps / found.effective_sample_size
    paths = []
    for sample in range(n_samples):
        chain = found.chains[sample % len(found.chains)]
        for _ in range(min(2 + math.ceil(2 * memory), _MOST_THINNING)):
            chain.sweep(np.empty(0))
        paths.append(chain.path)
    return paths


def sample_paths(
    network: Glauber,
    observed: Data,
    *,
    n_samples: int = 100,
    method: str = "auto",
    max_iterations: int = MAX_ITERATIONS,
    seed: int | None = None,
) -> SampledFlips:
    """Whole paths: exactly while that is cheap, and by Gibbs sampling beyond."""
    flips = Flips.of(observed)
    trials = Glauber.of(network).as_seen(flips)
    dynamics = Dynamics.of(network)
    seed = resolve_seed(seed)
    n_updates = network.n_spins * dynamics.rate * flips.total_duration
    require_memory(40.0 * whole_number("n_samples", n_samples, 1) * n_updates, "Holding the paths", "Lower n_samples.")
    schedules = [schedule_of(trial) for trial in trials]
    method = choose_method(method, schedules)
    has_mixed = True
    if method == "exact":
        generator = stream(seed, "glauber paths")
        by_trial = [Pass(dynamics, schedule).paths(n_samples, generator)[0] for schedule in schedules]
    else:
        grids = grids_of(None, flips, dynamics.rate / TIMES_FOR_AN_UPDATE)
        estimates, has_mixed = sampled(dynamics, trials, grids, seed, 4, _TOLERANCE_FOR_PATHS, max_iterations, False)
        by_trial = [_thinned_paths(found, n_samples) for found in estimates]
    paths = [path for sample in zip(*by_trial, strict=True) for path in sample]
    drawn = Flips._of(paths, True, network.check_columns(flips))._with_stimuli(flips._stimuli() * n_samples)
    return SampledFlips(drawn, n_samples, flips.has_trials, method, has_mixed, seed)
