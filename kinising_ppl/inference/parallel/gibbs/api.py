"""Magnetizations and paths from the sampler."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from kinising_ppl.core.checks import Numbers, positive_number, whole_number
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.threads import thread_map
from kinising_ppl.inference.engines import Engine
from kinising_ppl.inference.parallel.gibbs.sampler import FEWEST_SWEEPS, MOST_R_HAT, Estimate, Sampler
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.parallel.simulation import fill_forward
from kinising_ppl.models.problem import Problem

DEFAULT_TOLERANCE = 0.01
DEFAULT_MAX_ITERATIONS = 20_000
_N_CHAINS = 4
_TOLERANCE_FOR_PATHS = 0.03  # the chains need only have mixed, and shown how long their memory is
_MOST_THINNING = 200


def _samplers(
    problem: Problem, seed: int, n_chains: int, mean: np.ndarray | None
) -> Iterator[tuple[np.ndarray, Sampler]]:
    """Each network's rows and chains. A chain starts from its own draw of the dynamics, or of a `(row, N)` mean."""
    values = problem.trials.values
    if reason := refusal(problem, whole_number("n_chains", n_chains, 2)):
        raise InputError(reason)
    starts = []
    for chain in range(n_chains):
        uniforms = stream(seed, "gibbs start", chain).random(values.shape)
        starts.append(fill_forward(problem, uniforms) if mean is None else np.where(2 * uniforms - 1 < mean, 1, -1))
    for index, rows in enumerate(problem.rows_by_network()):
        yield rows, Sampler(problem, index, rows, starts, [stream(seed, "gibbs", index, c) for c in range(n_chains)])


def refusal(problem: Problem, n_chains: int = _N_CHAINS) -> str | None:
    """Why the chains would not fit in memory, or None."""
    return problem.refusal_of_floats(5 * n_chains + 12, "Gibbs sampling")


def _operations(problem: Problem) -> float:
    """A typical run makes a thousand sweeps with each chain, and its operations are slower than the exact engine's."""
    return 1e5 * problem.network.n_spins * problem.trials.n_unseen


def _unmixed(worst: Estimate, tolerance: float, max_iterations: int) -> str:
    # The error falls as the root of the sweeps. A short run understates it, and some sweeps go into warming up.
    needed = max(10 * max_iterations, 10 * worst.n_sweeps * min(worst.typical_error / tolerance, 1e4) ** 2)
    return (
        f"The Gibbs chains have not mixed: R-hat is {worst.r_hat:.3g} (limit {MOST_R_HAT}) and the typical error of m "
        f"is {worst.typical_error:.2g} (tolerance {tolerance:g}). Strong couplings mix slowly. "
        f"Pass method='gibbs' and max_iterations={10 ** math.ceil(math.log10(needed))}, or more."
    )


def infer(
    problem: Problem,
    *,
    seed: int,
    n_chains: int = _N_CHAINS,
    initial: Numbers | Sequence[Numbers] | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    progress: bool = False,
) -> Posterior:
    """Sample until the RMS Monte Carlo error of m is below `tolerance`, at about 6 N H operations a row and sweep."""
    tolerance = positive_number("tolerance", tolerance)
    max_iterations = whole_number("max_iterations", max_iterations, 2 * FEWEST_SWEEPS)
    mean = None if initial is None else problem.magnetization_rows("initial", initial).numpy()
    posterior, worst = sample(
        problem, seed, n_chains, mean, tolerance=tolerance, max_iterations=max_iterations, progress=progress
    )
    if worst is not None:
        warn(_unmixed(worst, tolerance, max_iterations))
    return posterior


def sample(
    problem: Problem,
    seed: int,
    n_chains: int,
    mean: np.ndarray | None,
    *,
    tolerance: float,
    max_iterations: int,
    progress: bool = False,
) -> tuple[Posterior, Estimate | None]:
    """`infer` without its warning. If some network's chains did not mix, it also returns the worst one's estimate."""
    magnetization = problem.trials.values.astype(np.float64)
    error = np.zeros(magnetization.shape)
    estimates = []
    unmixed = []
    iterations = 0
    with progress_bar(None, "Sweeps of all chains", progress) as bar:
        for rows, sampler in _samplers(problem, seed, n_chains, mean):
            found, mixed = sampler.estimate(tolerance, max_iterations, bar.update)
            at_row, at_spin = sampler.unseen.nonzero()
            magnetization[rows[at_row], at_spin] = found.magnetization
            error[rows[at_row], at_spin] = found.error
            estimates.append(found)
            if not mixed:
                unmixed.append(found)
            iterations = max(iterations, sampler.n_sweeps)
    posterior = posterior_of(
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
    return posterior, max(unmixed, key=lambda found: found.r_hat, default=None)


def _thinned_draws(sampler: Sampler, n_samples: int, thinning: int) -> np.ndarray:
    drawn = np.empty((n_samples, *sampler.unseen.shape), dtype=np.int8)
    n_chains = len(sampler.spins)

    def run(chain: int) -> None:
        for sample in range(chain, n_samples, n_chains):
            sampler.advance(chain, thinning)
            drawn[sample] = sampler.spins[chain]

    list(thread_map(run, range(n_chains)))
    return drawn


def paths(problem: Problem, n_samples: int, seed: int, max_iterations: int) -> tuple[np.ndarray, bool]:
    """`(sample, row, N)` paths, thinned to the memory of the slowest entry, and whether the chains mixed."""
    drawn = np.empty((n_samples, *problem.trials.values.shape), dtype=np.int8)
    converged = True
    tolerance = _TOLERANCE_FOR_PATHS
    for rows, sampler in _samplers(problem, seed, _N_CHAINS, None):
        found, mixed = sampler.estimate(tolerance, max_iterations)
        if converged and not mixed:
            warn(_unmixed(found, tolerance, max_iterations))
        converged &= mixed
        memory = len(sampler.spins) * found.n_sweeps / found.effective_sample_size
        drawn[:, rows] = _thinned_draws(sampler, n_samples, min(math.ceil(2 * memory), _MOST_THINNING))
    return drawn, converged


ENGINE = Engine(infer, operations=_operations, refusal=refusal, paths=paths)
