"""Adam (Kingma and Ba, 2015) on a noisy objective: each estimate of the gradient makes one step.

On sampled spins this is stochastic-gradient EM. The last steps are averaged (Polyak and Juditsky, 1992).
"""

import numpy as np

from kinising_ppl.core.data.encoding import count_seen, seen_part
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.learning.objectives.protocols import NoisyObjective
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.optimisers.shrinkage import shrink, zeros_of
from kinising_ppl.learning.task import Task

DEFAULT_TOLERANCE = 1e-4
DEFAULT_MAX_ITERATIONS = 5000
# A step moves a parameter by about the rate. At the first, a coupling crosses its whole range within one window, and
# slowly enough for the hidden spins to follow. The last is below a coupling's standard error up to some 1e5 steps.
_RATES = (0.03, 0.01, 0.003)
# In sweeps. The first stage must outlast the plateaus on which a hidden spin has not yet found its role. The later ones
# only remove noise.
_FIRST_WINDOW = 100
_LATER_WINDOW = 25
_SWEEPS_AVERAGED_AT_FIRST = 3  # a longer mean would lag behind parameters that are still moving
# Adam's memories are 10 and 50 steps. The second is shorter than usual, because a fit takes hundreds of steps, not
# millions, and its gradient shrinks as it goes.
_MEAN_RATE = 0.1
_SQUARE_RATE = 0.02
_SMALLEST_GRADIENT = 1e-3  # in nats; it keeps a parameter that the data never touches from taking full steps
# Rare spikes and brief inputs would get huge steps from their small spread, so that is bounded below.
_LEAST_SPIN_SPREAD = 0.5
_INPUT_RANGE_IN_SPREADS = 3
_ROWS_FOR_SPREADS = 10_000


class _Adam:
    """Adam on centred and scaled regressors. An L1 or group penalty is a shrinkage after each step."""

    def __init__(self, task: Task, start: Parameters) -> None:
        self.task = task
        self.parameters = start.copy()
        values = task.trials.values
        spin_means = seen_part(values).sum(0) / np.maximum(count_seen(values, axis=0), 1)
        share_of_input_row = np.bincount(task.input_rows, minlength=len(task.inputs)) / len(task.input_rows)
        input_means = share_of_input_row @ task.inputs
        input_spreads = np.sqrt(np.maximum(share_of_input_row @ task.inputs**2 - input_means**2, 0))
        input_spreads = np.maximum(input_spreads, np.abs(task.inputs).max(0) / _INPUT_RANGE_IN_SPREADS)
        if task.history is not None:
            lagged = task.history.regressors(np.arange(0, len(values), 1 + len(values) // _ROWS_FOR_SPREADS))
            input_means = np.append(lagged.mean(0), input_means)
            input_spreads = np.append(lagged.std(0).clip(_LEAST_SPIN_SPREAD), input_spreads)

        # Every target has the same regressors, so one row serves for all.
        self.means = Parameters.of(spin_means, np.zeros(()), input_means).matrix
        spin_spreads = np.sqrt(1 - spin_means**2).clip(_LEAST_SPIN_SPREAD)
        spreads = Parameters.of(spin_spreads, np.ones(()), np.where(input_spreads > 0, input_spreads, 1))
        self.scales = task.free.matrix / spreads.matrix
        self.mean_gradient = np.zeros(start.matrix.shape)
        self.mean_square = np.zeros(start.matrix.shape)
        self.n_steps = 0

    def step(self, by_parameter: np.ndarray, rate: float) -> None:
        """Move along the gradient of the log likelihood, less that of the penalty."""
        self.n_steps += 1
        old = self.parameters.matrix
        lasso = self.task.lasso.matrix
        penalised = Parameters(by_parameter - self.task.precision.matrix * old)
        gradient = penalised.matrix - self.means * penalised.biases[:, None]
        self.mean_gradient += _MEAN_RATE * (gradient - self.mean_gradient)
        self.mean_square += _SQUARE_RATE * (gradient**2 - self.mean_square)
        typical = np.sqrt(self.mean_square / (1 - (1 - _SQUARE_RATE) ** self.n_steps))
        size = rate * self.scales / (typical + lasso + _SMALLEST_GRADIENT)
        moved = old + size * self.mean_gradient / (1 - (1 - _MEAN_RATE) ** self.n_steps)
        self.parameters = shrink(self.task, Parameters(moved), size)
        self.parameters.biases[:] -= (self.parameters.matrix - old) @ self.means  # back from centred regressors


def _gain(history: list[float], window: int) -> float:
    """How much the objective rose from one window of sweeps to the next."""
    return float(np.mean(history[-window:]) - np.mean(history[-2 * window : -window]))


def maximise(monitor: Monitor, objective: NoisyObjective, tolerance: float | None, max_iterations: int | None) -> None:
    """At each of three falling rates, sweep until a window gains less than `tolerance` nats a step and spin.

    The result is the mean of the parameters over the last window, which averages the sampling noise away.
    """
    task = monitor.task
    history = monitor.history
    adam = _Adam(task, monitor.parameters)
    least_gain = (DEFAULT_TOLERANCE if tolerance is None else tolerance) * task.trials.n_steps * task.n_spins
    with single_threaded_blas():
        for stage, rate in enumerate(_RATES):
            window = _FIRST_WINDOW if stage == 0 else _LATER_WINDOW
            most_averaged = _SWEEPS_AVERAGED_AT_FIRST if stage == 0 else window
            begun = len(history)
            mean = adam.parameters.matrix
            while len(history) - begun < 2 * window or _gain(history, window) > least_gain:
                if len(history) >= (max_iterations or DEFAULT_MAX_ITERATIONS):
                    return
                total = 0.0
                for part in objective.sweep(lambda: adam.parameters):
                    if not np.isfinite(part.gradient.matrix).all():
                        return
                    adam.step(part.gradient.matrix / part.share, rate)
                    total += part.value
                latest = adam.parameters.matrix
                mean = mean + (latest - mean) / min(len(history) - begun + 1, most_averaged)
                shrunk_to_zero = zeros_of(task, adam.parameters)
                monitor.record(Parameters(np.where(shrunk_to_zero, 0, mean)), total - task.penalty(adam.parameters))
    monitor.converged = True
