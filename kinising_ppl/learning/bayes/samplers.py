"""NUTS (Hoffman and Gelman, 2014) and Gaussian SVI (Kucukelbir and others, 2017), on a prior and an objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pyro
import torch
from pyro.distributions import Normal
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoMultivariateNormal, init_to_value
from pyro.optim import ClippedAdam

from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.learning.bayes.potential import Whitened
from kinising_ppl.learning.priors.distributions import Sites

LEAST_CURVATURE = 0.3  # a flat direction must not get a huge axis
_MOST_FOR_FULL_RANK = 600  # parameters; a dense matrix takes one gradient for each
N_PROBES = 100  # draws at which a Gaussian is held against the posterior

Chain = tuple[Sites, dict[str, np.ndarray]]  # the draws, and ArviZ's statistics of each


class _RecordingNuts(NUTS):
    """Pyro's kernel, which also keeps what ArviZ's diagnostics need."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.records: list[dict[str, float]] = []
        self._leaves: list[tuple[float, float]] = []

    def _build_basetree(self, *arguments: Any) -> Any:
        leaf = super()._build_basetree(*arguments)
        self._leaves.append((arguments[-1].item(), leaf.sum_accept_probs.item()))  # the last is the first energy
        return leaf

    def sample(self, params: Sites) -> Sites:
        self._leaves = []
        step_size = self.step_size
        drawn = super().sample(params)
        energies, acceptances = np.array(self._leaves).T
        record = {
            "lp": -cast(torch.Tensor, self._potential_energy_last).item(),
            "step_size": step_size,
            "energy": energies[0],
            "acceptance_rate": acceptances.mean(),
            "n_steps": len(energies),
            "tree_depth": len(energies).bit_length(),
        }
        self.records.append(record)
        return drawn


@dataclass(frozen=True)
class NutsSettings:
    """What all chains share."""

    n_warmup: int
    n_draws: int
    target_accept: float
    seed: int


def run_nuts(
    potential: Whitened,
    settings: NutsSettings,
    count_iteration: Callable[[], None],
    between: Callable[[Sites], object] | None = None,
) -> Chain:
    """One chain. `between` may change the potential after each draw, as a Gibbs step on other unknowns does."""

    def after_a_draw(kernel: NUTS, drawn: Sites, _stage: str, _iteration: int) -> None:
        count_iteration()
        if between is not None:
            between(potential.sites(drawn["point"].detach()))
            kernel.clear_cache()

    # The spread of the draws is no guide to a conditional's, so a Gibbs sampler keeps the mass that it starts with.
    kernel = _RecordingNuts(
        potential_fn=potential,
        step_size=0.1,
        target_accept_prob=settings.target_accept,
        adapt_mass_matrix=between is None,
    )
    first = {"point": torch.zeros_like(potential.origin)}
    sampler = MCMC(kernel, settings.n_draws, settings.n_warmup, first, hook_fn=after_a_draw, disable_progbar=True)
    sampler.run()
    records = kernel.records[settings.n_warmup :]
    statistics = {name: np.array([record[name] for record in records]) for name in records[0]}
    statistics["diverging"] = np.isin(np.arange(settings.n_draws), sampler._diagnostics[0]["divergences"])
    return potential.sites(sampler.get_samples()["point"]), statistics


def nuts_chain(
    model: Callable[[], None], start: Sites, settings: NutsSettings, chain: int, count_iteration: Callable[[], None]
) -> Chain:
    """One chain on the model as it is."""
    with pyro_scope(settings.seed, "nuts", chain):
        potential = Whitened(model, start)
        if len(potential.origin) <= _MOST_FOR_FULL_RANK:
            potential.whiten_all(LEAST_CURVATURE)
        return run_nuts(potential, settings, count_iteration)


class Variational(NamedTuple):
    """Draws from the guide, the ELBO at each step, and further draws with the posterior's gradient at each."""

    sites: Sites
    elbo: np.ndarray
    probes: np.ndarray
    gradients: np.ndarray


def variational_draws(
    model: Callable[[], None], start: Sites, n_iterations: int, n_draws: int, seed: int, progress: bool
) -> Variational:
    """A Gaussian fitted by SVI. A small one starts from the curvature, and a large one narrow and of low rank."""
    with pyro_scope(seed, "svi"), pyro.get_param_store().scope():
        potential = Whitened(model, start)
        zero = torch.zeros_like(potential.origin)
        is_small = len(zero) <= _MOST_FOR_FULL_RANK
        if is_small:
            potential.whiten_all(LEAST_CURVATURE)

        def in_whitened_coordinates() -> None:
            point = pyro.sample("point", Normal(zero, 1.0).to_event(1).mask(False))
            with pyro.poutine.block():
                energy = potential({"point": point})
            pyro.factor("posterior", -energy)

        family = AutoMultivariateNormal if is_small else AutoLowRankMultivariateNormal
        first = init_to_value(values={"point": zero})
        guide = family(in_whitened_coordinates, init_loc_fn=first, init_scale=0.5 if is_small else 0.03)
        optimiser = ClippedAdam({"lr": 0.02, "lrd": 0.02 ** (1 / n_iterations), "clip_norm": math.inf})
        svi = SVI(in_whitened_coordinates, guide, optimiser, Trace_ELBO())
        history = [-svi.step() for _ in progress_bar(range(n_iterations), "SVI", progress)]
        points, probes = guide.get_posterior().sample((n_draws + N_PROBES,)).split([n_draws, N_PROBES])
        gradients = np.array([potential.log_density(probe)[1] for probe in probes.numpy()])
    return Variational(potential.sites(points), np.array(history), probes.numpy(), gradients)
