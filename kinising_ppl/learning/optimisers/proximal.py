"""Accelerated proximal gradient (Beck and Teboulle, 2009), for the group penalty on an exact objective.

It works on centred and scaled regressors. Its momentum starts afresh whenever a step would lower the objective.
"""

import numpy as np

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.objectives.protocols import SmoothObjective
from kinising_ppl.learning.optimisers import lbfgs
from kinising_ppl.learning.optimisers.coordinates import Scaling
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.optimisers.shrinkage import shrink

_FLAT = 1e-3  # the steepest slope at an optimum, in standard errors of the parameters
_GROWTH = 1.1  # of the step, after each one that succeeds
_ROUNDING = 1e-13  # relative, of the objective
_FIRST_ROUND = 8  # iterations until the scales are renewed; each round is twice as long as the last


class _Climber:
    """The smooth part of the objective, and steps that are sure to raise the whole."""

    def __init__(self, monitor: Monitor, objective: SmoothObjective) -> None:
        self.task = monitor.task
        self.objective = objective
        self.rate = 1.0
        self.renew_scales(monitor.parameters)

    def renew_scales(self, parameters: Parameters) -> None:
        self.axes = Scaling(self.task, parameters, self.objective.magnetization(parameters))

    def gaussian_penalty(self, parameters: Parameters) -> float:
        return float((self.task.precision.matrix * parameters.matrix**2).sum() / 2)

    def step(self, start: Parameters) -> tuple[Parameters, float, float]:
        """The next parameters, their penalised objective, and the steepest slope along the way."""
        task = self.task
        means = self.axes.means
        value, by_parameter = self.objective.value_and_gradient(start)
        value -= self.gaussian_penalty(start)
        by_parameter.matrix[:] -= task.precision.matrix * start.matrix
        gradient = by_parameter.matrix - means * by_parameter.biases[:, None]
        scales = np.where(task.free.matrix, self.axes.scales, 1)
        self.rate *= _GROWTH
        while True:
            sizes = self.rate * self.axes.scales**2
            moved = shrink(task, Parameters(start.matrix + sizes * gradient), sizes)
            move = moved.matrix - start.matrix
            moved.biases[:] -= (means * move).sum(1)  # back from centred regressors
            reached = self.objective.value_and_gradient(moved)[0]
            promised = value + (gradient * move).sum() - ((move / scales) ** 2).sum() / (2 * self.rate)
            if reached - self.gaussian_penalty(moved) >= promised - _ROUNDING * abs(value):
                return moved, reached - task.penalty(moved), np.abs(move / scales).max() / self.rate
            self.rate /= 2


def maximise(monitor: Monitor, objective: SmoothObjective, tolerance: float | None, max_iterations: int | None) -> None:
    """Climb until the objective is flat, or has settled as `lbfgs.maximise` defines that."""
    if tolerance is None:
        tolerance = 0.0 if monitor.task.trials.is_complete else lbfgs.DEFAULT_TOLERANCE
    climber = _Climber(monitor, objective)
    previous = monitor.parameters
    n_with_momentum = 0
    next_renewal = _FIRST_ROUND
    for iteration in range(max_iterations or lbfgs.DEFAULT_MAX_ITERATIONS):
        current = monitor.parameters
        if iteration == next_renewal:
            climber.renew_scales(current)
            next_renewal *= 2
        momentum = n_with_momentum / (n_with_momentum + 3)
        moved, level, slope = climber.step(Parameters(current.matrix + momentum * (current.matrix - previous.matrix)))
        if n_with_momentum and level < monitor.history[-1]:
            moved, level, slope = climber.step(current)
            n_with_momentum = 0
        n_with_momentum += 1
        previous = current
        monitor.record(moved, level)
        if slope < _FLAT or lbfgs.has_settled(monitor, tolerance):
            monitor.converged = True
            return
