"""Fitting with the exact E-step.

The E-step gives the evidence and its gradient, and the M-step's curvature preconditions L-BFGS on them. So the first
step is a Newton M-step, later ones also learn the curvature that the hidden spins take away, and a line search keeps
the penalised evidence from ever falling. With nothing unseen this is logistic regression.
"""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from kinising_ppl.inference.exact.chain import as_chain
from kinising_ppl.inference.exact.engine import evidence_and_gradient, marginals
from kinising_ppl.learning.curvature import coordinates
from kinising_ppl.learning.monitor import Monitor

DEFAULT_TOLERANCE = 1e-6
DEFAULT_MAX_ITERATIONS = 2000
_WINDOW = 10
_FLAT = 1e-7  # a gradient, in standard errors of the parameters


class _Ascent:
    def __init__(self, monitor: Monitor, tolerance: float) -> None:
        self.monitor, self.task = monitor, monitor.task
        self.chain, self.tolerance = as_chain(self.task.problem(monitor.parameters)), tolerance
        self.complete = bool(self.task.trials.values.all())

    def smooth_part(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The evidence less the Gaussian penalty, and its gradient."""
        couplings, drive = self.task.split(parameters)
        values, by_coupling, by_drive = evidence_and_gradient(
            self.chain._replace(couplings=couplings[None], drive=drive), self.task.trials.starts
        )
        pull = self.task.precision * parameters
        return values.sum() - (pull * parameters).sum() / 2, self.task.join(by_coupling[0], by_drive) - pull

    def has_settled(self) -> bool:
        history = self.monitor.history
        return (
            len(history) > _WINDOW
            and history[-1] - history[-1 - _WINDOW] < _WINDOW * self.tolerance * self.task.n_steps
        )

    def round(self, n_iterations: int) -> None:
        """Some iterations in coordinates made for the present parameters."""
        task, monitor = self.task, self.monitor
        magnetization = task.trials.values if self.complete else marginals(task.problem(monitor.parameters))[0]
        axes, slopes = coordinates(task, monitor.parameters, magnetization)
        del magnetization

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.smooth_part(axes.parameters(point))
            return slopes @ point - value, slopes - axes.gradient(gradient)

        def record(intermediate_result: Any) -> None:
            monitor.record(axes.parameters(intermediate_result.x), -float(intermediate_result.fun))
            if self.has_settled():
                raise StopIteration

        options = {
            "maxiter": n_iterations,
            "maxcor": 20,
            "ftol": 1e-15,
            "gtol": _FLAT,
            "maxfun": 10 * n_iterations + 50,
        }
        bounds, before = None if axes.bounds is None else Bounds(axes.bounds), len(monitor.history)
        end = minimize(loss, axes.start, jac=True, method="L-BFGS-B", bounds=bounds, callback=record, options=options)
        if not monitor.history:
            monitor.record(monitor.parameters, -float(end.fun))
        # A round that ends early has run into the rounding of the objective, or into a flat gradient.
        steep = np.abs(
            np.where(end.x <= (-np.inf if axes.bounds is None else axes.bounds), end.jac.clip(max=0), end.jac)
        ).max()
        monitor.converged = self.has_settled() or (end.nit < n_iterations and steep < 1e-3)
        self.stuck = len(monitor.history) == before


def maximise(monitor: Monitor, tolerance: float | None, max_iterations: int | None) -> None:
    """Climb until ten iterations gain less than `tolerance` nats a step each. A convex task goes to its optimum."""
    convex = monitor.task.trials.values.all()
    ascent = _Ascent(monitor, tolerance if tolerance is not None else 0.0 if convex else DEFAULT_TOLERANCE)
    length, budget = 8, max_iterations or DEFAULT_MAX_ITERATIONS
    while len(monitor.history) < budget:
        ascent.round(min(length, budget - len(monitor.history)))
        if monitor.converged or ascent.stuck:
            return
        length = min(2 * length, 128)
