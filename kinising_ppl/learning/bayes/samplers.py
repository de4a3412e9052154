"""NUTS (Hoffman and Gelman, 2014) and Gaussian SVI (Kucukelbir and others, 2017), on a prior and an objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoMultivariateNormal, init_to_value
from pyro.infer.mcmc.util import initialize_model

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.learning.laws import Sites
from kinising_ppl.learning.objectives.protocols import SmoothObjective
from kinising_ppl.learning.priors import Prior

_LARGEST_PARAMETER = 1e4  # only a diverging trajectory gets here
_MOST_FOR_FULL_RANK = 600  # parameters; a dense matrix takes one gradient for each


@dataclass(frozen=True)
class Model:
    """The Pyro program that is sampled."""

    prior: Prior
    objective: SmoothObjective

    def __call__(self) -> None:
        tensors = self.prior.blocks(self.prior.sample())
        if all(tensor.abs().max() < _LARGEST_PARAMETER for tensor in tensors.values()):
            pyro.factor("spins", self.objective.log_likelihood(tensors))
        else:  # a diverging trajectory, which NUTS must see as such and not as bad input
            pyro.factor("spins", torch.tensor(-math.inf, dtype=torch.float64))


class _Whitened:
    """Minus the log density, in coordinates that make the curvature at the start the identity.

    Couplings are strongly correlated in the posterior, and a few hundred warm-up draws cannot learn a dense mass
    matrix. The change is linear, so it leaves the posterior as it is, and it shortens the trajectories severalfold.
    """

    def __init__(self, model: Model, start: Sites) -> None:
        self.start, self.potential, self.transforms, _ = initialize_model(
            model, max_plate_nesting=0, init_strategy=init_to_value(values=start)
        )
        self.origin = torch.cat([value.flatten() for value in self.start.values()])
        self.axes = None
        if len(self.origin) <= _MOST_FOR_FULL_RANK:
            steps = 1e-4 * torch.eye(len(self.origin), dtype=torch.float64)
            hessian = (torch.stack([self._gradient(step) for step in steps]) - self._gradient(0 * steps[0])) / 1e-4
            curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
            self.axes = axes * curvatures.abs().clamp(min=0.3).rsqrt() @ axes.T

    def _gradient(self, point: torch.Tensor) -> torch.Tensor:
        point = point.clone().requires_grad_()
        return torch.autograd.grad(self({"point": point}), point)[0]

    def unconstrained(self, points: torch.Tensor) -> Sites:
        flat = self.origin + (points if self.axes is None else points @ self.axes)
        parts = zip(self.start.items(), flat.split([value.numel() for value in self.start.values()], -1), strict=True)
        return {name: part.reshape(points.shape[:-1] + value.shape) for (name, value), part in parts}

    def __call__(self, sites: Sites) -> torch.Tensor:
        return self.potential(self.unconstrained(sites["point"]))


@dataclass(frozen=True)
class NutsSettings:
    """What all chains share."""

    n_warmup: int
    n_draws: int
    target_accept: float
    seed: int


def nuts_chain(
    model: Model, start: Sites, settings: NutsSettings, chain: int, count_iteration: Callable[[], None]
) -> tuple[Sites, dict[str, np.ndarray]]:
    """One chain's draws and statistics."""
    records: list[tuple[float, float]] = []

    def record(kernel: NUTS, _draws: Sites, stage: str, _iteration: int) -> None:
        count_iteration()
        if stage.startswith("Sample"):
            records.append((-float(cast(torch.Tensor, kernel._potential_energy_last).detach()), kernel.step_size))

    with pyro_scope(settings.seed, "nuts", chain):
        potential = _Whitened(model, start)
        kernel = NUTS(potential_fn=potential, step_size=0.1, target_accept_prob=settings.target_accept)
        first = {"point": torch.zeros_like(potential.origin)}
        sampler = MCMC(kernel, settings.n_draws, settings.n_warmup, first, hook_fn=record, disable_progbar=True)
        sampler.run()
    sites = potential.unconstrained(sampler.get_samples()["point"])
    diverging = np.isin(np.arange(settings.n_draws), sampler._diagnostics[0]["divergences"])
    log_density, step_size = np.array(records).T
    statistics = {"diverging": diverging, "lp": log_density, "step_size": step_size}
    return {name: potential.transforms[name].inv(value) for name, value in sites.items()}, statistics


def variational_draws(
    model: Model, start: Sites, n_iterations: int, n_draws: int, seed: int, progress: bool
) -> tuple[Sites, np.ndarray]:
    """Draws from a Gaussian fitted by SVI, and the ELBO at each step."""
    size = Parameters.full(model.prior.n_spins, model.prior.n_inputs).matrix.size
    family = AutoMultivariateNormal if size <= _MOST_FOR_FULL_RANK else AutoLowRankMultivariateNormal
    with pyro_scope(seed, "svi"), pyro.get_param_store().scope():
        guide = family(model, init_loc_fn=init_to_value(values=start), init_scale=0.03)
        elbo = Trace_ELBO(max_plate_nesting=0)
        guide()
        optimiser = torch.optim.Adam(guide.parameters(), lr=0.02)
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.02 ** (1 / n_iterations))
        history = []
        for _ in progress_bar(range(n_iterations), "SVI", progress):
            optimiser.zero_grad()
            loss = elbo.differentiable_loss(model, guide)
            if loss.isfinite():
                loss.backward()
                optimiser.step()
                schedule.step()
            history.append(-loss.item())
        with torch.no_grad():
            draws = [guide() for _ in range(n_draws)]
    return {name: torch.stack([draw[name] for draw in draws]) for name in draws[0]}, np.array(history)
