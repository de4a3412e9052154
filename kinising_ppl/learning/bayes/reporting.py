"""From draws of a task's parameters to ArviZ's groups."""

import numpy as np
import torch
import xarray as xr

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.learning.alignment import best_match
from kinising_ppl.learning.bayes import groups
from kinising_ppl.learning.bayes.groups import Draws
from kinising_ppl.learning.task import Task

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


def as_networks(task: Task, matrices: np.ndarray, *, with_biases: bool) -> Draws:
    """`(chain, draw, N, width)` parameters as a network spells them, with the weights of any history apart."""
    parameters = Parameters(matrices)
    blocks = {"couplings": parameters.couplings.copy(), "biases": parameters.biases.copy()}
    if task.trials.n_inputs:
        blocks["input_weights"] = parameters.input_weights[..., task.n_lagged :]
    if task.history is not None:
        basis = task.history.basis
        weights = np.zeros((*blocks["couplings"].shape, basis.shape[1]))
        lagged = parameters.input_weights[..., : task.n_lagged]
        weights[..., task.seen, :] = lagged.reshape(*lagged.shape[:-1], len(task.seen), -1)
        blocks["history_weights"] = weights
        blocks["couplings"] += weights @ basis[0]
        blocks["biases"] += weights.sum(-2) @ basis.sum(0)  # as in `Task.network`
    elif not with_biases:
        del blocks["biases"]
    return {name: torch.from_numpy(np.ascontiguousarray(block)) for name, block in blocks.items()}


def by_draw(values: dict[str, np.ndarray]) -> xr.Dataset:
    """A group with one number for each `(chain, draw)` under each name."""
    n_chains, n_draws = next(iter(values.values())).shape
    axes = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    return xr.Dataset({name: (tuple(axes), array) for name, array in values.items()}, axes)


def posterior_groups(task: Task, draws: Draws, seed: int, *, is_exact: bool) -> dict[str, xr.Dataset]:
    """The draws, what they predict, and the data. The log likelihood is left out where it would be too dear."""
    trials = task.trials
    basis = None if task.history is None else task.history.basis
    found = {"posterior": groups.parameter_group(draws, trials)}
    if is_exact or exact_is_cheap(task.blank, in_a_fit=True):
        found["log_likelihood"] = groups.likelihood_group(draws, trials, basis)
    found["posterior_predictive"] = groups.predictive_group(draws, trials, basis, seed, "posterior predictive")
    return found | groups.data_groups(trials, basis)


def attributes_of(task: Task, problems: list[str]) -> dict[str, object]:
    """What it takes to rebuild the data, and whether to trust the draws."""
    return {
        "n_hidden": len(task.hidden),
        "has_names": int(task.trials.names is not None),
        "has_trials": int(task.trials.shape != ()),
        "converged": int(not problems),
        "problems": " ".join(problems) or "none",
    }
