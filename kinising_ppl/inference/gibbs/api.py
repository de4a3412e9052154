"""Magnetizations and paths from the sampler."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinising_ppl.core.checks import positive_number, whole_number
from kinising_ppl.core.errors import warn
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.running import thread_map
from kinising_ppl.core.seeds import stream
from kinising_ppl.inference.gibbs.sampler import FEWEST_SWEEPS, MOST_R_HAT, Chains, Estimate
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.dynamics import fill_forward
from kinising_ppl.models.problem import Problem

DEFAULT_TOLERANCE = 0.01
DEFAULT_MAX_ITERATIONS = 20_000
_MOST_THINNING = 200


def _chains(problem: Problem, seed: int, n_chains: int, initial: Any) -> Iterator[tuple[np.ndarray, Chains]]:
    """Each network's rows and chains. A chain starts from its own draw of the dynamics, or of `initial`."""
    values = problem.trials.values
    require_room(problem, whole_number("n_chains", n_chains, 2))
    mean = None if initial is None else problem.magnetization_rows("initial", initial).numpy()
    starts = []
    for chain in range(n_chains):
        uniforms = stream(seed, "gibbs start", chain).random(values.shape)
        starts.append(fill_forward(problem, uniforms) if mean is None else np.where(2 * uniforms - 1 < mean, 1, -1))
    for index, rows in enumerate(problem.rows_by_network()):
        yield rows, Chains(problem, index, rows, starts, [stream(seed, "gibbs", index, c) for c in range(n_chains)])


def require_room(problem: Problem, n_chains: int) -> None:
    """Refuse a problem whose chains would not fit in memory."""
    problem.require_floats(5 * n_chains + 12, "Gibbs sampling")


def _warn_of(worst: Estimate, tolerance: float, max_iterations: int) -> None:
    warn(
        f"The Gibbs chains have not mixed: R-hat is {worst.r_hat:.3g} (limit {MOST_R_HAT}) and the typical error of m "
        f"is {worst.typical_error:.2g} (tolerance {tolerance:g}). Strong couplings mix slowly. "
        f"Pass method='gibbs' and max_iterations={10 * max_iterations}, or more."
    )


def infer(
    problem: Problem,
    *,
    seed: int,
    n_chains: int = 4,
    initial: Any = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    progress: bool = False,
) -> Posterior:
    """Sample until the RMS Monte Carlo error of m is below `tolerance`, at about 6 N H operations a row and sweep."""
    limits = positive_number("tolerance", tolerance), whole_number("max_iterations", max_iterations, 2 * FEWEST_SWEEPS)
    magnetization, error = problem.trials.values.astype(np.float64), np.zeros(problem.trials.values.shape)
    estimates, unmixed, iterations = [], [], 0
    for rows, chains in _chains(problem, seed, n_chains, initial):
        with progress_bar(None, "Sweeps", progress) as bar:
            found, mixed = chains.estimate(*limits, bar.update)
        at_row, at_spin = chains.unseen.nonzero()
        magnetization[rows[at_row], at_spin], error[rows[at_row], at_spin] = found.magnetization, found.error
        estimates.append(found)
        unmixed += [] if mixed else [found]
        iterations = max(iterations, chains.n_sweeps)
    if unmixed:
        _warn_of(max(unmixed, key=lambda found: found.r_hat), tolerance, max_iterations)
    return posterior_of(
        problem,
        magnetization,
        "gibbs",
        approximate=True,
        converged=not unmixed,
        iterations=iterations,
        monte_carlo_error=problem.trials.restore(error),
        r_hat=max(found.r_hat for found in estimates),
        effective_sample_size=min(found.effective_sample_size for found in estimates),
        seed=seed,
    )


def _thinned_draws(chains: Chains, n_samples: int, thinning: int) -> np.ndarray:
    drawn, n_chains = np.empty((n_samples, *chains.unseen.shape), dtype=np.int8), len(chains.spins)

    def run(chain: int) -> None:
        for sample in range(chain, n_samples, n_chains):
            chains.advance(chain, thinning)
            drawn[sample] = chains.spins[chain]

    list(thread_map(run, range(n_chains)))
    return drawn


def paths(problem: Problem, n_samples: int, seed: int, max_iterations: int) -> tuple[np.ndarray, bool]:
    """`(sample, row, N)` paths, thinned to the memory of the slowest entry, and whether the chains mixed."""
    drawn, converged, tolerance = np.empty((n_samples, *problem.trials.values.shape), dtype=np.int8), True, 0.03
    for rows, chains in _chains(problem, seed, 4, None):
        found, mixed = chains.estimate(tolerance, max_iterations)
        if converged and not mixed:
            _warn_of(found, tolerance, max_iterations)
        converged &= mixed
        memory = len(chains.spins) * found.n_sweeps / found.effective_sample_size
        drawn[:, rows] = _thinned_draws(chains, n_samples, min(math.ceil(2 * memory), _MOST_THINNING))
    return drawn, converged
