"""A likelihood under a fixed prior, and the climb to its mode. This is where each optimiser is chosen."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from tqdm.auto import tqdm

from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.learning.climbing import by_unit
from kinising_ppl.learning.climbing.whitening import axes_of, centring_of
from kinising_ppl.learning.likelihoods.abilities import (
    Estimator,
    estimator_of,
)
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.optimisers import adam, lbfgs, proximal, separable
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.priors.fixed import FixedPrior


@dataclass(frozen=True)
class LogPosterior:
    """The log posterior, but for a constant. The seed is for families that draw a path to find their curvature."""

    likelihood: Likelihood
    prior: FixedPrior
    seed: int
    holds_logs: bool = False  # where they are, while it climbs
    executor: Executor | None = None  # for groups of targets
    bar: tqdm | None = None  # on which `mode_near` shows its progress

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the smooth part, which lacks any L1 or group penalty."""
        value, gradient = self.likelihood.value_and_gradient(point)
        by_the_prior = self.prior.penalty_gradient(point)
        gradient = gradient - by_the_prior
        if self.holds_logs:
            self.prior.design.logs(gradient)[:] = 0
        return value - by_the_prior @ point / 2, gradient

    def _information(self, point: np.ndarray) -> Information:
        return self.likelihood.information(point, "steps", self.seed)

    def climb(
        self,
        monitor: Monitor,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        estimator: Estimator | None = None,
    ) -> np.ndarray:
        """From the monitor's point. Returns the point at which it ends."""
        prior = self.prior
        smooth = self.value_and_gradient
        stopping = self.likelihood.convergence.stopping(tolerance, max_iterations)
        regressions = None if prior.corners.any() else self.likelihood.regressions

        def axes_at(point: np.ndarray) -> lbfgs.Axes:
            return axes_of(self._information(point), prior, point)

        with single_threaded_blas():  # its idle threads would fight ours and torch's for the cores
            if estimator is not None:
                adam.maximise(monitor, estimator.sweep, prior, estimator.centring, stopping)
            elif regressions is not None and by_unit.suits(prior.design):
                by_unit.maximise(monitor, regressions, prior, stopping, self.executor)
            elif regressions is not None:
                problems = by_unit.problems_of(regressions, prior.precision)
                separable.maximise(monitor, problems, prior.design.n_spins, axes_at, stopping)
            elif prior.on_filters:
                proximal.maximise(
                    monitor, smooth, prior, lambda at: centring_of(self._information(at), prior), stopping
                )
            else:
                lbfgs.maximise(monitor, smooth, axes_at, stopping)
        return monitor.point

    def mode_near(self, point: np.ndarray, path: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """Go on from a fit under another prior. Beyond the exact range, a likely path goes along."""
        estimator = estimator_of(self.likelihood, point, self.seed, path)
        monitor = Monitor(point, lambda monitor: monitor.show_on(self.bar))
        return self.climb(monitor, estimator=estimator), None if estimator is None else estimator.path
