"""Draws of a network in continuous time as ArviZ's groups, and back."""

import numpy as np
import torch
import xarray as xr

from kinising_ppl.core.arviz_versions import ArviZData, groups_of
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.inference.verbs import any_log_evidence
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.glauber.network import Glauber
from kinising_ppl.models.glauber.simulation import simulate_trial
from kinising_ppl.models.soft.network import SoftSpins
from kinising_ppl.models.soft.simulation import draw

_PREDICTIVE_ENTRIES = 5e6  # flips or readings in a group


def _as_an_array(network: ContinuousNetwork, data: TimedData, generator: np.random.Generator | None) -> np.ndarray:
    """The data or, given a generator, a simulation with its trials and gaps.

    Flips become their numbers `(trial, spin)`. Traces become `(trial, time, spin)`, with NaN after a trial's end.
    """
    if isinstance(data, Traces):
        soft = SoftSpins.of(network)
        values = soft.as_seen(data)
        lengths = np.diff(data.starts)
        cube = np.full((data.n_trials, lengths.max(), soft.n_spins), np.nan)
        cube[np.arange(cube.shape[1]) < lengths[:, None]] = (
            values if generator is None else draw(soft, data, generator).row_values + 0 * values
        )
        return cube
    glauber = Glauber.of(network)
    counts = []
    for real in glauber.as_seen(Flips.of(data)):
        if generator is None:
            flipped = real.spins[real.are_flips()]
        else:
            drawn = simulate_trial(glauber, real.duration, real.first_state, real.stimulus, generator)
            flipped = drawn.spins[is_seen(real.at(drawn.times)[np.arange(len(drawn.times)), drawn.spins])]
        counts.append(np.bincount(flipped, minlength=glauber.n_spins))
    return np.array(counts)


def groups_of_data(networks: dict[str, ContinuousNetwork], data: TimedData, seed: int) -> dict[str, xr.Dataset]:
    """What the `(chain, draw)` networks of the posterior and of any prior predict, and the data itself."""
    posterior = networks["posterior"]
    first = posterior.member((0, 0))
    name = type(data).__name__.lower()
    labels = np.array(first.names or list(map(str, range(first.n_spins))))
    is_hidden = np.isin(np.arange(first.n_spins), first.hidden)
    observed = _as_an_array(first, data, None)[..., ~is_hidden]
    dimensions = ("trial", "time", "unit") if observed.ndim == 3 else ("trial", "unit")
    axes = dict(zip(dimensions, map(np.arange, observed.shape), strict=True)) | {"unit": labels[~is_hidden]}
    constants = data.to_xarray().rename(unit="column")
    found = {
        "observed_data": xr.Dataset({name: (dimensions, observed)}, axes),
        "constant_data": constants.assign(is_hidden=("spin", is_hidden)).assign_coords(spin=labels),
    }
    size = observed.size if isinstance(data, Traces) else max(observed.sum(), 1)
    for group, batch in networks.items():
        n_chains, n_draws = batch.batch_shape
        kept = np.arange(0, n_draws, int(np.ceil(n_chains * n_draws * size / _PREDICTIVE_ENTRIES)))
        generator = stream(seed, f"{group} predictive")
        simulated = [[_as_an_array(batch.member((c, int(d))), data, generator) for d in kept] for c in range(n_chains)]
        own_axes = {"chain": np.arange(n_chains), "draw": kept, **axes}
        found[f"{group}_predictive"] = xr.Dataset(
            {name: (tuple(own_axes), np.array(simulated)[..., ~is_hidden])}, own_axes
        )
    with torch.no_grad():
        values = any_log_evidence(posterior, data).reshape(*posterior.batch_shape, -1)
    own_axes = dict(zip(("chain", "draw", "trial"), map(np.arange, values.shape), strict=True))
    return found | {"log_likelihood": xr.Dataset({name: (tuple(own_axes), values.numpy())}, own_axes)}


def data_of(draws: ArviZData) -> TimedData:
    """The data that the draws were made for."""
    constants = (groups_of(draws) or {})["constant_data"]
    if "fields" not in constants.attrs:
        raise InputError("These draws were stored without their data. Pass their networks and the data to to_arviz.")
    return (Flips if draws.attrs["family"] == Flips.family else Traces).from_xarray(constants)


def network_with(draws: ArviZData, values: xr.Dataset) -> ContinuousNetwork:
    """The network of one draw, or of their mean."""
    is_hidden = draws["constant_data"].is_hidden.values.astype(bool)
    n_hidden = int(np.argmin(is_hidden[::-1]))
    names = values.spin.values if draws.attrs["has_names"] else None
    also_hidden = np.flatnonzero(is_hidden[: len(is_hidden) - n_hidden])
    blocks = values.couplings.values, values.biases.values
    weights = values.input_weights.values if "input_weights" in values else None
    if draws.attrs["family"] == Glauber.family:
        return Glauber(
            *blocks,
            input_weights=weights,
            rate=values.rate.values,
            names=names,
            n_hidden=n_hidden,
            also_hidden=also_hidden,
        )
    return SoftSpins(
        *blocks,
        input_weights=weights,
        names=names,
        n_hidden=n_hidden,
        leak=float(draws.attrs["leak"]),
        noise=values.noise.values,
        activation=draws.attrs["activation"],
        reading_noise=values.reading_noise.values if "reading_noise" in values else None,
        allow_unstable=True,  # the mean of stable networks need not be stable
        also_hidden=also_hidden,
    )


def networks_of(draws: ArviZData, most: int, group: str = "posterior") -> list[ContinuousNetwork]:
    """Up to `most` evenly spaced draws, from all chains."""
    values = (groups_of(draws) or {}).get(group)
    if values is None:
        raise InputError(f"These draws have no {group} group. Pass draws of it through to_arviz as the networks.")
    shape = values.sizes["chain"], values.sizes["draw"]
    chosen = np.unravel_index(np.unique(np.linspace(0, np.prod(shape) - 1, most).astype(int)), shape)
    return [network_with(draws, values.isel(chain=c, draw=d)) for c, d in zip(*chosen, strict=True)]
