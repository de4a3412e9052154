"""A fitted model on some data. The engines know neither drift nor varying couplings, so both reach them as inputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol, cast

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.encoding import seen_part
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.learning.drift.tracking import Tracker, distances
from kinising_ppl.learning.terms.bases import TIME, ModulationBasis
from kinising_ppl.learning.terms.drift import Drift
from kinising_ppl.learning.terms.modulation import Modulation
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.parallel.runaway import NO_LEVELS
from kinising_ppl.models.parallel.simulation import replicate
from kinising_ppl.models.problem import with_all_columns
from kinising_ppl.models.spiking import simulation as spiking
from kinising_ppl.models.spiking.network import SpikingNetwork


def with_further_inputs(trials: Trials, regressors: np.ndarray) -> Trials:
    """`(row, regressor)` after the data's own inputs."""
    inputs = torch.from_numpy(regressors)
    if trials.inputs is not None:
        inputs = torch.hstack([trials.inputs[trials.input_rows()], inputs])
    return replace(trials, inputs=inputs, input_starts=trials.starts[:-1], input_names=None)


def replicate_of(
    network: Network,
    data: Trials,
    generator: np.random.Generator,
    *,
    stable: bool = False,
    levels: np.ndarray = NO_LEVELS,
) -> Trials:
    """All N columns of spins or counts that could have been this data: with its first rows, its inputs and its gaps."""
    if isinstance(network, SpikingNetwork):
        return spiking.replicate(network, network.dynamics(), data, generator, stable=stable, levels=levels)
    return replicate(network, data, generator, stable=stable, levels=levels)


class Replicator(Protocol):
    """`replicate_of` for one model and its data."""

    def __call__(self, generator: np.random.Generator, *, stable: bool = ..., levels: np.ndarray = ...) -> Trials: ...


def _with_field(
    network: KineticIsing, trials: Trials, regressors: np.ndarray, weights: np.ndarray
) -> tuple[KineticIsing, Trials]:
    of_inputs = [] if network.input_weights is None else [network.input_weights]
    all_weights = torch.hstack([*of_inputs, torch.from_numpy(weights)])
    return network.replace(input_weights=all_weights), with_further_inputs(trials, regressors)


@dataclass(frozen=True)
class Predictor:
    """A network, the model's specification, the weights that the network does not show, and the training data."""

    network: Network
    specification: Specification
    kept: Mapping[str, torch.Tensor]
    training: Trials | TimedData

    @property
    def _seen(self) -> np.ndarray:
        return np.flatnonzero(self.training.ever_seen)

    @property
    def drift_by_cell(self) -> np.ndarray:
        """`(cell, spin)`."""
        assert self.specification.drift is not None
        return self.specification.drift.functions @ self.kept[Drift.name].numpy().T

    @cached_property
    def _tracker(self) -> Tracker:
        assert isinstance(self.training, Trials) and self.specification.drift is not None
        seen = self._seen
        return Tracker(self.network, self.training, self.specification.drift, self.drift_by_cell[:, seen], seen)

    def _with_drift(self, data: Trials) -> tuple[KineticIsing, Trials]:
        network = cast(KineticIsing, self.network)
        basis = self.specification.drift
        if basis is None:
            return network, data
        assert isinstance(self.training, Trials)
        gaps = distances(self.training, data)
        if not gaps.any():
            return _with_field(network, data, basis.functions[basis.cells_of(data)], self.kept[Drift.name].numpy())
        require_memory(32.0 * data.values.size, "Following the drift", "Pass less data at a time.")
        return _with_field(network, data, self._tracker.followed(data, gaps), np.eye(network.n_spins)[:, self._seen])

    def _changes(self, basis: ModulationBasis) -> tuple[np.ndarray, np.ndarray]:
        """What each level adds to the couplings `(level, N, N)` and to the biases `(level, N)`."""
        changes = basis.changes(self.kept[Modulation.name].numpy())
        couplings = np.zeros((len(changes), *self.network.couplings.shape))
        couplings[..., self._seen] = changes[..., :-1]
        return couplings, changes[..., -1] - changes[..., :-1] @ basis.centres

    def on(self, data: Trials | TimedData) -> tuple[Network, Trials | TimedData]:
        """A plain network and data whose fields are the model's."""
        return self.in_bins(data) if isinstance(data, Trials) else (self.network, data)

    def in_bins(self, data: Trials) -> tuple[KineticIsing, Trials]:
        """`on`, for spins in bins."""
        basis = self.specification.modulation
        if basis is None and self.specification.drift is None:
            return cast(KineticIsing, self.network), data
        if basis is not None and basis.variable == TIME and basis.start is None:
            lengths = np.diff(self.training.starts)
            if not np.ptp(lengths) and data.lengths.max() < lengths[0]:
                raise InputError(
                    "These trials are shorter than the fit's, and their times do not say where in a trial they lie. "
                    "Pass whole trials, and take the rows that you want from the result."
                )
        values = with_all_columns(self.network, data).values
        network, trials = self._with_drift(data)
        if basis is None:
            return network, trials
        couplings, biases = self._changes(basis)
        levels = basis.levels_of(data)
        fields = biases[levels]
        order = np.argsort(levels, kind="stable")
        for level, rows in enumerate(np.split(order, np.cumsum(np.bincount(levels))[:-1])):
            fields[rows] += seen_part(values[rows - 1]) @ couplings[level].T
        return _with_field(network, trials, fields, np.eye(network.n_spins))

    def replicator(self, data: Trials) -> Replicator:
        """What draws data that could have been this."""
        network, trials = self._with_drift(data)
        if (basis := self.specification.modulation) is None:
            return partial(replicate_of, network, trials)
        couplings, biases = self._changes(basis)
        levels = basis.levels_of(data)
        network, trials = _with_field(network, trials, biases[levels], np.eye(network.n_spins))
        return partial(
            replicate, network, trials, varying=(self.network.couplings + torch.from_numpy(couplings), levels)
        )
