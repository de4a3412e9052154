"""Fitting with an approximate E-step: each estimate of the gradient makes one Adam step."""

import numpy as np

from kinising_ppl.inference.exact.schedule import single_threaded_blas
from kinising_ppl.learning.e_steps import MessagePassing, Sampling
from kinising_ppl.learning.monitor import Monitor
from kinising_ppl.learning.task import Task

DEFAULT_TOLERANCE = 1e-4
DEFAULT_MAX_ITERATIONS = 5000
_RATES = (0.03, 0.01, 0.003)
_WINDOW = 100  # sweeps, at the first rate


class _Adam:
    """Adam on centred and scaled regressors. The L1 penalty is a shrinkage after each step, which gives exact zeros."""

    def __init__(self, task: Task, parameters: np.ndarray) -> None:
        self.task, self.parameters, n = task, parameters.copy(), task.n_spins
        counts = np.bincount(task.input_rows, minlength=len(task.inputs)) / len(task.input_rows)
        spins = task.trials.values.sum(0) / np.maximum(np.count_nonzero(task.trials.values, axis=0), 1)
        self.means = np.concatenate([spins, [0], counts @ task.inputs])
        # Rare spikes and brief inputs would get huge steps from their spread alone, so the scale is bounded.
        inputs = np.maximum(
            np.sqrt(np.maximum(counts @ task.inputs**2 - self.means[n + 1 :] ** 2, 0)), np.abs(task.inputs).max(0) / 3
        )
        self.scales = task.free / np.concatenate(
            [np.sqrt(1 - spins**2).clip(0.5), [1], np.where(inputs > 0, inputs, 1)]
        )
        self.first, self.second, self.n_steps = np.zeros(parameters.shape), np.zeros(parameters.shape), 0

    def step(self, gradient: np.ndarray, rate: float) -> None:
        n, self.n_steps = self.task.n_spins, self.n_steps + 1
        gradient = gradient - self.task.precision * self.parameters
        gradient = gradient - self.means * gradient[:, n, None]
        self.first += 0.1 * (gradient - self.first)
        self.second += 0.02 * (gradient**2 - self.second)
        size = rate * self.scales / (np.sqrt(self.second / (1 - 0.98**self.n_steps)) + self.task.lasso + 1e-3)
        moved = self.parameters + size * self.first / (1 - 0.9**self.n_steps)
        moved -= np.clip(moved, -size * self.task.lasso, size * self.task.lasso)
        moved[:, n] -= (moved - self.parameters) @ self.means
        self.parameters = moved


def _gain(history: list[float], window: int) -> float:
    """How much the objective rose from one window of sweeps to the next."""
    return float(np.mean(history[-window:]) - np.mean(history[-2 * window : -window]))


def maximise(
    monitor: Monitor, e_step: Sampling | MessagePassing, tolerance: float | None, max_iterations: int | None
) -> None:
    """At each of three falling rates, sweep until a window gains less than `tolerance` nats a step and spin.

    The result is the mean of the parameters over the last window, which averages the sampling noise away.
    """
    task, adam, history = monitor.task, _Adam(monitor.task, monitor.parameters), monitor.history
    least_gain = (DEFAULT_TOLERANCE if tolerance is None else tolerance) * task.n_steps * task.n_spins
    with single_threaded_blas():
        for stage, rate in enumerate(_RATES):
            window, begun, mean = _WINDOW if stage == 0 else _WINDOW // 4, len(history), adam.parameters
            while len(history) - begun < 2 * window or _gain(history, window) > least_gain:
                if len(history) >= (max_iterations or DEFAULT_MAX_ITERATIONS):
                    return
                total = 0.0
                for share, value, gradient in e_step.sweep(lambda: adam.parameters):
                    if not np.isfinite(gradient).all():
                        return
                    adam.step(gradient / share, rate)
                    total += value
                mean = mean + (adam.parameters - mean) / min(len(history) - begun + 1, window if stage else 3)
                monitor.record(
                    np.where((task.lasso > 0) & (adam.parameters == 0), 0, mean), total - task.penalty(adam.parameters)
                )
    monitor.converged = True
