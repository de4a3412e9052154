"""From draws of a likelihood's points to ArviZ's groups."""

import numpy as np
import torch
import xarray as xr

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.inference.glauber.evidence import log_evidence
from kinising_ppl.learning import draws as groups
from kinising_ppl.learning.alignment import best_match
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.draws import Draws
from kinising_ppl.learning.likelihoods.glauber import FlipLikelihood
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.likelihoods.parallel.likelihood import BinnedLikelihood
from kinising_ppl.learning.prediction import with_further_inputs
from kinising_ppl.learning.terms.drift import Drift
from kinising_ppl.models.glauber.network import Glauber

_ALIGNMENTS = 3


def aligned(matrices: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Match the hidden spins of each `Parameters.matrix` to the first's, and then to the mean of the matched ones."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    for attempt in range(_ALIGNMENTS if len(hidden) else 0):
        reference = Parameters(flat.mean(0) if attempt else flat[0])
        before = flat
        flat = np.array(
            [draw.relabelled(*best_match(draw, reference, hidden)).matrix for draw in map(Parameters, flat)]
        )
        if attempt and np.array_equal(flat, before):
            break
    return flat.reshape(matrices.shape)


def as_networks(design: Design, matrices: np.ndarray, *, with_biases: bool) -> Draws:
    """`(chain, draw, N, width)` weights as a network spells them, with those of any history apart."""
    blocks: dict[str, np.ndarray] = {}
    for term, columns in design.placed():
        term.report(matrices[..., columns], blocks)
    if not (with_biases or blocks["biases"].any()):
        del blocks["biases"]
    return {name: torch.from_numpy(block) for name, block in blocks.items()}


def by_draw(values: dict[str, np.ndarray]) -> xr.Dataset:
    """A group with one number for each `(chain, draw)` under each name."""
    n_chains, n_draws = next(iter(values.values())).shape
    axes = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    return xr.Dataset({name: (tuple(axes), array) for name, array in values.items()}, axes)


def _groups_of_flips(likelihood: FlipLikelihood, draws: dict[str, Draws]) -> dict[str, xr.Dataset]:
    network = Glauber.of(likelihood.network(likelihood.guess()))
    labels = list(network.names or map(str, range(network.n_spins)))
    posterior = draws["posterior"]
    shape = posterior["rate"].shape
    each = ({name: posterior[name][index] for name in ("couplings", "biases", "rate")} for index in np.ndindex(shape))
    values = torch.stack([log_evidence(network.replace(**one), likelihood.flips) for one in each]).reshape(*shape, -1)
    axes = {name: np.arange(size) for name, size in zip(("chain", "draw", "trial"), values.shape, strict=True)}
    return {name: groups.labelled(own, labels) for name, own in draws.items()} | {
        "log_likelihood": xr.Dataset({"flips": (tuple(axes), values.numpy())}, axes),
        "constant_data": xr.Dataset({"is_hidden": ("spin", ~likelihood.columns.is_seen)}, {"spin": labels}),
    }


def groups_of(
    likelihood: Likelihood, draws: dict[str, Draws], basis: np.ndarray | None, seed: int
) -> dict[str, xr.Dataset]:
    """The posterior and any prior, what they predict, and the data. A log likelihood that is too costly is left out."""
    if isinstance(likelihood, FlipLikelihood):
        return _groups_of_flips(likelihood, draws)
    assert isinstance(likelihood, BinnedLikelihood)
    trials = likelihood.steps.trials
    drift = next((term.basis for term in likelihood.design.terms if isinstance(term, Drift)), None)
    found = groups.data_groups(trials, basis, drift)
    if drift is not None:
        trials = with_further_inputs(trials, drift.functions[drift.cells_of(trials)])
    for name, own in draws.items():
        found[name] = groups.parameter_group(own, trials)
        found[f"{name}_predictive"] = groups.predictive_group(own, trials, basis, seed, f"{name} predictive")
    if likelihood.e_step == "exact" or exact_is_cheap(likelihood.steps.blank, in_a_fit=True):
        found["log_likelihood"] = groups.likelihood_group(draws["posterior"], trials, basis)
    return found


def attributes_of(likelihood: Likelihood, problems: list[str]) -> dict[str, object]:
    """What it takes to rebuild the data, and whether to trust the draws."""
    network = likelihood.network(likelihood.guess())
    is_binned = isinstance(likelihood, BinnedLikelihood)
    return {
        **({"has_trials": int(likelihood.design.bins.trials.shape != ())} if is_binned else {"family": network.family}),
        "n_hidden": len(network.hidden),
        "has_names": int(network.names is not None),
        "converged": int(not problems),
        "problems": " ".join(problems) or "none",
    }
