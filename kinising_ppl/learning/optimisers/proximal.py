"""Accelerated proximal gradient (Beck and Teboulle, 2009), for the group penalty on an exact objective.

It works on centred and scaled regressors. Its momentum starts afresh whenever a step would lower the objective.
"""

from collections.abc import Callable

import numpy as np

from kinising_ppl.learning.optimisers.centring import Centring
from kinising_ppl.learning.optimisers.lbfgs import FIRST_ROUND, NEARLY_FLAT
from kinising_ppl.learning.optimisers.monitor import Function, Monitor, Shrinkage, Stopping

_GROWTH = 1.1  # of the step, after each one that succeeds
_ROUNDING = 1e-13  # relative, of the objective


def maximise(
    monitor: Monitor,
    smooth: Function,
    prior: Shrinkage,
    centring_at: Callable[[np.ndarray], Centring],
    stopping: Stopping,
) -> None:
    """Climb a smooth function less the prior's corner penalty."""
    centring = centring_at(monitor.point)
    rate = 1.0

    def step(start: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The next point, which is sure to be higher; its objective; and the steepest slope along the way."""
        nonlocal rate
        value, by_point = smooth(start)
        gradient = centring.pull_back(by_point)
        rate *= _GROWTH
        while True:
            sizes = rate * centring.scales**2
            move = prior.shrink(start + sizes * gradient, sizes) - start
            scaled = move / np.where(centring.scales > 0, centring.scales, 1)
            moved = start + centring.move(move)
            reached = smooth(moved)[0]
            if reached >= value + gradient @ move - scaled @ scaled / (2 * rate) - _ROUNDING * abs(value):
                return moved, reached - prior.corner_penalty(moved), np.abs(scaled).max() / rate
            rate /= 2

    previous = monitor.point
    n_with_momentum = 0
    next_renewal = FIRST_ROUND
    for iteration in range(stopping.max_iterations):
        current = monitor.point
        if iteration == next_renewal:
            centring = centring_at(current)
            next_renewal *= 2
        moved, level, slope = step(current + n_with_momentum / (n_with_momentum + 3) * (current - previous))
        if n_with_momentum and level < monitor.history[-1]:
            moved, level, slope = step(current)
            n_with_momentum = 0
        n_with_momentum += 1
        previous = current
        monitor.record(moved, level)
        if slope < NEARLY_FLAT or monitor.has_settled(stopping.least_gain):
            monitor.converged = True
            return
