"""L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995) on an exact objective, preconditioned by the curvature of EM's M-step.

So the first step is a Newton M-step, later ones also learn the curvature that the hidden spins take away, and a line
search keeps the penalised evidence from ever falling. With nothing unseen this is logistic regression.
"""

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from kinising_ppl.core.checks import require_memory
from kinising_ppl.learning.objectives.protocols import SmoothObjective
from kinising_ppl.learning.optimisers.coordinates import coordinates
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.task import Task

DEFAULT_TOLERANCE = 1e-6
DEFAULT_MAX_ITERATIONS = 2000
_WINDOW = 10  # iterations over which the gain is averaged, since a single one may gain nothing by chance
_CORRECTIONS = 20  # pairs of past steps and gradients that L-BFGS keeps
# Gradients, in standard errors of the parameters: where L-BFGS stops, and what still counts as an optimum if the
# rounding of the objective stops it first.
_FLAT = 1e-7
_NEARLY_FLAT = 1e-3
_FLAT_WITH_HISTORY = 5e-4  # an iteration is dear there
# The curvature changes quickly at first, so the coordinates are renewed after rounds of growing length.
_FIRST_ROUND = 8
_LONGEST_ROUND = 128


def check_room(task: Task) -> None:
    """Refuse a task whose past steps would not fit in memory."""
    n_bytes = 8.0 * (2 * _CORRECTIONS + 25) * task.free.matrix.size
    require_memory(n_bytes, f"An exact fit of {task.n_spins} spins", "Use fewer units or inputs.")


def has_settled(monitor: Monitor, tolerance: float) -> bool:
    """Whether the last iterations gained less than `tolerance` nats a step each."""
    history = monitor.history
    least_gain = _WINDOW * tolerance * monitor.task.trials.n_steps
    return len(history) > _WINDOW and history[-1] - history[-1 - _WINDOW] < least_gain


def _round(monitor: Monitor, objective: SmoothObjective, tolerance: float, n_iterations: int) -> None:
    """Some iterations in coordinates made for the present parameters."""
    task = monitor.task
    axes, lasso_slopes = coordinates(task, monitor.parameters, objective.magnetization(monitor.parameters))

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        parameters = axes.parameters(point)
        value, gradient = objective.value_and_gradient(parameters)
        pull = task.precision.matrix * parameters.matrix
        value = value - (pull * parameters.matrix).sum() / 2
        gradient.matrix[:] -= pull
        return lasso_slopes @ point - value, lasso_slopes - axes.gradient(gradient)

    def record(intermediate_result: OptimizeResult) -> None:
        monitor.record(axes.parameters(intermediate_result.x), -float(intermediate_result.fun))
        if has_settled(monitor, tolerance):
            raise StopIteration

    # A step from this gradient gains about as much as the objective is rounded by, so no line search could see it.
    lost_in_rounding = np.sqrt(np.finfo(float).eps * task.trials.values.size)
    options = {
        "maxiter": n_iterations,
        "maxcor": _CORRECTIONS,
        "ftol": 1e-15,
        "gtol": max(_FLAT, lost_in_rounding) if task.history is None else _FLAT_WITH_HISTORY,
        "maxfun": 10 * n_iterations + 50,
    }
    bounds = None if axes.bounds is None else Bounds(axes.bounds)
    end = minimize(loss, axes.start, jac=True, method="L-BFGS-B", bounds=bounds, callback=record, options=options)
    if not monitor.history:
        monitor.record(monitor.parameters, -float(end.fun))
    at_bound = False if axes.bounds is None else end.x <= axes.bounds
    steepest = np.abs(np.where(at_bound, end.jac.clip(max=0), end.jac)).max()
    ended_early = end.nit < n_iterations
    monitor.converged = bool(has_settled(monitor, tolerance) or (ended_early and steepest < _NEARLY_FLAT))


def maximise(monitor: Monitor, objective: SmoothObjective, tolerance: float | None, max_iterations: int | None) -> None:
    """Climb until ten iterations gain less than `tolerance` nats a step each. A convex task goes to its optimum."""
    if tolerance is None:
        tolerance = 0.0 if monitor.task.trials.is_complete else DEFAULT_TOLERANCE
    budget = max_iterations or DEFAULT_MAX_ITERATIONS
    length = _FIRST_ROUND
    while (n_done := len(monitor.history)) < budget:
        _round(monitor, objective, tolerance, min(length, budget - n_done))
        if monitor.converged or len(monitor.history) == n_done:
            return
        length = min(2 * length, _LONGEST_ROUND)
