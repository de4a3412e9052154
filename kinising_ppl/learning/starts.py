"""Where a fit starts."""

import math
from typing import Protocol

import numpy as np

from kinising_ppl.core.data.encoding import count_seen, is_seen, seen_part
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import in_chunks
from kinising_ppl.learning.objectives.exact import ExactEvidence
from kinising_ppl.learning.optimisers import lbfgs
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.preparation import count_blank_columns
from kinising_ppl.learning.task import Task
from kinising_ppl.models.parallel.network import KineticIsing

# The fit without hidden spins only has to take out of the errors what the seen spins explain.
_ROUGH_TOLERANCE = 1e-4
_ROUGH_ITERATIONS = 16
_MOST_ROWS = 50_000  # these give each correlation to 0.005, which is ample for a start
_LEAST_SPREAD = 1e-3  # a unit that is predicted perfectly has no errors to standardise
_LEAST_VARIANCE = 0.01  # a hidden spin beyond those that the errors reveal still needs a direction
# The outgoing couplings are mostly the principal components. The noise lets restarts differ by more than a rotation.
_COMPONENT_WEIGHT = 0.7
_NOISE_WEIGHT = 0.3
# The errors say nothing of a hidden spin's incoming couplings. These weak ones leave it nearly a fair coin.
_INCOMING_STRENGTH = 0.1


class HasNetwork(Protocol):
    """A fit or an alignment."""

    @property
    def network(self) -> KineticIsing: ...


Initial = KineticIsing | HasNetwork


def network_of(initial: Initial) -> KineticIsing:
    """The network to start from."""
    network = getattr(initial, "network", initial)
    if not isinstance(network, KineticIsing) or network.batch_shape:
        raise InputError(f"initial must be one KineticIsing or a Fit, but got {initial!r:.80}.")
    return network


def default_n_hidden(trials: Trials, initial: Initial | None) -> int:
    """The columns of NaN, and the spins that a starting network has beyond the data's."""
    n_further = 0 if initial is None else max(network_of(initial).n_spins - trials.n_columns, 0)
    return count_blank_columns(trials) + n_further


def independent_units(task: Task) -> Parameters:
    """No couplings, and the biases that give each unit its rate."""
    values = task.trials.values
    parameters = task.zeros()
    parameters.biases[:] = np.arctanh(seen_part(values).sum(0) / (count_seen(values, axis=0) + 1))
    return parameters


def warm_start(task: Task, initial: Initial) -> tuple[Parameters, np.ndarray]:
    """The parameters of a given network, and the last hidden spins, which it lacks."""
    network = network_of(initial)
    new = np.arange(network.n_spins, task.n_spins)
    n_inputs = task.trials.n_inputs
    if network.n_spins > task.n_spins or not np.isin(new, task.hidden).all() or network.n_inputs not in (0, n_inputs):
        raise InputError(
            f"initial must have {task.n_spins} spins, or lack hidden ones only, and {n_inputs} inputs, but is "
            f"{network}."
        )
    if network.names and task.trials.names and any(network.names[i] != task.trials.names[i] for i in task.seen):
        raise InputError(
            "initial names other units than the data, or in another order. Use recording.select(units=...)."
        )
    return task.parameters_of(network), new


def without_hidden(task: Task) -> Parameters:
    """A rough fit of the seen spins alone, if they have no gaps."""
    parameters = independent_units(task)
    if len(task.hidden) and (seen_only := task.seen_only()).trials.is_complete:
        monitor = Monitor(seen_only, parameters.among(task.seen))
        lbfgs.maximise(monitor, ExactEvidence(seen_only), _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
        parameters.set_among(task.seen, monitor.parameters)
    return parameters


def _error_correlations(task: Task, parameters: Parameters) -> np.ndarray:
    """The correlations between different spins of x(t + 1) - tanh g(t)."""
    steps = np.flatnonzero(task.trials.has_next)
    steps = steps[:: 1 + len(steps) // _MOST_ROWS]
    before = task.trials.values[steps]
    after = task.trials.values[steps + 1]
    input_drive = task.input_drive(parameters)
    drive = np.concatenate(list(in_chunks(lambda rows: task.drive_on(rows, parameters, input_drive), steps + 1)))
    fields = seen_part(before) @ parameters.couplings.T + drive
    errors = is_seen(after) * (after - np.tanh(fields))
    spread = np.sqrt((errors**2).mean(0)) + _LEAST_SPREAD
    correlations = (errors / spread).T @ (errors / spread) / len(steps)
    np.fill_diagonal(correlations, 0)
    return correlations


def with_hidden(task: Task, parameters: Parameters, new: np.ndarray, generator: np.random.Generator) -> Parameters:
    """Give new hidden spins couplings. At zero they would sit on a saddle.

    A hidden spin makes the errors of its children covary. So the outgoing couplings start as a random mixture of the
    leading principal components of the seen spins' standardised errors.
    """
    if not len(new):
        return parameters
    n = task.n_spins
    variances, components = np.linalg.eigh(_error_correlations(task, parameters))
    loadings = components[:, -len(new) :] * np.sqrt(variances[-len(new) :].clip(_LEAST_VARIANCE))
    rotation = np.linalg.qr(generator.standard_normal((len(new), len(new))))[0]
    noise = _NOISE_WEIGHT / math.sqrt(n) * generator.standard_normal((n, len(new)))
    start = parameters.copy()
    start.couplings[:, new] = _COMPONENT_WEIGHT * loadings @ rotation + noise
    start.couplings[new] = _INCOMING_STRENGTH / math.sqrt(n) * generator.standard_normal((len(new), n))
    return Parameters(start.matrix * task.free.matrix)
