"""A network and data, checked against each other and laid out for the engines."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from kinising_ppl.core.checks import listing, memory_refusal, real_tensor, require_memory
from kinising_ppl.core.data.encoding import as_array, count_seen, is_seen
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials, is_list_of_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import refuse_transforms, replayed, to_numpy
from kinising_ppl.models.network import Network, check_network

_LARGEST_FIELD = 1e290  # sums of such fields over a whole recording still fit in a float
_LARGEST_PRECISE_FIELD = 1e10  # its rounding moves a probability by a millionth


@dataclass(frozen=True)
class Problem:
    """What every engine starts from. The field on row r + 1 is `couplings[k] @ x[r] + drive[drive_of_row[r + 1]]`.

    Attributes:
        network: as given.
        trials: all N columns, with the hidden ones unseen, and one copy for each network of a batch.
        couplings: `(network, N, N)`.
        drive: biases plus weighted inputs, `(network * input row, N)`. Shared inputs stay shared. With history, it
            has a row for each row of spins, and holds the field of the lagged couplings too.
        network_of_trial: the index k for each trial.
        row_maps: `network_of_row` and `drive_of_row`, if they are known already.
    """

    network: Network
    trials: Trials
    couplings: torch.Tensor
    drive: torch.Tensor
    network_of_trial: np.ndarray
    row_maps: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def network_of_row(self) -> np.ndarray:
        return self.row_maps[0] if self.row_maps else np.repeat(self.network_of_trial, self.trials.lengths)

    @cached_property
    def drive_of_row(self) -> np.ndarray:
        if self.row_maps:
            return self.row_maps[1]
        if self.network.lagged_couplings is not None:
            return np.arange(self.trials.n_rows)
        return self.network_of_row * (len(self.drive) // len(self.couplings)) + self.trials.input_rows()

    def with_blocks(self, blocks: Mapping[str, torch.Tensor]) -> Problem:
        """The same data under other values of the network's tensors. Nothing is checked again."""
        network = self.network._with_blocks(blocks)
        couplings, drive = _couplings_and_drive(network, self.trials)
        row_maps = self.network_of_row, self.drive_of_row
        return Problem(network, self.trials, couplings, drive, self.network_of_trial, row_maps)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The couplings and the drive, for compiled code."""
        refuse_transforms("the package's compiled code", self.couplings, self.drive)
        return np.ascontiguousarray(to_numpy(self.couplings)), np.ascontiguousarray(to_numpy(self.drive))

    def largest_field(self) -> float:
        """A bound on the size of any field."""
        couplings, drive = (to_numpy(tensor) for tensor in (self.couplings, self.drive))
        strongest = float(max(couplings.max(), -couplings.min()))
        return self.network.n_spins * strongest + float(np.abs(drive).max())

    def require_precision(self) -> None:
        """Refuse fields so large that rounding them would decide what is inferred."""
        if self.largest_field() > _LARGEST_PRECISE_FIELD and not self.trials.is_complete:
            raise InputError(
                f"This network's fields may reach {self.largest_field():.3g}, where rounding would decide the unseen "
                "spins. Scale its parameters down: a field of 50 already makes a spin certain."
            )

    def first_row_log_probability(self) -> np.ndarray:
        """log P(the seen entries of each trial's first row), which is uniform."""
        return -math.log(2) * count_seen(self.trials.values[self.trials.starts[:-1]], axis=1)

    def rows_by_network(self) -> list[np.ndarray]:
        """The rows that belong to each network."""
        order = np.argsort(self.network_of_row, kind="stable")
        return np.split(order, len(self.couplings))

    def single(self, index: int) -> Network:
        """One network of the batch."""
        network = self.network
        n = self.network.n_spins
        if not network.batch_shape:
            return network
        where = np.unravel_index(index, network.batch_shape)
        weights = network.input_weights
        return network.replace(
            couplings=self.couplings[index],
            biases=network.biases.expand(*network.batch_shape, n)[where],
            input_weights=None if weights is None else weights.expand(*network.batch_shape, n, -1)[where],
        )

    def magnetization_rows(self, name: str, magnetization: object) -> torch.Tensor:
        """A magnetization in the data's layout as `(row, N)`, checked, with the seen entries at their values."""
        trials = self.trials
        n = self.network.n_spins
        parts = [as_array(part) for part in (magnetization if is_list_of_trials(magnetization) else [magnetization])]
        lengths = []
        for part in parts:
            if part.ndim > 1:
                lengths += [part.shape[-2]] * math.prod(part.shape[:-2])
        if any(part.shape[-1:] != (n,) for part in parts) or lengths != trials.lengths.tolist():
            raise InputError(f"{name} must have {trials.describe()}, but has shape {listing(p.shape for p in parts)}.")
        flat = np.where(trials.unseen, np.concatenate([part.reshape(-1, n) for part in parts]), trials.values)
        beyond_by_rounding = np.abs(np.abs(flat) - 1) < 1e-6
        return real_tensor(name, np.where(beyond_by_rounding, flat.clip(-1, 1), flat), -1, 1)

    def refusal_of_floats(self, copies: float, job: str, other_advice: str = "") -> str | None:
        """Why a job that holds so many float64 copies of the spins would not fit in memory, or None."""
        if self.network.batch_shape:
            advice = "Pass fewer networks at a time."
        elif self.trials.n_trials > 1:
            advice = "Pass fewer trials at a time."
        else:
            advice = "Pass a shorter stretch of the recording, or fewer units."
        return memory_refusal(8.0 * copies * self.trials.values.size, job, f"{advice} {other_advice}".strip())

    def require_floats(self, copies: float, job: str, other_advice: str = "") -> None:
        """Refuse such a job."""
        if reason := self.refusal_of_floats(copies, job, other_advice):
            raise InputError(reason)


def bind(network: Network, observed: SpinData, inputs: Inputs | None = None) -> Problem:
    """Check the data against the network, hide what it hides and broadcast the batch axes."""
    check_network(network)
    refuse_transforms("this function")
    trials = with_all_columns(network, as_trials(observed, inputs))
    batch = network.batch_shape
    network_of_trial = np.zeros(trials.n_trials, dtype=np.int64)
    if batch:
        trials = trials.broadcast(_joint_shape(batch, trials))
        assert trials.shape is not None
        network_of_trial = np.broadcast_to(np.arange(math.prod(batch)).reshape(*batch, 1), trials.shape).flatten()
    couplings, drive = _couplings_and_drive(network, trials)
    problem = Problem(network, trials, couplings, drive, network_of_trial)
    if not problem.largest_field() <= _LARGEST_FIELD:
        raise InputError(
            "This network's fields are too large for floating-point numbers. Scale its parameters and inputs "
            "down: a field of 50 already makes a spin certain."
        )
    return problem


def _couplings_and_drive(network: Network, trials: Trials) -> tuple[torch.Tensor, torch.Tensor]:
    batch = network.batch_shape
    n = network.n_spins
    drive = network.biases[..., None, :]
    if trials.inputs is not None and network.input_weights is not None:
        advice = "Pass fewer networks at a time." if batch else "Pass less data at a time."
        require_memory(8.0 * math.prod(batch) * len(trials.inputs) * n, "Weighting the inputs", advice)
        inputs = trials.inputs.clone() if trials.inputs.is_inference() else trials.inputs  # autograd must keep them
        drive = drive + inputs @ network.input_weights.mT
    if network.lagged_couplings is not None:
        from kinising_ppl.models.history import Spikes, history_field  # numba is slow to import

        require_memory(16.0 * trials.values.size, "The field of the history", "Pass less data at a time.")
        on_each_row = drive if trials.inputs is None else drive[trials.input_rows()]
        at_rest = -network.lagged_couplings.sum((1, 2))
        drive = history_field(network.lagged_couplings, Spikes.of(trials.values, trials.starts)).add_(
            on_each_row + at_rest
        )
    return network.couplings.expand(*batch, n, n).reshape(-1, n, n), drive.expand(*batch, -1, n).reshape(-1, n)


def _joint_shape(batch: tuple[int, ...], trials: Trials) -> tuple[int, ...]:
    if not trials.shape:
        came = "a list of trials" if trials.shape is None else "(time, spin); pass spins[None] for one trial"
        raise InputError(f"A batch of networks needs spins shaped (*batch, trial, time, spin), but got {came}.")
    try:
        return np.broadcast_shapes((*batch, 1), trials.shape)
    except ValueError:
        raise InputError(
            f"The networks' batch axes {batch} must broadcast with the spins' {trials.shape[:-1]}. "
            "Spins for a batch are (*batch, trial, time, spin)."
        ) from None


def with_all_columns(network: Network, trials: Trials) -> Trials:
    """The data with a column for each spin, in which the hidden ones are unseen. Data that does not suit is refused."""
    width = trials.values.shape[1]
    n = network.n_spins
    n_observed = network.n_observed
    if not n_observed <= width <= n:
        expected = f"{n_observed} (the seen ones) to {n}" if network.n_hidden else f"{n}"
        raise InputError(
            f"The spins must have {expected} columns on their last axis, but have {width}. Time comes before spins; "
            "for hidden spins, add columns of NaN or set the network's n_hidden."
        )
    if network.names and trials.names:
        for position, (ours, theirs) in enumerate(zip(network.names[:n_observed], trials.names, strict=False)):
            if ours != theirs:
                raise InputError(
                    f"Column {position} is {ours!r} in the network but {theirs!r} in the data. "
                    "Put the units in the network's order with recording.select(units=...)."
                )
    if trials.n_inputs != network.n_inputs:
        raise InputError(
            f"The network has weights for {network.n_inputs} inputs, but got {trials.n_inputs}. "
            "Pass inputs= with one column for each column of input_weights."
        )
    names = network.names or (trials.names if width == n else None)
    if width < n or is_seen(trials.values[:, network.hidden]).any():
        trials = trials.widened(n, np.setdiff1d(np.arange(n), network.hidden))
    return replace(trials, names=names)


def replayed_on_network(function: Callable[..., torch.Tensor], network: Network, *arguments: object) -> torch.Tensor:
    """`function(network, *arguments)`, which a trace calls again whenever the network's tensors or the data change."""
    check_network(network)
    if not torch.jit.is_tracing():
        return function(network, *arguments)

    def from_fields(fields: dict[str, Any], *others: object) -> torch.Tensor:
        return function(type(network)(**fields), *others)

    return replayed(from_fields, network._fields(), *arguments)
