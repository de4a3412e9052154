"""The log evidence past the exact range, by a twisted particle filter (Guarniero, Johansen and Lee, 2017).

Each unseen spin s is proposed under the twist 1 + s y, where y = tanh(phi) is what the cavity method reads about it in
the rows that follow. The twist is divided out a step later, so the estimate of the evidence is unbiased whether or not
the cavity method is right. A good twist only lowers its variance.

On data that is not from the model, later rows may demand a state that the past made all but impossible. If no particle
of any run is there, the runs agree on a wrong value. So some particles are scouts, drawn from flattened probabilities
and weighted as a defensive mixture (Hesterberg, 1995). They find such states, or show that too few particles count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from kinising_ppl.core.checks import require_memory, whole_number
from kinising_ppl.core.data.encoding import is_unseen, seen_part
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.errors import warn
from kinising_ppl.core.families import by_family
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, resolve_seed
from kinising_ppl.inference.parallel import cavity
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import Problem, bind

# Below 1, so that a confident and wrong twist costs a value a factor of 39 at most, and cannot rule it out.
_TWIST = 0.95
# Each group of particles draws from the probabilities raised to a power. Half use the plain ones, so the scouts at most
# double the variance. The last group reaches odds of exp(-110) as readily as the first reaches exp(-3).
_POWERS = (1.0, 0.3, 0.09, 0.027)
_SHARES = (0.5, 0.2, 0.15, 0.15)
# With fewer effective particles, the runs understate the error. docs/methods.md has the study behind both limits.
_FEWEST_IN_A_TYPICAL_STEP = 15.0
_FEWEST_IN_ANY_STEP = 8.0  # over all runs together
_FLOATS_AT_ONCE = 2**19  # trials are filtered side by side up to this size, which stays in the cache


@dataclass(frozen=True, repr=False, eq=False)
class EvidenceEstimate(Result):
    """A Monte Carlo estimate of log P(seen entries), for each network and trial.

    Attributes:
        log_evidence: the mean of the runs' logarithms plus half their variance, which undoes the logarithm's bias.
        standard_error: of that estimate.
        effective_particles: the harmonic mean over steps of the effective number of particles.
        converged: false if too few particles counted for the error to be trusted. That also warns.
        n_particles: in each run.
        n_runs: independent runs of the filter.
        seed: the one used.

    Examples:
        >>> kp.estimate_log_evidence(kp.KineticIsing.random(3, n_hidden=1, seed=0), [[1, 1], [1, -1]]).converged
        True
    """

    log_evidence: torch.Tensor
    standard_error: torch.Tensor
    effective_particles: float
    converged: bool
    n_particles: int
    n_runs: int
    seed: int

    _axes: ClassVar = {"log_evidence": ("trial",), "standard_error": ("trial",)}


def _resample(log_weights: torch.Tensor, n_draws: int, generator: torch.Generator) -> torch.Tensor:
    """Systematic resampling along the last axis, whose weights sum to one."""
    offsets = torch.rand(*log_weights.shape[:-1], 1, dtype=torch.float64, generator=generator)
    points = (torch.arange(n_draws) + offsets) / max(n_draws, 1)
    return torch.searchsorted(log_weights.exp().cumsum(-1), points).clamp(max=log_weights.shape[-1] - 1)


def _move(
    log_weights: torch.Tensor, logits: torch.Tensor, shown: torch.Tensor, generator: torch.Generator
) -> tuple[torch.Tensor, torch.Tensor]:
    """Draw an ancestor for each particle, and then its spins. Returns the spins and their log weights.

    Args:
        log_weights: `(trial, run, particle)`, of the ancestors.
        logits: `(trial, run, particle, spin)`: the log odds of +1 after each ancestor.
        shown: the value of each spin that this row shows, and 0 for the others.
    """
    n_particles = log_weights.shape[-1]
    sizes = [int(share * n_particles) for share in _SHARES]
    sizes[0] += n_particles - sum(sizes)
    flattened = [(power * log_weights).log_softmax(-1) for power in _POWERS]
    ancestors = torch.cat([_resample(each, size, generator) for each, size in zip(flattened, sizes, strict=True)], -1)
    logits = logits.take_along_dim(ancestors[..., None], 2)
    power_of_particle = torch.tensor(_POWERS, dtype=torch.float64).repeat_interleave(torch.tensor(sizes))
    uniforms = torch.rand(logits.shape, dtype=torch.float64, generator=generator)
    drawn = 2 * (uniforms < torch.sigmoid(power_of_particle[:, None] * logits)).to(torch.float64) - 1
    is_drawn = 1 - shown.abs()
    # Each group's log probability of this ancestor and these spins. The first group's is the target.
    log_odds = drawn * logits
    by_group = torch.stack(
        [
            each.take_along_dim(ancestors, 2) + (logsigmoid(power * log_odds) * is_drawn).sum(-1)
            for each, power in zip(flattened, _POWERS, strict=True)
        ],
        -1,
    )
    mixture = (by_group + torch.tensor(sizes, dtype=torch.float64).log()).logsumexp(-1)
    return drawn * is_drawn + shown, by_group[..., 0] - mixture


class _Runs(NamedTuple):
    """The filter's runs on some trials."""

    log_evidence: torch.Tensor  # (trial, run)
    inverse_sizes: float  # the sum over rows of 1 / (effective particles), averaged over the runs
    fewest: float  # the effective particles of all runs together, on the row where they were fewest


def _filter(
    problem: Problem, chosen: np.ndarray, twist: torch.Tensor, n_runs: int, n_particles: int, generator: torch.Generator
) -> _Runs:
    """Filter the chosen trials, which belong to one network and come longest first."""
    trials = problem.trials
    couplings = problem.couplings[problem.network_of_trial[chosen[0]]].detach()
    drive = problem.drive.detach()
    starts = trials.starts[chosen]
    lengths = trials.lengths[chosen]
    # A particle holds the spins that are unseen anywhere in these trials. The others are fixed.
    is_free = np.any([is_unseen(trials.values[a : a + n]).any(0) for a, n in zip(starts, lengths, strict=True)], axis=0)
    free = torch.from_numpy(np.flatnonzero(is_free))
    fixed = torch.from_numpy(np.flatnonzero(~is_free))
    among_free = 2 * couplings[free][:, free].T
    onto_fixed = 2 * couplings[fixed][:, free].T

    evidence = torch.zeros(len(chosen), n_runs, dtype=torch.float64)
    particles = torch.zeros(len(chosen), n_runs, n_particles, len(free), dtype=torch.float64)
    log_weights = torch.full(particles.shape[:-1], -math.log(n_particles), dtype=torch.float64)
    inverse_sizes = 0.0
    fewest = math.inf
    for t in range(lengths[0]):
        rows = starts[lengths > t] + t
        particles = particles[: len(rows)]
        spins = torch.from_numpy(seen_part(trials.values[rows])).to(torch.float64)[:, None, None]
        logits = torch.zeros_like(spins)
        if t > 0:
            before = torch.from_numpy(seen_part(trials.values[rows - 1]) * ~is_free).to(torch.float64)
            logits = 2 * (before @ couplings.T + drive[problem.drive_of_row[rows]])[:, None, None]

        # Weigh each particle by this row, summed over the row's unseen spins. A seen entry is a certain twist.
        shown = spins[..., free]
        y = shown + (1 - shown.abs()) * twist[rows][:, None, None, free]
        if_up = torch.log((1 + y) / 2)
        if_down = torch.log((1 - y) / 2)
        free_logits = particles @ among_free + logits[..., free]
        log_free = logsigmoid(-free_logits) + torch.logaddexp(free_logits + if_up, if_down)
        log_fixed = logsigmoid((particles @ onto_fixed).add_(logits[..., fixed]).mul_(spins[..., fixed]))
        log_weights = log_weights[: len(rows)] + log_free.sum(-1) + log_fixed.sum(-1)
        evidence[: len(rows)] += log_weights.logsumexp(-1)
        inverse_sizes += log_weights.softmax(-1).square().sum().item() / n_runs
        fewest = min(fewest, 1 / log_weights.flatten(1).softmax(-1).square().sum(-1).max().item())

        # Move on, and divide the twist out. A trial's last row has the twist 1/2 for either value.
        particles, log_weights = _move(
            log_weights, free_logits + (if_up - if_down).nan_to_num(0, 0, 0), shown, generator
        )
        log_twist = torch.log((1 + particles * y) / 2).sum(-1)
        log_weights -= log_twist
        ends_here = torch.from_numpy(lengths[: len(rows)] == t + 1)
        evidence[: len(rows)] -= (ends_here * log_twist[:, 0, 0])[:, None]
    return _Runs(evidence, inverse_sizes, fewest)


@by_family
def estimate_log_evidence(
    network: KineticIsing,
    observed: SpinData,
    *,
    inputs: Inputs | None = None,
    given_first_row: bool = False,
    n_particles: int = 256,
    n_runs: int = 12,
    seed: int | None = None,
) -> EvidenceEstimate:
    """Estimate `log_evidence` for any number of hidden spins, at 2 N H operations a row, particle and run.

    The particles needed grow quickly with H; the result says when there were too few.

    Examples:
        >>> network = kp.KineticIsing.random(60, n_hidden=25, seed=0)
        >>> estimate = kp.estimate_log_evidence(network, network.simulate(20, seed=0), seed=0)
        >>> bool(estimate.standard_error < 0.5)
        True
    """
    problem = bind(network, observed, inputs)
    found = estimate(problem, resolve_seed(seed), given_first_row, n_particles, n_runs)
    if not found.converged:
        warn(
            f"Too few of the {n_particles} particles counted in some steps, and {found.effective_particles:.1f} in a "
            "typical one. The log evidence is likely too low by more than its standard error. Raise n_particles."
        )
    return found


def estimate(
    problem: Problem, seed: int, given_first_row: bool, n_particles: int = 256, n_runs: int = 12
) -> EvidenceEstimate:
    """`estimate_log_evidence`, without its warning."""
    n_particles = whole_number("n_particles", n_particles, 2)
    n_runs = whole_number("n_runs", n_runs, 4)
    problem.require_precision()
    trials = problem.trials
    floats_in_a_trial = n_runs * n_particles * problem.network.n_spins
    require_memory(120.0 * floats_in_a_trial, "The particle filter", "Lower n_particles.")
    rough_solution = cavity.solve(problem, tolerance=0.02, max_iterations=12)  # a twist need only point the right way
    twist = _TWIST * rough_solution.messages.future_field.tanh()
    generator = torch.Generator().manual_seed(child_seed(seed, "particles"))
    runs = torch.empty(trials.n_trials, n_runs, dtype=torch.float64)
    inverse_sizes = 0.0
    fewest = math.inf
    for index in range(len(problem.couplings)):
        own = np.flatnonzero(problem.network_of_trial == index)
        own = own[np.argsort(-trials.lengths[own], kind="stable")]
        n_groups = math.ceil(len(own) / max(1, _FLOATS_AT_ONCE // floats_in_a_trial))
        for chosen in np.array_split(own, n_groups):
            found = _filter(problem, chosen, twist, n_runs, n_particles, generator)
            runs[chosen] = found.log_evidence
            inverse_sizes += found.inverse_sizes
            fewest = min(fewest, found.fewest)
    effective = len(trials.values) / inverse_sizes
    variance = runs.var(1)
    log_evidence = runs.mean(1) + variance / 2
    if given_first_row:
        log_evidence -= torch.from_numpy(problem.first_row_log_probability())
    error = (variance / n_runs + variance**2 / (2 * (n_runs - 1))).sqrt()
    return EvidenceEstimate(
        log_evidence=trials.per_trial(log_evidence),
        standard_error=trials.per_trial(error),
        effective_particles=effective,
        converged=effective >= _FEWEST_IN_A_TYPICAL_STEP and fewest >= _FEWEST_IN_ANY_STEP,
        n_particles=n_particles,
        n_runs=n_runs,
        seed=seed,
    )
