"""Draws from the Laplace approximation at the posterior's mode."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import stream
from kinising_ppl.learning.bayes.model import Model
from kinising_ppl.learning.bayes.starts import Start, fit_from
from kinising_ppl.learning.bayes.whitening import Whitened
from kinising_ppl.learning.laws import Sites, UnknownStrength
from kinising_ppl.learning.objectives.exact import ExactEvidence
from kinising_ppl.learning.task import Task
from kinising_ppl.learning.uncertainty.information import CompleteInformation
from kinising_ppl.learning.uncertainty.laplace import gaussian_at

_MOST_REFITS = 8
_SETTLED = 0.03  # in log k
_FARTHEST = 3.0  # in log k, from the prior's median
_LEAST_CURVATURE = 1e-3


def _n_determined(task: Task, start: Start) -> float:
    """How many of the couplings the data determines, and not their prior."""
    information = CompleteInformation(task, start.parameters, start.spins)
    count = 0.0
    for target, (free, precision) in enumerate(zip(task.free.matrix, task.precision.matrix, strict=True)):
        covariance = np.linalg.inv(information.of_target(target) * np.outer(free, free) + np.diag(precision))
        count += (1 - precision * covariance.diagonal())[: task.n_spins].sum()
    return count


def _at_the_likeliest_strength(task: Task, start: Start, law: UnknownStrength, seed: int) -> tuple[Task, Start, float]:
    """MacKay's fixed point for k, which averages over the couplings. The joint mode would put k at zero."""
    n = task.n_spins
    for _ in range(_MOST_REFITS):
        n_determined = max(_n_determined(task, start), 1e-9)
        squares = max(np.square(start.parameters.couplings).sum(), 1e-300)
        shift = np.clip(math.log(n * squares / n_determined / law.median**2) / 2, -_FARTHEST, _FARTHEST)
        new = n / (law.median * math.exp(shift)) ** 2
        if abs(math.log(new / task.precision.couplings[0, 0])) < 2 * _SETTLED:
            break
        task = replace(task, precision=task.precision.copy())
        task.precision.couplings[:] = new
        start = fit_from(task, start, seed)
    return task, start, n_determined


def at_the_fit(task: Task, start: Start, n_draws: int, seed: int, progress: bool) -> Sites:
    """For a normal or hierarchical prior, at any size."""
    generator = stream(seed, "Laplace")
    sites = {}
    if isinstance(law := task.prior.laws["couplings"], UnknownStrength):
        task, start, n_determined = _at_the_likeliest_strength(task, start, law, seed)
        strength = math.sqrt(task.n_spins / task.precision.couplings[0, 0])
        spread = (2 * n_determined + 1) ** -0.5
        sites["coupling_strength"] = strength * np.exp(spread * generator.standard_normal(n_draws))
    gaussian = gaussian_at(task, start.parameters, start.spins, seed, progress)
    sites |= Parameters(start.parameters.matrix + gaussian.deviations(n_draws, generator)).blocks()
    return {name: torch.from_numpy(values) for name, values in sites.items()}


def at_the_mode(task: Task, start: Start, n_draws: int, seed: int) -> tuple[Sites, list[str]]:
    """For any smooth prior within the exact range: a Gaussian in its unconstrained sites. Returns its problems too."""
    with pyro_scope(seed, "Laplace"):
        potential = Whitened(Model(task, ExactEvidence(task)), task.prior.sites_at(start.parameters))
        size = len(potential.origin)
        require_memory(40.0 * size**2, "The curvature under a prior function", "Use method='gibbs'.")
        potential.whiten_all(_LEAST_CURVATURE)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            tensor = torch.from_numpy(point).requires_grad_()
            value = potential({"point": tensor})
            return value.item(), torch.autograd.grad(value, tensor)[0].numpy()

        mode = minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B")
        assert potential.axes is not None
        potential.origin = potential.origin + torch.from_numpy(mode.x) @ potential.axes
        potential.whiten_all(_LEAST_CURVATURE)
        points = torch.randn(n_draws, size, dtype=torch.float64)
        # Under a Gaussian, a draw lies half its squared length below the mode.
        falls = [loss(point)[0] - mode.fun - point @ point / 2 for point in points[:20].numpy().copy()]
    problems = []
    if not abs(np.median(falls)) < size / 4 + 1:
        problems.append("The posterior under this prior is far from Gaussian. Use method='nuts' or method='gibbs'.")
    return potential.sites(points), problems
