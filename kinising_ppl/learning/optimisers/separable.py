"""L-BFGS (Nocedal, 1980) for many concave problems that share each pass over the data, as regressions do.

Each problem has its own memory, its own step length and its own end. In one joint climb the hardest would set the pace
for all, and every pass would cost as much as the first.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from kinising_ppl.learning.optimisers.lbfgs import FIRST_ROUND, NEARLY_FLAT, Axes
from kinising_ppl.learning.optimisers.monitor import Monitor, Stopping

# From the weights `(problem, width)` of some problems and their numbers, each one's value and its gradient.
Problems = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_ENOUGH = 1e-4  # of the gain that the slope promises (Armijo, 1966)
_ROUNDING = 1e-14  # of a value
_CORRECTIONS = 12


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("pw,pw->p", first, second)


def _directions(
    gradients: np.ndarray, axes: Axes, scales: np.ndarray, memory: deque[tuple[np.ndarray, ...]]
) -> np.ndarray:
    """The two-loop recursion. Each entry of the memory has steps, falls of the gradient, and 1 over their products."""
    left = gradients.copy()
    shares = []
    for steps, falls, inverses in reversed(memory):
        shares.append(inverses * _dots(steps, left))
        left -= shares[-1][:, None] * falls
    found = scales[:, None] * axes.move(axes.pull_back(left.ravel())).reshape(left.shape)
    for (steps, falls, inverses), share in zip(memory, reversed(shares), strict=True):
        found += (share - inverses * _dots(falls, found))[:, None] * steps
    return found


def maximise(
    monitor: Monitor, problems: Problems, n: int, axes_at: Callable[[np.ndarray], Axes], stopping: Stopping
) -> float:
    """Climb `n` problems from the monitor's point, in axes that do not mix them. It returns the value at the start."""
    weights = monitor.point.reshape(n, -1).copy()
    values, gradients = problems(weights, np.arange(n))
    start = float(values.sum())
    lengths, is_going = np.ones(n), np.ones(n, dtype=bool)
    memory: deque[tuple[np.ndarray, ...]] = deque(maxlen=_CORRECTIONS)
    renewal = 0
    for iteration in range(stopping.max_iterations + 1):
        if iteration == renewal:
            axes = axes_at(weights.ravel())
            renewal = 2 * renewal + FIRST_ROUND
            scales, whitened = np.ones(n), None
        before, whitened = whitened, axes.pull_back(gradients.ravel()).reshape(n, -1)
        if before is not None:  # axes that promise too long a step are scaled to the curvature along the last one
            sizes = memory[-1][2] * _dots(before - whitened, before - whitened)
            scales = np.where(sizes > 0, 1 / sizes.clip(1), scales)
        slopes = np.abs(whitened).max(1)
        directions = lengths[:, None] * _directions(gradients, axes, scales, memory)
        promised = _dots(gradients, directions)
        is_at_the_top = is_going & (slopes <= stopping.flat)
        weights[is_at_the_top] += directions[is_at_the_top]  # so short a step needs no trial
        is_going &= (slopes > stopping.flat) & (promised > _ROUNDING * np.abs(values))
        if not is_going.any() or iteration == stopping.max_iterations or monitor.has_settled(stopping.least_gain):
            break
        going = np.flatnonzero(is_going)
        tried, at_the_end = problems(weights[going] + directions[going], going)
        gains = np.nan_to_num(tried - values[going], nan=-np.inf)
        is_taken = gains >= _ENOUGH * promised[going]
        # Where a step failed, the next goes to the top of the parabola through both of its ends.
        tops = promised[going] / 2 / np.maximum(promised[going] - gains, 1e-300)
        lengths[going] = np.where(is_taken, 1, lengths[going] * tops.clip(0.1, 0.5))
        taken = going[is_taken]
        steps, falls = np.zeros(weights.shape), np.zeros(weights.shape)
        steps[taken], falls[taken] = directions[taken], gradients[taken] - at_the_end[is_taken]
        products = _dots(steps, falls)
        memory.append((steps, falls, 1 / np.where(products > 0, products, np.inf)))
        weights += steps
        values[taken], gradients[taken] = tried[is_taken], at_the_end[is_taken]
        monitor.extrapolate(stopping)
        monitor.record(weights.flatten(), float(values.sum()))
    monitor.point = weights.ravel()
    if not monitor.history:
        monitor.record(monitor.point, start)
    is_flat = not is_going.any() and slopes.max() < max(NEARLY_FLAT, 100 * stopping.flat)
    monitor.converged = bool(is_flat or monitor.has_settled(stopping.least_gain))
    return start
