"""From draws of a likelihood's points to ArviZ's groups."""

from typing import cast

import numpy as np
import torch
import xarray as xr

from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.learning.bayes import draws as groups
from kinising_ppl.learning.bayes.draws import Draws
from kinising_ppl.learning.bayes.timed_draws import groups_of_data
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.continuous import ContinuousLikelihood
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.likelihoods.parallel.likelihood import BinnedLikelihood
from kinising_ppl.learning.prediction import with_further_inputs
from kinising_ppl.learning.terms.drift import Drift
from kinising_ppl.learning.terms.history import History
from kinising_ppl.learning.terms.inputs import InputWeights
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.network import Network


def as_networks(design: Design, matrices: np.ndarray, *, with_biases: bool) -> Draws:
    """`(chain, draw, N, width)` weights as a network spells them, with those of any history apart."""
    blocks: dict[str, np.ndarray] = {}
    for term, columns in design.placed():
        if isinstance(term, History):
            term.report(matrices[..., columns], blocks)
        else:
            blocks[term.name] = matrices[..., columns] / (term.sizes if isinstance(term, InputWeights) else 1)
    blocks["biases"] = blocks["biases"][..., 0]
    if not (with_biases or blocks["biases"].any()):
        del blocks["biases"]
    return {name: torch.from_numpy(block) for name, block in blocks.items()}


def by_draw(values: dict[str, np.ndarray]) -> xr.Dataset:
    """A group with one number for each `(chain, draw)` under each name."""
    n_chains, n_draws = next(iter(values.values())).shape
    axes = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    return xr.Dataset({name: (tuple(axes), array) for name, array in values.items()}, axes)


def in_continuous_time(likelihood: ContinuousLikelihood, points: np.ndarray) -> Draws:
    """The tensors of the networks at `(chain, draw)` points, in the data's own units."""
    each = [likelihood.network(point).broadcast_blocks() for point in points.reshape(-1, points.shape[-1])]
    return {name: torch.stack([one[name] for one in each]).unflatten(0, points.shape[:2]) for name in each[0]}


def groups_in_time(
    like: ContinuousNetwork, draws: dict[str, Draws], data: TimedData, seed: int
) -> dict[str, xr.Dataset]:
    """`groups_of`, for networks that are `like` one but for their tensors."""
    labels = list(like.names or map(str, range(like.n_spins)))
    networks = {
        group: like._with_blocks({name: sites[name] for name in like._blocks()}) for group, sites in draws.items()
    }
    return {group: groups.labelled(sites, labels) for group, sites in draws.items()} | groups_of_data(
        networks, data, seed
    )


def groups_of(
    likelihood: Likelihood, draws: dict[str, Draws], basis: np.ndarray | None, seed: int
) -> dict[str, xr.Dataset]:
    """The posterior and any prior, what they predict, and the data. A log likelihood that is too costly is left out."""
    if isinstance(likelihood, ContinuousLikelihood):
        return groups_in_time(likelihood.network(likelihood.guess()), draws, likelihood.data, seed)
    trials = likelihood.design.bins.trials
    drift = next((term.basis for term in likelihood.design.terms if isinstance(term, Drift)), None)
    found = groups.data_groups(trials, basis, drift)
    if drift is not None:
        trials = with_further_inputs(trials, drift.functions[drift.cells_of(trials)])
    for name, sites in draws.items():
        found[name] = groups.labelled(sites, groups.labels_of(trials))
        if "dispersion" in sites:
            found[name]["unit"] = found["observed_data"].unit
        found[f"{name}_predictive"] = groups.predictive_group(sites, trials, basis, seed, f"{name} predictive")
    if likelihood.e_step == "exact" or exact_is_cheap(cast(BinnedLikelihood, likelihood).steps.blank, in_a_fit=True):
        found["log_likelihood"] = groups.likelihood_group(draws["posterior"], trials, basis)
    return found


def _of_the_network(network: Network) -> dict[str, object]:
    return {"n_hidden": len(network.hidden), "has_names": int(network.names is not None)}


def attributes_in_time(network: ContinuousNetwork) -> dict[str, object]:
    """What it takes to rebuild the networks."""
    settings = {name: getattr(network, name) for name in ("leak", "activation") if hasattr(network, name)}
    return {"family": network.family, **settings, **_of_the_network(network)}


def attributes_of(likelihood: Likelihood) -> dict[str, object]:
    """What it takes to rebuild the networks and the data."""
    network = likelihood.network(likelihood.guess())
    if isinstance(network, ContinuousNetwork):
        return attributes_in_time(network)
    return {"has_trials": int(likelihood.design.bins.trials.shape != ()), **_of_the_network(network)}


def verdict_on(problems: list[str]) -> dict[str, object]:
    """The attributes that say whether to trust the draws."""
    return {"converged": int(not problems), "problems": " ".join(problems) or "none"}
