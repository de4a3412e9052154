"""A network and data, checked against each other and laid out for the engines."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from kinising_ppl.core.checks import listing, real_tensor, require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import refuse_transforms, replayed, to_numpy
from kinising_ppl.core.trials import Trials, as_array, as_trials, is_list_of_trials
from kinising_ppl.models.network import KineticIsing

_LARGEST_FIELD = 1e290  # sums of such fields over a whole recording still fit in a float
_LARGEST_PRECISE_FIELD = 1e10  # its rounding moves a probability by a millionth


@dataclass(frozen=True)
class Problem:
    """What every engine starts from. The field on row r + 1 is `couplings[k] @ x[r] + drive[drive_of_row[r + 1]]`.

    Attributes:
        network: as given.
        trials: all N columns, with the hidden ones unseen, and one copy for each network of a batch.
        couplings: `(network, N, N)`.
        drive: biases plus weighted inputs, `(network * input row, N)`. Shared inputs stay shared.
        network_of_trial: the index k for each trial.
    """

    network: KineticIsing
    trials: Trials
    couplings: torch.Tensor
    drive: torch.Tensor
    network_of_trial: np.ndarray

    @cached_property
    def network_of_row(self) -> np.ndarray:
        return np.repeat(self.network_of_trial, self.trials.lengths)

    @cached_property
    def drive_of_row(self) -> np.ndarray:
        return self.network_of_row * (len(self.drive) // len(self.couplings)) + self.trials.input_rows()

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
        if self.largest_field() > _LARGEST_PRECISE_FIELD and not self.trials.values.all():
            raise InputError(
                f"This network's fields may reach {self.largest_field():.3g}, where rounding would decide the unseen "
                "spins. Scale its parameters down: a field of 50 already makes a spin certain."
            )

    def rows_by_network(self) -> list[np.ndarray]:
        """The rows that belong to each network."""
        order = np.argsort(self.network_of_row, kind="stable")
        return np.split(order, len(self.couplings))

    def single(self, index: int) -> KineticIsing:
        """One network of the batch."""
        network, n = self.network, self.network.n_spins
        if not network.batch_shape:
            return network
        where = np.unravel_index(index, network.batch_shape)
        weights = network.input_weights
        return network.replace(
            couplings=self.couplings[index],
            biases=network.biases.expand(*network.batch_shape, n)[where],
            input_weights=None if weights is None else weights.expand(*network.batch_shape, n, -1)[where],
        )

    def magnetization_rows(self, name: str, magnetization: Any) -> torch.Tensor:
        """A magnetization in the data's layout as `(row, N)`, checked, with the seen entries at their values."""
        trials, n = self.trials, self.network.n_spins
        listed = is_list_of_trials(magnetization)
        parts = [as_array(part) for part in magnetization] if listed else [as_array(magnetization)]
        lengths = [
            length for part in parts if part.ndim > 1 for length in [part.shape[-2]] * math.prod(part.shape[:-2])
        ]
        if any(part.shape[-1:] != (n,) for part in parts) or lengths != trials.lengths.tolist():
            raise InputError(f"{name} must have {trials.describe()}, but has shape {listing(p.shape for p in parts)}.")
        flat = np.where(trials.values == 0, np.concatenate([part.reshape(-1, n) for part in parts]), trials.values)
        return real_tensor(name, np.where(np.abs(np.abs(flat) - 1) < 1e-6, flat.clip(-1, 1), flat), -1, 1)

    def require_floats(self, copies: float, job: str, other_advice: str = "") -> None:
        """Refuse a job that holds too many float64 copies of the spins."""
        if self.network.batch_shape:
            advice = "Pass fewer networks at a time."
        elif self.trials.n_trials > 1:
            advice = "Pass fewer trials at a time."
        else:
            advice = "Pass a shorter stretch of the recording, or fewer units."
        require_memory(8.0 * copies * self.trials.values.size, job, f"{advice} {other_advice}".strip())


def check_network(network: Any) -> None:
    """Refuse what is not a network."""
    if not isinstance(network, KineticIsing):
        raise InputError(f"Expected a KineticIsing, but got {type(network).__name__}. Try KineticIsing(couplings).")


def bind(network: KineticIsing, observed: Any, inputs: Any = None) -> Problem:
    """Check the data against the network, hide what it hides and broadcast the batch axes."""
    check_network(network)
    refuse_transforms("this function")
    trials = _with_all_columns(network, as_trials(observed, inputs))
    n_inputs = 0 if trials.inputs is None else trials.inputs.shape[1]
    if n_inputs != network.n_inputs:
        raise InputError(
            f"The network has weights for {network.n_inputs} inputs, but got {n_inputs}. "
            "Pass inputs= with one column for each column of input_weights."
        )
    batch, n = network.batch_shape, network.n_spins
    network_of_trial = np.zeros(trials.n_trials, dtype=np.int64)
    if batch:
        trials = trials.broadcast(_joint_shape(batch, trials))
        assert trials.shape is not None
        network_of_trial = np.broadcast_to(np.arange(math.prod(batch)).reshape(*batch, 1), trials.shape).flatten()
    drive = network.biases[..., None, :]
    if trials.inputs is not None and network.input_weights is not None:
        require_memory(8.0 * math.prod(batch) * len(trials.inputs) * n, "Weighting the inputs", "Pass fewer networks.")
        drive = drive + real_tensor("inputs", trials.inputs) @ network.input_weights.mT
    couplings = network.couplings.expand(*batch, n, n).reshape(-1, n, n)
    problem = Problem(network, trials, couplings, drive.expand(*batch, -1, n).reshape(-1, n), network_of_trial)
    if not problem.largest_field() <= _LARGEST_FIELD:
        raise InputError(
            "This network's fields are too large for floating-point numbers. Scale its parameters and inputs "
            "down: a field of 50 already makes a spin certain."
        )
    return problem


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


def _with_all_columns(network: KineticIsing, trials: Trials) -> Trials:
    width, n, n_observed = trials.values.shape[1], network.n_spins, network.n_observed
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
    values = trials.values
    if width < n or values[:, network.hidden].any():
        values = np.zeros((len(values), n), dtype=np.int8)
        values[:, :n_observed] = trials.values[:, :n_observed]
        values[:, network.also_hidden] = 0
    return replace(trials, values=values, names=network.names or (trials.names if width == n else None))


def replayed_on_network(
    function: Callable[..., torch.Tensor], network: KineticIsing, *arguments: object
) -> torch.Tensor:
    """`function(network, *arguments)`, which a trace calls again whenever the network's tensors or the data change."""
    check_network(network)
    if not torch.jit.is_tracing():
        return function(network, *arguments)

    def from_fields(fields: dict[str, Any], *others: object) -> torch.Tensor:
        return function(KineticIsing(**fields), *others)

    return replayed(from_fields, network._fields(), *arguments)
