"""What is to be learnt from what. Parameters are one `(N, N + 1 + n_inputs)` array: couplings, bias, input weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from kinising_ppl.core.checks import listing, whole_number
from kinising_ppl.core.errors import DataWarning, InputError, warn
from kinising_ppl.core.quality import count_units
from kinising_ppl.core.recording import Recording
from kinising_ppl.core.trials import Trials, as_array
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.models.network import KineticIsing
from kinising_ppl.models.problem import Problem, bind

_WEAKEST_BIAS_PENALTY = 0.1


@dataclass(frozen=True)
class Task:
    """The data with a column for every spin, and the prior on each parameter.

    Attributes:
        trials: the data.
        hidden: the columns that are never seen.
        free: false for a parameter held at zero.
        precision: the Gaussian penalty on each parameter.
        lasso: the L1 penalty on each parameter.
    """

    trials: Trials
    hidden: np.ndarray
    free: np.ndarray
    precision: np.ndarray
    lasso: np.ndarray

    @property
    def n_spins(self) -> int:
        return len(self.free)

    @property
    def seen(self) -> np.ndarray:
        """The columns that are not hidden."""
        return np.setdiff1d(np.arange(self.n_spins), self.hidden)

    @property
    def n_steps(self) -> int:
        return len(self.trials.values) - self.trials.n_trials

    @cached_property
    def inputs(self) -> np.ndarray:
        """`(input row, input)`; a single empty row if there are none."""
        return np.zeros((1, 0)) if self.trials.inputs is None else self.trials.inputs.detach().numpy()

    @cached_property
    def input_rows(self) -> np.ndarray:
        return self.trials.input_rows()

    def split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The couplings, and the drive on each input row."""
        n = self.n_spins
        return np.ascontiguousarray(parameters[:, :n]), parameters[:, n] + self.inputs @ parameters[:, n + 1 :].T

    def join(self, by_coupling: np.ndarray, by_drive: np.ndarray) -> np.ndarray:
        """The gradient in the parameters, from that in the couplings and the drive."""
        return np.column_stack([by_coupling, by_drive.sum(0), by_drive.T @ self.inputs])

    def penalty(self, parameters: np.ndarray) -> float:
        """What the prior takes off the objective."""
        return float((self.precision * parameters**2).sum() / 2 + (self.lasso * np.abs(parameters)).sum())

    def network(self, parameters: np.ndarray) -> KineticIsing:
        """The parameters as a network, whose `n_hidden` counts the hidden spins that come last."""
        n, seen = self.n_spins, self.seen
        weights = parameters[:, n + 1 :] if self.inputs.shape[1] else None
        earlier = self.hidden[self.hidden < seen[-1]].tolist()
        n_last = n - 1 - int(seen[-1])
        return KineticIsing(
            parameters[:, :n], parameters[:, n], weights, self.trials.names, n_last, also_hidden=earlier
        )

    def problem(self, parameters: np.ndarray) -> Problem:
        """The network bound to the data."""
        return bind(self.network(parameters), self.trials)

    def seen_only(self) -> tuple[Task, Any]:
        """The task with the hidden spins ignored, and where its parameters lie among these."""
        seen = self.seen
        where = np.ix_(seen, np.append(seen, np.arange(self.n_spins, self.free.shape[1])))
        trials = replace(self.trials, values=self.trials.values.take(seen, axis=1), names=None)
        return Task(trials, self.hidden[:0], self.free[where], self.precision[where], self.lasso[where]), where


def parameters_of(network: KineticIsing) -> np.ndarray:
    """One network in the layout of a task."""
    parts = [
        network.couplings,
        network.biases[:, None],
        *([] if network.input_weights is None else [network.input_weights]),
    ]
    return torch.cat(parts, 1).detach().numpy()


def make_task(data: Recording, n_hidden: int | None, penalty: Penalty, mask: Any = None) -> Task:
    """Check the data, and add columns until `n_hidden` are hidden."""
    trials = data.as_trials()
    blank = np.asarray(~trials.values.any(0))
    n_further = 0 if n_hidden is None else whole_number("n_hidden", n_hidden) - int(blank.sum())
    if n_further < 0:
        raise InputError(
            f"n_hidden is the total, and {blank.sum()} columns are all NaN, but got {n_hidden}. Raise it, or drop them."
        )
    if not trials.values[np.roll(trials.has_next, 1)].any():
        raise InputError(
            "There is nothing to learn from: no seen entry follows another row. A trial needs two rows or more."
        )
    n, n_inputs = len(blank) + n_further, 0 if trials.inputs is None else trials.inputs.shape[1]
    blank_network = KineticIsing(
        np.zeros((n, n)), None, np.zeros((n, n_inputs)) if n_inputs else None, trials.names, n_further
    )
    trials = bind(blank_network, trials).trials
    free, weights = np.ones((n, n + 1 + n_inputs), dtype=bool), np.zeros((2, n, n + 1 + n_inputs))
    if mask is not None:
        allowed = as_array(mask)
        if allowed.shape not in ((n, n), (len(blank),) * 2) or not np.isin(allowed, (0, 1)).all():
            raise InputError(
                f"mask must be ({n}, {n}) and true where a coupling may exist, "
                f"but got {allowed.dtype} of shape {allowed.shape}."
            )
        free[: len(allowed), : len(allowed)] = allowed
    weights[int(penalty.kind == "l1"), :, :n] = np.where(
        np.eye(n, dtype=bool), penalty.self_couplings or 0.0, penalty.couplings
    )
    targets = trials.values[np.roll(trials.has_next, 1)]
    varies = (targets.max(0) > 0) & (targets.min(0) < 0)
    weights[0, :, n] = np.where(varies, penalty.biases, max(penalty.biases, _WEAKEST_BIAS_PENALTY))
    weights[0, :, n + 1 :] = penalty.input_weights
    return Task(trials, np.flatnonzero(~trials.values.any(0)), free, *weights)


def warn_of_weak_data(task: Task) -> tuple[str, ...]:
    """Warn of parameters that the prior alone decides, and return the messages."""
    counts, messages = count_units(task.trials), []
    names = np.array(counts.names)
    for side, verb in ((counts.up == 0, "never fire"), (counts.down == 0, "always fire")):
        if (side & counts.constant).any():
            messages.append(
                f"These units {verb}, so their parameters come from the prior: "
                f"{listing(names[side & counts.constant])}."
            )
    if pairs := [f"{names[first]} and {names[copy]}" for copy, first in enumerate(counts.copy_of) if first >= 0]:
        messages.append(
            f"These units are identical, so their outgoing couplings cannot be told apart: {listing(pairs)}."
        )
    if task.n_steps <= task.n_spins:
        messages.append(
            f"There are only {task.n_steps} steps for {task.n_spins} spins, so the prior decides most couplings."
        )
    for message in messages:
        warn(message, DataWarning)
    return tuple(messages)
