"""Draws from the Laplace approximation at the posterior's mode."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.special import wrightomega

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import stream
from kinising_ppl.learning.bayes.judging import judge_gaussian
from kinising_ppl.learning.bayes.model import Model
from kinising_ppl.learning.bayes.potential import Whitened
from kinising_ppl.learning.bayes.samplers import N_PROBES
from kinising_ppl.learning.bayes.starts import Start
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.laplace import Gaussian, gaussian_at
from kinising_ppl.learning.optimisers import lbfgs
from kinising_ppl.learning.optimisers.monitor import Monitor, Stopping
from kinising_ppl.learning.priors.distributions import Sites, UnknownStrength

_MOST_REFITS = 12
_SETTLED = 0.03  # in log k
_LEAST_CURVATURE = 1e-3
_N_PROBES = N_PROBES // 2  # each is tried on both sides of the mode
_TO_THE_MODE = Stopping(least_gain=1e-9, flat=1e-5, max_iterations=2000)


def _at_the_likeliest_strength(
    log_posterior: LogPosterior, start: Start, median: float, progress: bool
) -> tuple[LogPosterior, Start, Gaussian, float]:
    """MacKay's fixed point for log k, which averages over the couplings. The joint mode would put k at zero.

    It also returns the standard deviation of log k, or NaN if the search did not settle.
    """
    design = log_posterior.prior.design
    n = design.n_spins
    is_free = design.free[:, :n]
    for _ in range(_MOST_REFITS):
        gaussian = gaussian_at(log_posterior, *start, progress)
        variances = np.array([gaussian.covariance(target).diagonal()[:n] for target in range(n)])
        determined = (1 - log_posterior.prior.precision[0, 0] * variances[is_free]).clip(0)
        squares = n * np.square(design.matrix(start.point)[:, :n]).sum() / median**2
        # The slope of the log posterior in s = log(k / median) is squares exp(-2 s) - sum(determined) - s.
        # Wright's omega function gives its root.
        shift = wrightomega(math.log(2 * squares + 1e-300) + 2 * determined.sum()).real / 2 - determined.sum()
        precision = log_posterior.prior.precision.copy()
        precision[:, :n] = n / (median * math.exp(shift)) ** 2
        if abs(math.log(precision[0, 0] / log_posterior.prior.precision[0, 0])) < 2 * _SETTLED:
            return log_posterior, start, gaussian, (2 * np.square(determined).sum() + 1) ** -0.5
        log_posterior = replace(log_posterior, prior=replace(log_posterior.prior, precision=precision))
        start = Start(*log_posterior.mode_near(*start))
    return log_posterior, start, gaussian_at(log_posterior, *start, progress), math.nan


def at_the_fit(model: Model, start: Start, n_draws: int, seed: int, progress: bool) -> tuple[Sites, list[str]]:
    """For a normal or hierarchical prior, at any size. Within the exact range, it finds its problems too."""
    design = model.likelihood.design
    log_posterior = LogPosterior(model.likelihood, model.prior.gaussian(design), seed)
    generator = stream(seed, "Laplace")
    sites = {}
    problems = []
    if isinstance(law := model.prior.laws["couplings"], UnknownStrength):
        log_posterior, start, gaussian, spread = _at_the_likeliest_strength(log_posterior, start, law.median, progress)
        if math.isnan(spread):
            problems.append("The search for the strength of the couplings did not settle. Use method='nuts'.")
            spread = 1.0  # the prior's
        strength = math.sqrt(design.n_spins / log_posterior.prior.precision[0, 0])
        sites["coupling_strength"] = strength * np.exp(spread * generator.standard_normal(n_draws))
    else:
        gaussian = gaussian_at(log_posterior, *start, progress)
    deviations = gaussian.deviations(n_draws + _N_PROBES, generator)
    if model.likelihood.e_step == "exact":
        spreads = np.where(deviations.any(0), deviations.std(0), 1)
        problems += judge_gaussian(
            log_posterior.value_and_gradient,
            start.point,
            deviations[n_draws:],
            lambda gradients: gaussian.solve(gradients) / spreads,
        )
    points = start.point + deviations[:n_draws]
    sites |= Parameters(design.matrix(points)).blocks()
    return {name: torch.from_numpy(values) for name, values in sites.items()} | model.positive_sites(points), problems


def at_the_mode(model: Model, start: Start, n_draws: int, seed: int) -> tuple[Sites, list[str]]:
    """For any smooth prior within the exact range: a Gaussian in its unconstrained sites, and its problems."""
    with pyro_scope(seed, "Laplace"):
        potential = Whitened(model, model.sites_at(start.point))
        zero = np.zeros(len(potential.origin))
        require_memory(40.0 * len(zero) ** 2, "The curvature under a prior function", "Use method='gibbs'.")
        axes = potential.whiten_all(_LEAST_CURVATURE)
        monitor = Monitor(zero)
        lbfgs.maximise(monitor, potential.log_density, lbfgs.Axes, _TO_THE_MODE)
        potential.origin = potential.origin + torch.from_numpy(monitor.point @ axes)
        axes = potential.whiten_all(_LEAST_CURVATURE)
        points = torch.randn(n_draws + _N_PROBES, len(zero), dtype=torch.float64)
        in_errors = axes / np.linalg.norm(axes, axis=0)
        problems = judge_gaussian(
            potential.log_density, zero, points[n_draws:].numpy(), lambda gradients: gradients @ in_errors
        )
    if not monitor.converged:
        problems.insert(0, "The search for the posterior's mode did not converge. Use method='nuts'.")
    return potential.sites(points[:n_draws]), problems
