"""Draws from the Laplace approximation at the posterior's mode."""

import math
from dataclasses import replace

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import stream
from kinising_ppl.learning.bayes.judging import judge_gaussian
from kinising_ppl.learning.bayes.model import Model
from kinising_ppl.learning.bayes.potential import Whitened
from kinising_ppl.learning.bayes.starts import Start
from kinising_ppl.learning.optimisers import lbfgs
from kinising_ppl.learning.optimisers.monitor import Monitor, Stopping
from kinising_ppl.learning.penalised import Penalised
from kinising_ppl.learning.priors.distributions import Sites, UnknownStrength
from kinising_ppl.learning.uncertainty.laplace import gaussian_at

_MOST_REFITS = 8
_SETTLED = 0.03  # in log k
_FARTHEST = 3.0  # in log k, from the prior's median
_LEAST_CURVATURE = 1e-3
_N_PROBES = 50
_TO_THE_MODE = Stopping(least_gain=1e-9, flat=1e-5, max_iterations=2000)


def _n_determined(penalised: Penalised, point: np.ndarray) -> float:
    """How many of the couplings the data determines, and not their prior."""
    information = penalised.likelihood.information(point, "errors", penalised.seed)
    count = 0.0
    for target, (free, precision) in enumerate(zip(information.design.free, penalised.prior.precision, strict=True)):
        covariance = np.linalg.inv(information.block(target) * np.outer(free, free) + np.diag(precision))
        count += (1 - precision * covariance.diagonal())[: information.design.n_spins].sum()
    return count


def _at_the_likeliest_strength(penalised: Penalised, start: Start, median: float) -> tuple[Penalised, Start, float]:
    """MacKay's fixed point for k, which averages over the couplings. The joint mode would put k at zero."""
    design = penalised.prior.design
    n = design.n_spins
    for _ in range(_MOST_REFITS):
        n_determined = max(_n_determined(penalised, start.point), 1e-9)
        squares = max(np.square(design.matrix(start.point)[:, :n]).sum(), 1e-300)
        shift = np.clip(math.log(n * squares / n_determined / median**2) / 2, -_FARTHEST, _FARTHEST)
        precision = penalised.prior.precision.copy()
        precision[:, :n] = n / (median * math.exp(shift)) ** 2
        if abs(math.log(precision[0, 0] / penalised.prior.precision[0, 0])) < 2 * _SETTLED:
            break
        penalised = replace(penalised, prior=replace(penalised.prior, precision=precision))
        start = Start(*penalised.mode_near(*start))
    return penalised, start, n_determined


def at_the_fit(model: Model, start: Start, n_draws: int, seed: int, progress: bool) -> tuple[Sites, list[str]]:
    """For a normal or hierarchical prior, at any size. Within the exact range, it finds its problems too."""
    design = model.likelihood.design
    penalised = Penalised(model.likelihood, model.prior.gaussian(design), seed)
    generator = stream(seed, "Laplace")
    sites = {}
    if isinstance(law := model.prior.laws["couplings"], UnknownStrength):
        penalised, start, n_determined = _at_the_likeliest_strength(penalised, start, law.median)
        strength = math.sqrt(design.n_spins / penalised.prior.precision[0, 0])
        spread = (2 * n_determined + 1) ** -0.5
        sites["coupling_strength"] = strength * np.exp(spread * generator.standard_normal(n_draws))
    gaussian = gaussian_at(penalised, *start, progress)
    deviations = gaussian.deviations(n_draws + _N_PROBES, generator)
    problems = []
    if model.likelihood.e_step == "exact":
        spreads = np.where(deviations.any(0), deviations.std(0), 1)
        problems = judge_gaussian(
            penalised.value_and_gradient,
            start.point,
            deviations[n_draws:],
            lambda pulls: gaussian.solve(pulls) / spreads,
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
            potential.log_density, zero, points[n_draws:].numpy(), lambda pulls: pulls @ in_errors
        )
    if not monitor.converged:
        problems.insert(0, "The search for the posterior's mode did not converge. Use method='nuts'.")
    return potential.sites(points[:n_draws]), problems
