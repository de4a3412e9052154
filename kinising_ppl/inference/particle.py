"""The log evidence past the exact range, by a twisted particle filter.

Each unseen spin is proposed under the twist 1 + s y, where y = tanh(phi) is what the cavity method reads about it in
the rows that follow. The twist is divided out a step later, so the estimate of the evidence is unbiased whether or not
the cavity method is right. A good twist only lowers its variance.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from kinising_ppl.core.checks import require_memory, warn, whole_number
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, resolve_seed
from kinising_ppl.inference import cavity
from kinising_ppl.inference.exact.engine import first_row_log_probability
from kinising_ppl.models.network import KineticIsing
from kinising_ppl.models.problem import Problem, bind

_TWIST = 0.95  # below 1, so that a confident and wrong twist cannot rule a value out
_FLOATS_AT_ONCE = 2**19
_FEWEST_EFFECTIVE_PARTICLES = 15.0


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


def _resample(weights: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
    """Systematic resampling along the last axis."""
    n = weights.shape[-1]
    offsets = torch.rand(*weights.shape[:-1], 1, dtype=torch.float64, generator=generator)
    return torch.searchsorted(weights.cumsum(-1), (torch.arange(n) + offsets) / n).clamp(max=n - 1)


def _filter(
    problem: Problem, chosen: np.ndarray, twist: torch.Tensor, shape: tuple[int, int], generator: torch.Generator
) -> tuple[torch.Tensor, float]:
    """The `(trial, run)` log evidence of some trials of one network, longest first, and the sum of 1 / ESS."""
    trials, couplings = problem.trials, problem.couplings[problem.network_of_trial[chosen[0]]].detach()
    starts, lengths = trials.starts[chosen], trials.lengths[chosen]
    ever_unseen = np.any([(trials.values[a : a + n] == 0).any(0) for a, n in zip(starts, lengths, strict=True)], axis=0)
    free, fixed = torch.from_numpy(np.flatnonzero(ever_unseen)), torch.from_numpy(np.flatnonzero(~ever_unseen))
    among_free, onto_fixed = 2 * couplings[free][:, free].T, 2 * couplings[fixed][:, free].T
    evidence, inverse_sizes = torch.zeros(len(chosen), shape[0], dtype=torch.float64), 0.0
    particles = torch.zeros(len(chosen), *shape, len(free), dtype=torch.float64)
    carried = torch.zeros(len(chosen), *shape, dtype=torch.float64)
    for t in range(lengths[0]):
        rows = starts[lengths > t] + t
        particles, spins = particles[: len(rows)], torch.from_numpy(trials.values[rows]).to(torch.float64)
        logits = torch.zeros_like(spins)
        if t:
            before = torch.from_numpy(trials.values[rows - 1] * ~ever_unseen).to(torch.float64)
            logits = 2 * (before @ couplings.T + problem.drive.detach()[problem.drive_of_row[rows]])
        logits, spins = logits[:, None, None], spins[:, None, None]
        y = torch.where(spins == 0, twist[rows][:, None, None], spins)[..., free]  # a seen entry is a certain twist
        free_logits = particles @ among_free + logits[..., free]
        log_down = logsigmoid(-free_logits)
        log_up = log_down + free_logits + torch.log((1 + y) / 2)
        log_either = torch.logaddexp(log_up, log_down + torch.log((1 - y) / 2))
        log_seen = logsigmoid((particles @ onto_fixed).add_(logits[..., fixed]).mul_(spins[..., fixed])).sum(-1)
        log_weights = log_seen + log_either.sum(-1) - carried[: len(rows)]
        evidence[: len(rows)] += log_weights.logsumexp(-1) - math.log(shape[1])
        weights = log_weights.softmax(-1)
        inverse_sizes += weights.square().sum().item() / shape[0]
        up = (log_up - log_either).exp().take_along_dim(_resample(weights, generator)[..., None], 2)
        particles = 2 * (torch.rand(up.shape, dtype=torch.float64, generator=generator) < up).to(torch.float64) - 1
        carried = torch.log((1 + particles * y) / 2).sum(-1)
        evidence[: len(rows)] -= (torch.from_numpy(lengths[: len(rows)] == t + 1) * carried[:, 0, 0])[:, None]
    return evidence, inverse_sizes


def estimate_log_evidence(
    network: KineticIsing,
    observed: Any,
    *,
    inputs: Any = None,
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
    problem, seed = bind(network, observed, inputs), resolve_seed(seed)
    shape = whole_number("n_runs", n_runs, 4), whole_number("n_particles", n_particles, 2)
    floats = math.prod(shape) * network.n_spins
    require_memory(80.0 * floats, "The particle filter", "Use fewer particles.")
    twist = _TWIST * cavity.solve(problem, tolerance=0.02, max_iterations=12).messages.future_field.tanh()
    generator, trials = torch.Generator().manual_seed(child_seed(seed, "particles")), problem.trials
    runs, inverse_sizes = torch.empty(trials.n_trials, n_runs, dtype=torch.float64), 0.0
    for index in range(len(problem.couplings)):
        own = np.flatnonzero(problem.network_of_trial == index)
        own = own[np.argsort(-trials.lengths[own], kind="stable")]
        for chosen in np.array_split(own, math.ceil(len(own) / max(1, _FLOATS_AT_ONCE // floats))):
            runs[chosen], part = _filter(problem, chosen, twist, shape, generator)
            inverse_sizes += part
    effective = len(trials.values) / inverse_sizes
    converged = effective >= _FEWEST_EFFECTIVE_PARTICLES
    if not converged:
        warn(
            f"Only {effective:.1f} of {n_particles} particles counted in a typical step, so the log evidence is likely "
            "too low by more than its standard error. Raise n_particles."
        )
    variance = runs.var(1)
    estimate = runs.mean(1) + variance / 2 - given_first_row * torch.from_numpy(first_row_log_probability(problem))
    error = (variance / n_runs + variance**2 / (2 * (n_runs - 1))).sqrt()
    return EvidenceEstimate(
        trials.per_trial(estimate), trials.per_trial(error), effective, converged, n_particles, n_runs, seed
    )
