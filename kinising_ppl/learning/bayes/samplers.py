"""NUTS and SVI on a prior and the exact evidence."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoMultivariateNormal, init_to_value
from pyro.infer.mcmc.util import initialize_model

from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.trials import Trials
from kinising_ppl.inference.exact.api import log_evidence
from kinising_ppl.models.network import KineticIsing
from kinising_ppl.models.priors import Prior

Sites = dict[str, torch.Tensor]

_LARGEST_PARAMETER = 1e4
_MOST_FOR_FULL_RANK = 600


@dataclass(frozen=True)
class Model:
    """The Pyro program that is sampled."""

    prior: Prior
    trials: Trials

    def __call__(self) -> None:
        tensors = self.prior.network_tensors(self.prior())
        if all(tensor.abs().max() < _LARGEST_PARAMETER for tensor in tensors.values()):
            pyro.factor("spins", log_evidence(KineticIsing(**tensors), self.trials).sum())  # type: ignore[arg-type]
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
        self.origin, self.axes = torch.cat([value.flatten() for value in self.start.values()]), None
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


def nuts_chain(
    model: Model, start: Sites, n_warmup: int, n_draws: int, seed: int, chain: int, target_accept: float, progress: bool
) -> tuple[Sites, dict[str, np.ndarray]]:
    """One chain's draws and statistics."""
    records: list[tuple[float, float]] = []

    def record(kernel: Any, _draws: Any, stage: str, _iteration: int) -> None:
        if stage.startswith("Sample"):
            records.append((-float(kernel._potential_energy_last), kernel.step_size))

    with pyro_scope(seed, "nuts", chain):
        potential = _Whitened(model, start)
        kernel = NUTS(potential_fn=potential, step_size=0.1, target_accept_prob=target_accept)
        first = {"point": torch.zeros_like(potential.origin)}
        sampler = MCMC(kernel, n_draws, n_warmup, first, hook_fn=record, disable_progbar=not (progress and chain == 0))
        sampler.run()
    sites = potential.unconstrained(sampler.get_samples()["point"])
    diverging = np.isin(np.arange(n_draws), sampler._diagnostics[0]["divergences"])
    log_density, step_size = np.array(records).T
    statistics = {"diverging": diverging, "lp": log_density, "step_size": step_size}
    return {name: potential.transforms[name].inv(value) for name, value in sites.items()}, statistics


def variational_draws(
    model: Model, start: Sites, n_iterations: int, n_draws: int, seed: int, progress: bool
) -> tuple[Sites, np.ndarray]:
    """Draws from a Gaussian fitted by SVI, and the ELBO at each step."""
    size = model.prior.n_spins * (model.prior.n_spins + 1 + model.prior.n_inputs)
    family = AutoMultivariateNormal if size <= _MOST_FOR_FULL_RANK else AutoLowRankMultivariateNormal
    with pyro_scope(seed, "svi"), pyro.get_param_store().scope():
        guide, elbo = (
            family(model, init_loc_fn=init_to_value(values=start), init_scale=0.03),
            Trace_ELBO(max_plate_nesting=0),
        )
        guide()
        optimiser = torch.optim.Adam(guide.parameters(), lr=0.02)
        schedule, history = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.02 ** (1 / n_iterations)), []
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
