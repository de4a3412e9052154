"""Solve the two-time equations."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from kinising_ppl.core.checks import real_number, require_memory, whole_number
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.seeds import child_seed, resolve_seed, stream
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.replica.two_time import estimates
from kinising_ppl.replica.two_time.iteration import Population, State, iterate
from kinising_ppl.replica.two_time.result import TwoTimeTheory
from kinising_ppl.replica.two_time.single_spin import Ensemble, Prior, grow_prior

N_PATHS = 56_000
STRONGEST_CHECKED = 2.0  # k, against sampling on large networks
_RUNS = 4
_MEASURED = 4  # iterations of each run
_PRIOR_PATHS_FOR_A_PATH = 4
_FEWEST_PATHS_FOR_A_ROW = 20  # with fewer, the noise in the matrices would bias the result
_MOST_STEPS = 500
_FEWEST_ITERATIONS = 4
_MOST_ITERATIONS = 40
_MOST_THINNING = 8
_NEGLIGIBLE_GAP = 0.002
_GLAUBER_STEP = 0.125  # in units of the time between two updates of a spin


@dataclass
class _Run:
    """A sequence of populations with a prior and random numbers of its own."""

    ensemble: Ensemble
    prior: Prior
    generator: np.random.Generator

    def iterate(self, state: State, n_paths: int, thinning: int) -> tuple[State, Population]:
        return iterate(self.ensemble, self.prior, state, n_paths, thinning, self.generator)


def _mean(states: list[State]) -> State:
    return State(*np.mean(states, axis=0))


def _has_mixed(population: Population) -> bool:
    gap, error = estimates.mixing_gap(population)
    return gap < _NEGLIGIBLE_GAP + 2.5 * error


def _approach(runs: list[_Run], n_paths: int) -> tuple[State, int, list[float], bool]:
    """Iterate one state for all runs until it changes by no more than noise, lengthening the chains until they mix.

    Returns that state, the thinning, the mean overlap after each iteration, and whether it settled.
    """
    state = _mean([State.ignorant(run.prior) for run in runs])
    thinning = 1
    levels = [0.0]
    while len(levels) <= _MOST_ITERATIONS:
        found = list(thread_map(lambda run: run.iterate(state, n_paths, thinning), runs))  # noqa: B023
        state = _mean([own for own, _ in found])
        population = estimates.joined([own for _, own in found])
        overlaps = (population.from_the_truth * population.from_the_prior).mean(1)
        levels.append(overlaps.mean())
        noise = overlaps.std() / math.sqrt(len(overlaps))
        if len(levels) > _FEWEST_ITERATIONS and levels[-1] - levels[-3] <= 2 * noise:  # it rises from ignorance
            if _has_mixed(population) or thinning == _MOST_THINNING:
                return state, thinning, levels, True
            thinning *= 2
    return state, thinning, levels, False


def _solve(ensemble: Ensemble, n_paths: int, seed: int) -> TwoTimeTheory:
    n_rows = ensemble.n_steps + 1
    size = max(n_paths // (_RUNS * _MEASURED), _FEWEST_PATHS_FOR_A_ROW * n_rows, 200)
    require_memory(3000.0 * size * n_rows, "The populations of the theory", "Lower n_paths, or use fewer steps.")

    def start(index: int) -> _Run:
        generator = stream(seed, "two-time theory", index)
        return _Run(ensemble, grow_prior(ensemble, _PRIOR_PATHS_FOR_A_PATH * _MEASURED * size, generator), generator)

    runs = list(thread_map(start, range(_RUNS)))
    shared, thinning, levels, has_settled = _approach(runs, size // 3)
    n_discarded = (len(levels) - 1) // 3  # a slow approach means a long memory of the shared state

    def measure(run: _Run) -> tuple[State, Population]:
        found = [run.iterate(shared, size, thinning)]
        while len(found) < n_discarded + _MEASURED:
            found.append(run.iterate(found[-1][0], size, thinning))
        states, populations = zip(*found[n_discarded:], strict=True)
        return _mean(list(states)), estimates.joined(list(populations))

    populations = [population for _, population in thread_map(measure, runs)]
    while not _has_mixed(estimates.joined(populations)) and thinning < _MOST_THINNING:  # a small gap shows only now
        thinning *= 2
        populations = [population for _, population in thread_map(measure, runs)]
    everything = estimates.joined(populations)
    products = [run.from_the_truth * run.from_the_prior for run in populations]
    overlap, overlap_error, n_effective = estimates.mean_and_pooled_error(products)
    bayes_error, its_error = estimates.bayes_error(populations)
    gap = estimates.mixing_gap(everything)[0]
    has_mixed = _has_mixed(everything)
    unmixed = 0.0 if has_mixed else gap
    two_times = everything.from_the_truth.T @ everything.from_the_prior / len(everything.truth)
    knots, probabilities = estimates.law(everything, is_symmetric=ensemble.bias == 0)
    arrays = {
        "observed_fraction": np.array(ensemble.observed_fraction),
        "coupling_strength": np.array(ensemble.strength),
        "overlap": overlap,
        "overlap_error": np.hypot(overlap_error, unmixed),
        "bayes_error": bayes_error,
        "error_of_bayes_error": np.hypot(its_error, unmixed / 2),
        "correlation": np.mean([run.prior.correlation for run in runs], axis=0),
        "response": np.mean([run.prior.response for run in runs], axis=0),
        "two_time_overlap": (two_times + two_times.T) / 2,
        "run_overlaps": np.array([own.mean(0) for own in products]),
        "knots": knots,
        "probabilities": probabilities,
    }
    return TwoTimeTheory(
        **{name: torch.from_numpy(array) for name, array in arrays.items()},
        n_steps=ensemble.n_steps,
        symmetry=ensemble.symmetry,
        bias=ensemble.bias,
        self_coupling=ensemble.self_coupling,
        update_probability=ensemble.update_probability,
        n_effective=float(n_effective),
        mixing_gap=gap,
        mixed=has_mixed,
        converged=bool(has_mixed and has_settled),
        iterations=len(levels) - 1 + n_discarded + _MEASURED,
        seed=seed,
    )


def doubts_about(theory: TwoTimeTheory) -> list[str]:
    """In sentences, why not to trust a solution."""
    doubts = []
    if not theory.mixed:
        doubts.append(
            f"The two-time theory's chains did not mix: their starts leave a gap of {theory.mixing_gap:.3f} in Q, "
            "which the stated errors include. Weaker couplings mix faster."
        )
    elif not theory.converged:
        doubts.append("The two-time theory was still rising when it stopped, so its overlap is too low.")
    if theory.coupling_strength > STRONGEST_CHECKED:
        doubts.append(
            f"The two-time theory has been checked up to k = {STRONGEST_CHECKED:g}. Beyond, it may have a second "
            "solution, and this is the one that is reached from no knowledge."
        )
    return doubts


def solve_quietly(ensemble: Ensemble, n_paths: int, seed: int) -> TwoTimeTheory:
    """`solve_two_time`, without its warnings."""
    if ensemble.n_steps > _MOST_STEPS:
        raise InputError(
            f"The two-time theory costs T^3, and takes up to {_MOST_STEPS} steps, but this needs {ensemble.n_steps}. "
            "Solve a shorter time: the middle rows soon stop depending on it."
        )
    with single_threaded_blas():
        return _solve(ensemble, whole_number("n_paths", n_paths, 1), seed)


def glauber_quietly(ensemble: Ensemble, duration: float, n_paths: int, seed: int) -> TwoTimeTheory:
    """`solve_glauber`, without its warnings. The ensemble's steps and their length are set here."""
    n_coarse = max(2, math.ceil(duration / (2 * _GLAUBER_STEP)))
    fine, coarse = (
        solve_quietly(ensemble._replace(n_steps=n, update_probability=duration / n), n_paths, own_seed)
        for n, own_seed in ((2 * n_coarse, seed), (n_coarse, child_seed(seed, "coarse step")))
    )

    def share_of_the_step(name: str) -> torch.Tensor:
        """If the bias is linear in the step, it is the change since twice the step. That is smoothed over time."""
        changes = (getattr(coarse, name) - getattr(fine, name)[::2]).numpy()
        distances = np.arange(2 * n_coarse + 1)[:, None] / 2 - np.arange(n_coarse + 1)
        weights = np.exp(-((distances * duration / n_coarse) ** 2) / 2)
        return torch.from_numpy(np.abs(weights @ changes / weights.sum(1)))

    step_error = share_of_the_step("overlap")
    return replace(
        fine,
        overlap_error=torch.hypot(fine.overlap_error, step_error),
        error_of_bayes_error=torch.hypot(fine.error_of_bayes_error, share_of_the_step("bayes_error")),
        times=torch.linspace(0, duration, fine.n_steps + 1, dtype=torch.float64),
        step_error=step_error,
    )


def _checked(
    fraction: float, strength: float, n_steps: int, symmetry: float, bias: float, self_coupling: float, delta: float
) -> Ensemble:
    return Ensemble(
        observed_fraction=real_number("observed_fraction", fraction, 0, 1),
        strength=real_number("coupling_strength", strength, 0, 20),
        n_steps=whole_number("n_steps", n_steps),
        symmetry=real_number("symmetry", symmetry, -1, 1),
        bias=real_number("bias", bias, -20, 20),
        self_coupling=real_number("self_coupling", self_coupling, -20, 20),
        update_probability=real_number("update_probability", delta, 1e-6, 1),
    )


def solve_two_time(
    observed_fraction: float,
    coupling_strength: float,
    n_steps: int = 20,
    *,
    symmetry: float = 0.0,
    bias: float = 0.0,
    self_coupling: float = 0.0,
    update_probability: float = 1.0,
    n_paths: int = N_PATHS,
    seed: int | None = None,
) -> TwoTimeTheory:
    """The replica theory with correlations between rows, by Monte Carlo. Twenty steps take some seconds.

    It has been checked against large networks up to k = 2, and warns beyond. It also warns if its chains do not mix.

    Args:
        observed_fraction: lambda.
        coupling_strength: k.
        n_steps: T.
        symmetry: eta, the correlation of J_ij and J_ji.
        bias: h, the same for every spin.
        self_coupling: J_0, which is added to every J_ii.
        update_probability: the chance that a spin is drawn anew in a step. Otherwise it stays.
        n_paths: the single spins that are measured. The errors fall as its square root.
        seed: fresh by default.

    Examples:
        >>> theory = kp.replica.solve_two_time(0.5, 1.0, n_steps=6, symmetry=1.0, n_paths=8000, seed=0)
        >>> bool(theory.overlap[3] > kp.replica.solve(0.5, 1.0, n_steps=6).overlap[3])
        True
    """
    ensemble = _checked(
        observed_fraction, coupling_strength, n_steps, symmetry, bias, self_coupling, update_probability
    )
    theory = solve_quietly(ensemble, n_paths, resolve_seed(seed))
    for doubt in doubts_about(theory):
        warn(doubt)
    return theory


def solve_glauber(
    observed_fraction: float,
    coupling_strength: float,
    duration: float = 12.0,
    *,
    symmetry: float = 0.0,
    bias: float = 0.0,
    self_coupling: float = 0.0,
    n_paths: int = N_PATHS // 2,
    seed: int | None = None,
) -> TwoTimeTheory:
    """The theory of Glauber dynamics at rate 1: `solve_two_time` with a step of 1/8, in about half a minute.

    A second solution at twice the step gives `step_error`, which the stated errors include. The rows are at `times`.
    For another rate, multiply the duration by it. The other arguments are those of `solve_two_time`.

    Examples:
        >>> kp.replica.solve_glauber(0.8, 1.0, duration=1.0, n_paths=4000, seed=0).times[:3].tolist()
        [0.0, 0.125, 0.25]
    """
    ensemble = _checked(observed_fraction, coupling_strength, 0, symmetry, bias, self_coupling, 1.0)
    theory = glauber_quietly(ensemble, real_number("duration", duration, 1e-3), n_paths, resolve_seed(seed))
    for doubt in doubts_about(theory):
        warn(doubt)
    return theory
