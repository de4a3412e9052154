"""L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995), in coordinates that are renewed as it goes.

Where those whiten the curvature of EM's M-step, the first step is a Newton M-step. Later ones also learn the curvature
that the hidden spins take away, and a line search keeps the objective from ever falling.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from kinising_ppl.learning.optimisers.monitor import Function, Monitor, Stopping

CORRECTIONS = 20  # pairs of past steps and gradients that L-BFGS keeps
NEARLY_FLAT = 1e-3  # a slope that still counts as an optimum, if the rounding of the objective stops the search first
# The curvature changes quickly at first, so the coordinates are renewed after rounds of growing length.
FIRST_ROUND = 8
_LONGEST_ROUND = 128


class Axes:
    """Coordinates around a point. These are the point's own, and a subclass gives better ones.

    Attributes:
        start: the coordinates of the point that they were made for.
        lower_bounds: on the coordinates, if there are any.
        slopes: of a further penalty that is linear in the coordinates, as L1 is within those bounds.
    """

    def __init__(self, origin: np.ndarray) -> None:
        self.origin = origin
        self.start = np.zeros(len(origin))
        self.lower_bounds: np.ndarray | None = None
        self.slopes = np.zeros(len(origin))

    def move(self, coordinates: np.ndarray) -> np.ndarray:
        """The point at these coordinates, less the origin."""
        return coordinates

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the point, as one in the coordinates."""
        return gradient


def _round(monitor: Monitor, function: Function, axes: Axes, stopping: Stopping, n_iterations: int) -> None:
    """Some iterations in one set of coordinates."""
    worst = -math.inf

    def loss(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        value, gradient = function(axes.origin + axes.move(coordinates))
        if not (math.isfinite(value) and np.isfinite(gradient).all()):  # the line search then steps back
            return worst + 1 + coordinates @ coordinates, 2 * coordinates
        value -= axes.slopes @ coordinates
        worst = max(worst, -value)
        return -value, axes.slopes - axes.pull_back(gradient)

    def record(intermediate_result: OptimizeResult) -> None:
        monitor.extrapolate(stopping)
        monitor.record(axes.origin + axes.move(intermediate_result.x), -float(intermediate_result.fun))
        if monitor.has_settled(stopping.least_gain):
            raise StopIteration

    options = {
        "maxiter": n_iterations,
        "maxcor": CORRECTIONS,
        "ftol": 1e-15,
        "gtol": stopping.flat,
        "maxfun": 10 * n_iterations + 50,
    }
    bounds = None if axes.lower_bounds is None else Bounds(axes.lower_bounds)
    end = minimize(loss, axes.start, jac=True, method="L-BFGS-B", bounds=bounds, callback=record, options=options)
    if not monitor.history:
        monitor.record(monitor.point, -float(end.fun))
    at_bound = False if axes.lower_bounds is None else end.x <= axes.lower_bounds
    steepest = np.abs(np.where(at_bound, end.jac.clip(max=0), end.jac)).max()
    is_flat = end.nit < n_iterations and steepest < max(NEARLY_FLAT, 100 * stopping.flat)
    monitor.converged = bool(monitor.has_settled(stopping.least_gain) or is_flat)


def maximise(monitor: Monitor, function: Function, axes_at: Callable[[np.ndarray], Axes], stopping: Stopping) -> None:
    """Climb from the monitor's point."""
    length = FIRST_ROUND
    while (n_done := len(monitor.history)) < stopping.max_iterations:
        _round(monitor, function, axes_at(monitor.point), stopping, min(length, stopping.max_iterations - n_done))
        if monitor.converged or len(monitor.history) == n_done:
            return
        length = min(2 * length, _LONGEST_ROUND)
