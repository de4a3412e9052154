"""The damped fixed-point iteration that the replica theory and the cavity method share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from kinising_ppl.core.checks import positive_number, real_number, whole_number
from kinising_ppl.core.errors import InputError

State = TypeVar("State")

_PATIENCE = 15
_MOST_DAMPING = 0.9


@dataclass(frozen=True)
class FixedPoint(Generic[State]):
    """Where an iteration ended. `residual` is the size of the last undamped update."""

    state: State
    converged: bool
    iterations: int
    residual: float
    damping: float


def check_iteration(damping: float, tolerance: float, max_iterations: int) -> None:
    """Check the options that every iterative method takes."""
    if real_number("damping", damping, 0, 1) == 1:
        raise InputError("damping must be below 1, but got 1: nothing would ever change. Try 0.3.")
    positive_number("tolerance", tolerance)
    whole_number("max_iterations", max_iterations, 1)


def iterate(
    update: Callable[[State, float], tuple[State, float]],
    state: State,
    *,
    damping: float,
    tolerance: float,
    max_iterations: int,
    adapt: bool = False,
    on_update: Callable[[], object] = lambda: None,
) -> FixedPoint[State]:
    """Repeat `state, residual = update(state, damping)` until the residual is below the tolerance.

    With `adapt`, the damping rises whenever the residual has set no new low for a while. An update that is not
    finite is thrown away, so the state returned is always finite.
    """
    check_iteration(damping, tolerance, max_iterations)
    residual = lowest = math.inf
    stalled = 0
    for iteration in range(1, max_iterations + 1):
        proposal, change = update(state, damping)
        on_update()
        if not math.isfinite(change):
            return FixedPoint(state, False, iteration, residual, damping)
        state = proposal
        residual = change
        if residual < tolerance:
            return FixedPoint(state, True, iteration, residual, damping)
        lowest, stalled = (residual, 0) if residual < lowest else (lowest, stalled + 1)
        if adapt and stalled >= _PATIENCE:
            damping = max(damping, min(_MOST_DAMPING, damping + 0.25 * (1 - damping)))
            lowest = residual
            stalled = 0
    return FixedPoint(state, False, max_iterations, residual, damping)
