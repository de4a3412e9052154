"""Draws of a network as ArviZ's groups, and back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
import xarray as xr

from kinising_ppl.core.arviz_versions import ArviZData, groups_of
from kinising_ppl.core.data.layout import ranges, starts_of
from kinising_ppl.core.data.trials import Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import family_of
from kinising_ppl.core.seeds import stream
from kinising_ppl.inference.verbs import any_log_evidence
from kinising_ppl.learning.bayes.timed_draws import network_with
from kinising_ppl.learning.prediction import replicate_of, with_further_inputs
from kinising_ppl.learning.terms.bases import DriftBasis
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.spiking.emissions import NEGATIVE_BINOMIAL, POISSON
from kinising_ppl.models.spiking.network import SpikingNetwork, sizes_of

_DIMENSIONS = {
    "couplings": ("target", "source"),
    "biases": ("spin",),
    "input_weights": ("spin", "input"),
    "history_weights": ("target", "source", "function"),
    "drift_weights": ("spin", "drift_function"),
    "dispersion": ("unit",),
}
RESERVED_NAMES = tuple(_DIMENSIONS)
_OF_EACH_SPIN = ("noise", "reading_noise")  # in soft spins
_PREDICTIVE_ENTRIES = 2.5e7  # 100 MB a group

Draws = dict[str, torch.Tensor]  # each (chain, draw, ...)


def _padded(trials: Trials, rows: np.ndarray) -> np.ndarray:
    """`(row, column)` as `(trial, time, column)`, with NaN after a trial's end."""
    cube = np.full((trials.n_trials, trials.lengths.max(), rows.shape[1]), np.nan, dtype=rows.dtype)
    cube[np.arange(cube.shape[1]) < trials.lengths[:, None]] = rows
    return cube


def labels_of(trials: Trials) -> list[str]:
    return list(trials.names or map(str, range(trials.values.shape[1])))


def _name_of_the_data(trials: Trials) -> str:
    return "spins" if trials.counts is None else "counts"


def _network(draws: Draws, basis: np.ndarray | None, trials: Trials, *index: int | np.integer) -> KineticIsing:
    """One for this data. The functions of any drift act as further inputs."""
    biases = draws["biases"][index] if "biases" in draws else None
    blocks = [draws[name][index] for name in ("input_weights", "drift_weights") if name in draws]
    weights = torch.cat(blocks, -1) if blocks else None
    lagged = None if basis is None else draws["history_weights"][index] @ torch.tensor(basis[1:].T)
    if trials.counts is None:
        return KineticIsing(draws["couplings"][index], biases, weights, lagged_couplings=lagged)
    dispersion = draws["dispersion"][index] if "dispersion" in draws else None
    return SpikingNetwork(
        draws["couplings"][index],
        biases,
        weights,
        also_hidden=np.flatnonzero(~trials.ever_seen),
        lagged_couplings=lagged,
        emission=POISSON if dispersion is None else NEGATIVE_BINOMIAL,
        dispersion=dispersion,
        **sizes_of(trials),
    )


def _dimensions(name: str, values: torch.Tensor, n_spins: int) -> tuple[str, ...]:
    if name in _OF_EACH_SPIN and values.shape[2:] == (n_spins,):
        return "chain", "draw", "spin"
    return "chain", "draw", *_DIMENSIONS.get(name, (f"{name}_dim_{axis}" for axis in range(values.ndim - 2)))


def labelled(draws: Draws, names: list[str]) -> xr.Dataset:
    """Draws with the spins' names on their axes."""
    dataset = xr.Dataset(
        {name: (_dimensions(name, values, len(names)), values.numpy()) for name, values in draws.items()}
    )
    return dataset.assign_coords(
        {
            axis: names if axis in ("target", "source", "spin") else np.arange(size)
            for axis, size in dataset.sizes.items()
        }
    )


def likelihood_group(draws: Draws, trials: Trials, basis: np.ndarray | None) -> xr.Dataset:
    """Each trial's log evidence under each draw."""
    n_chains, n_draws = draws["couplings"].shape[:2]
    networks = (_network(draws, basis, trials, *index) for index in np.ndindex(n_chains, n_draws))
    values = np.array([any_log_evidence(network, trials).numpy() for network in networks]).reshape(
        n_chains, n_draws, -1
    )
    axes = {"chain": np.arange(n_chains), "draw": np.arange(n_draws), "trial": np.arange(trials.n_trials)}
    return xr.Dataset({_name_of_the_data(trials): (tuple(axes), values)}, axes)


def _spin_axes(trials: Trials) -> tuple[np.ndarray, dict[str, object]]:
    seen = np.flatnonzero(trials.ever_seen)
    return seen, {
        "trial": np.arange(trials.n_trials),
        "time": np.arange(trials.lengths.max()),
        "unit": np.array(labels_of(trials))[seen],
    }


def predictive_group(draws: Draws, trials: Trials, basis: np.ndarray | None, seed: int, salt: str) -> xr.Dataset:
    """Data simulated from each draw, thinned if all would be large, with the real first rows and gaps."""
    seen, axes = _spin_axes(trials)
    n_chains, n_draws = draws["couplings"].shape[:2]
    size = n_chains * trials.n_trials * trials.lengths.max() * len(seen)
    kept = np.arange(0, n_draws, int(np.ceil(n_draws * size / _PREDICTIVE_ENTRIES)))
    generator = stream(seed, salt)
    spins = np.array(
        [
            [
                _padded(
                    trials,
                    replicate_of(_network(draws, basis, trials, c, d), trials, generator).entries(np.float32)[:, seen],
                )
                for d in kept
            ]
            for c in range(n_chains)
        ]
    )
    axes = {"chain": np.arange(n_chains), "draw": kept, **axes}
    return xr.Dataset({_name_of_the_data(trials): (tuple(axes), spins)}, axes)


def data_groups(trials: Trials, basis: np.ndarray | None, drift: DriftBasis | None) -> dict[str, xr.Dataset]:
    """The seen spins, and what else it takes to rebuild the data."""
    seen, axes = _spin_axes(trials)
    constants: dict[str, object] = {"n_rows": ("trial", trials.lengths), "column": ("unit", seen)}
    if basis is not None:
        constants["lag_basis"] = (("lag", "function"), basis)
    if drift is not None:
        constants["drift_functions"] = (("cell", "drift_function"), drift.functions)
        constants["drift_cell"] = (("trial", "time"), _padded(trials, drift.cells_of(trials)[:, None] * 1.0)[..., 0])
    if trials.inputs is not None:
        inputs = trials.inputs.detach().numpy()
        constants["inputs"] = (
            (("time", "input"), inputs)
            if trials.shares_inputs
            else (("trial", "time", "input"), _padded(trials, inputs[trials.input_rows()]))
        )
    observed = xr.Dataset(
        {_name_of_the_data(trials): (tuple(axes), _padded(trials, trials.entries(np.float32)[:, seen]))}, axes
    )
    return {"observed_data": observed, "constant_data": xr.Dataset(constants, axes)}


def without_groups(draws: ArviZData) -> ArviZData:
    """Refuse the draws of a hierarchical model."""
    if "group" in (groups_of(draws) or {}).get("posterior", xr.Dataset()).get("couplings", xr.DataArray()).dims:
        raise InputError("These draws have a network for each group. Pass one group's networks and data to to_arviz.")
    return draws


def _groups(draws: ArviZData) -> dict[str, xr.Dataset]:
    groups = groups_of(without_groups(draws)) or {}
    if not {"posterior", "observed_data", "constant_data"} <= set(groups) or "couplings" not in groups["posterior"]:
        raise InputError(
            f"Expected the result of sample_couplings, but got {type(draws).__name__}. "
            "For draws from your own sampler, call to_arviz(networks, recording) first."
        )
    return groups


def trials_of(draws: ArviZData) -> Trials:
    """The data that `sample_couplings` was given, with all N columns. Any drift's functions follow its inputs."""
    groups = _groups(draws)
    constants = groups["constant_data"]
    names = tuple(map(str, groups["posterior"].target.values))
    lengths = constants.n_rows.values.astype(np.int64)
    n_rows = constants.sizes["time"]
    rows = ranges(n_rows * np.arange(len(lengths)), lengths)
    observed = groups["observed_data"]
    are_counts = "counts" in observed
    entries = np.full((len(rows), len(names)), np.nan, dtype=np.float32)
    entries[:, constants.column.values] = observed["counts" if are_counts else "spins"].values.reshape(
        -1, constants.sizes["unit"]
    )[rows]
    shape = None if np.ptp(lengths) else (len(lengths),) if draws.attrs.get("has_trials", 1) else ()
    trials = replace(
        as_trials(entries, counts=are_counts),
        starts=starts_of(lengths),
        shape=shape,
        names=names if draws.attrs.get("has_names") else None,
    )
    if "inputs" in constants:
        inputs = constants.inputs.values
        trials = trials.with_inputs(
            inputs if inputs.ndim == 2 else [part[:length] for part, length in zip(inputs, lengths, strict=True)]
        )
    if "drift_cell" in constants:
        cells = constants.drift_cell.values.ravel()[rows].astype(np.int64)
        trials = with_further_inputs(trials, constants.drift_functions.values[cells])
    return trials


def networks_of(draws: ArviZData, most: int, group: str = "posterior") -> Iterator[KineticIsing]:
    """Up to `most` evenly spaced draws, from all chains."""
    tensors, basis = _tensors(draws, group)
    total = len(tensors["couplings"])
    trials = trials_of(draws)
    return (
        _network(tensors, basis, trials, index) for index in np.linspace(0, total - 1, min(most, total)).astype(int)
    )


def _tensors(draws: ArviZData, group: str) -> tuple[Draws, np.ndarray | None]:
    """The blocks of all chains end to end, and the basis of any history."""
    groups = _groups(draws)
    if group not in groups:
        raise InputError(f"These draws have no {group} group. Pass draws of it through to_arviz as the networks.")
    blocks = {name: groups[group][name].values for name in RESERVED_NAMES if name in groups[group]}
    constants = groups["constant_data"]
    basis = constants.lag_basis.values if "lag_basis" in constants else None
    return {name: torch.tensor(values).flatten(0, 1) for name, values in blocks.items()}, basis


def are_draws(value: object) -> bool:
    """Whether this is one of ArviZ's containers."""
    return groups_of(value) is not None


def mean_network(draws: ArviZData) -> Network:
    """The posterior mean, with the data's names and hidden spins."""
    if family_of(draws):
        return network_with(draws, without_groups(draws)["posterior"].mean(("chain", "draw")))
    tensors, basis = _tensors(draws, "posterior")
    trials = trials_of(draws)
    mean = _network(
        {name: values.mean(0) for name, values in tensors.items() if name != "drift_weights"}, basis, trials
    )
    seen = np.flatnonzero(trials.ever_seen)
    n_hidden = mean.n_spins - 1 - int(seen[-1])
    return mean.replace(names=trials.names, n_hidden=n_hidden, also_hidden=np.setdiff1d(np.arange(seen[-1]), seen))


def couplings_of(draws: ArviZData) -> np.ndarray:
    """`(chain, draw, target, source)`."""
    return (without_groups(draws) if family_of(draws) else _groups(draws))["posterior"].couplings.values
