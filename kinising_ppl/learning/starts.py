"""Where a fit starts."""

import math
from typing import Any

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.learning import exact_em
from kinising_ppl.learning.monitor import Monitor
from kinising_ppl.learning.task import Task, parameters_of
from kinising_ppl.models.network import KineticIsing

_MOST_ROWS = 50_000


def independent_units(task: Task) -> np.ndarray:
    """No couplings, and the biases that give each unit its rate."""
    values, parameters = task.trials.values, np.zeros(task.free.shape)
    parameters[:, task.n_spins] = np.arctanh(values.sum(0) / (np.count_nonzero(values, axis=0) + 1))
    return parameters


def warm_start(task: Task, initial: Any) -> tuple[np.ndarray, np.ndarray]:
    """The parameters of a given network, and the last hidden spins, which it lacks."""
    network, n = getattr(initial, "network", initial), task.n_spins
    if not isinstance(network, KineticIsing) or network.batch_shape:
        raise InputError(f"initial must be one KineticIsing or a Fit, but got {initial!r:.80}.")
    new = np.arange(network.n_spins, n)
    if network.n_spins > n or not np.isin(new, task.hidden).all() or network.n_inputs not in (0, task.inputs.shape[1]):
        raise InputError(
            f"initial must have {n} spins, or lack hidden ones only, and {task.inputs.shape[1]} inputs, "
            f"but is {network}."
        )
    if network.names and task.trials.names and any(network.names[i] != task.trials.names[i] for i in task.seen):
        raise InputError(
            "initial names other units than the data, or in another order. Use recording.select(units=...)."
        )
    parameters, own = np.zeros(task.free.shape), np.arange(network.n_spins)
    parameters[np.ix_(own, np.append(own, n + np.arange(1 + network.n_inputs)))] = parameters_of(network)
    return parameters * task.free, new


def without_hidden(task: Task) -> np.ndarray:
    """A rough fit of the seen spins alone, if they have no gaps."""
    (seen, where), parameters = task.seen_only(), independent_units(task)
    if len(task.hidden) and seen.trials.values.all():
        monitor = Monitor(seen, parameters[where])
        exact_em.maximise(monitor, 1e-4, 16)
        parameters[where] = monitor.parameters
    return parameters


def with_hidden(task: Task, parameters: np.ndarray, new: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Give new hidden spins couplings. At zero they would sit on a saddle.

    A hidden spin makes the errors of its children covary. So the outgoing couplings start as a random mixture of the
    leading principal components of the seen spins' standardised errors.
    """
    if not len(new):
        return parameters
    values, n, parameters = task.trials.values, task.n_spins, parameters.copy()
    steps = np.flatnonzero(task.trials.has_next)
    steps = steps[:: 1 + len(steps) // _MOST_ROWS]
    couplings, drive = task.split(parameters)
    errors = (values[steps + 1] != 0) * (
        values[steps + 1] - np.tanh(values[steps] @ couplings.T + drive[task.input_rows[steps + 1]])
    )
    spread = np.sqrt((errors**2).mean(0)) + 1e-3
    covariance = (errors / spread).T @ (errors / spread) / len(steps)
    np.fill_diagonal(covariance, 0)
    variances, components = np.linalg.eigh(covariance)
    loadings = components[:, -len(new) :] * np.sqrt(variances[-len(new) :].clip(0.01))
    rotation = np.linalg.qr(generator.standard_normal((len(new), len(new))))[0]
    parameters[:, new] = 0.7 * loadings @ rotation + 0.3 / math.sqrt(n) * generator.standard_normal((n, len(new)))
    parameters[new, :n] = 0.1 / math.sqrt(n) * generator.standard_normal((len(new), n))
    return parameters * task.free
