"""The climb for hundreds of spiking units that are all seen, whose regressions are separate problems.

A few targets climb at a time. Their weights then fit in the cache, they stop when they alone have converged, and an
executor can share them out. A block of curvature for each target would cost too much, so each pair gets a small one.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.executors import as_they_finish, sent_ahead
from kinising_ppl.core.threads import in_chunks, single_threaded_blas
from kinising_ppl.learning.climbing.whitening import FLOATS_FOR_BLOCKS, RIDGE
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.likelihood import Evaluation, Regressions
from kinising_ppl.learning.likelihoods.parallel import regression
from kinising_ppl.learning.likelihoods.parallel.field import means_of_regressors
from kinising_ppl.learning.optimisers import lbfgs, separable
from kinising_ppl.learning.optimisers.centring import Centring
from kinising_ppl.learning.optimisers.monitor import Monitor, Stopping
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.terms.term import NONE

_MOST_OTHER_REGRESSORS = 200
_ROWS_FOR_COVARIANCES = 30_000
_FLAT = 0.01  # standard errors; among a million weights, the last digits would take most of the time
_LARGEST_RATIO = 1e3  # of a target's variance where a regressor is active, to its usual one


def problems_of(regressions: Regressions, precision: np.ndarray, first: int = 0) -> separable.Problems:
    """The log posteriors of the targets from the `first` on, whose weights have these precisions."""

    def problems(weights: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = regressions(weights, first + numbers)
        by_the_prior = precision[numbers] * weights
        return values - (by_the_prior * weights).sum(1) / 2, gradients - by_the_prior

    return problems


def suits(design: Design) -> bool:
    """Whether a logistic regression is better climbed a few targets at a time."""
    n, width = design.shape
    has_few_others = (design.sources == NONE).sum() <= _MOST_OTHER_REGRESSORS
    is_wide = n * width**2 > FLOATS_FOR_BLOCKS
    return bool(is_wide and design.bins.is_sparse and has_few_others)


@dataclass(frozen=True)
class _Spreads:
    """The regressors' plain means, and their covariances: within each source, and among those that have none."""

    means: np.ndarray
    of_sources: np.ndarray
    of_others: np.ndarray

    @classmethod
    def of(cls, design: Design) -> "_Spreads":
        means = means_of_regressors(design)
        rows = np.flatnonzero(design.bins.is_a_step)
        rows = rows[:: 1 + len(rows) // _ROWS_FOR_COVARIANCES]

        def products(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            centred = design.regressors(some, design.bins.trials.values) - means
            by_source, others = design.by_pair(centred).transpose(1, 0, 2), centred[:, design.sources == NONE]
            return by_source.transpose(0, 2, 1) @ by_source, others.T @ others

        of_sources, of_others = (
            np.sum(each, axis=0) / len(rows) for each in zip(*in_chunks(products, rows), strict=True)
        )
        # The sample may miss the few spikes of a unit, whose variance in the last bin is known from its mean.
        of_sources[:, 0, 0] = np.maximum(of_sources[:, 0, 0], 1 - means[: design.n_spins] ** 2)
        return cls(means, of_sources, of_others)


def _inverse_factors(curvatures: np.ndarray, precisions: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factors of blocks `(..., k, k)` with their priors `(..., k)`, among the free weights."""
    diagonal = (precisions + RIDGE)[..., None] * np.eye(free.shape[-1])
    blocks = curvatures * free[..., None] * free[..., None, :] + diagonal
    return np.linalg.inv(np.linalg.cholesky(blocks)) * free[..., None, :]


class _Group(NamedTuple):
    """Some neighbouring targets, with their rows of the prior, of the point and of what their regressions know."""

    targets: np.ndarray
    precision: np.ndarray
    start: np.ndarray
    at_the_spikes: np.ndarray
    last: dict[int, Evaluation]


class _PairAxes(lbfgs.Axes):
    """Centred regressors, whitened within each pair by the source's covariance times the target's variance."""

    def __init__(self, regressions: Regressions, group: _Group, spreads: _Spreads, origin: np.ndarray) -> None:
        super().__init__(origin)
        self.design = design = regressions.design
        targets, precision = group.targets, group.precision
        self.is_other = design.sources == NONE
        n = design.n_spins
        free = design.free[targets]
        # The weight sech^2 g is 1 + tanh g, whose sums the gradient holds, times 1 - tanh g, which is near its mean.
        sums = group.at_the_spikes - regressions(origin.reshape(free.shape), targets)[1]
        sums *= 2 - sums[:, n, None] / design.bins.trials.n_steps
        totals = sums[:, n, None].clip(1e-300)  # the bias's regressor is 1
        means = sums / totals
        at_rest = np.where(np.arange(len(spreads.means)) < n, -1.0, 0.0)
        activity = spreads.means - at_rest
        ratios = np.where(activity > 0, (means - at_rest) / np.where(activity > 0, activity, 1), 1)
        roots = design.by_pair(np.sqrt(totals * ratios.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)))
        curvatures = spreads.of_sources * roots[..., None] * roots[..., None, :]
        self.of_pairs = _inverse_factors(curvatures, design.by_pair(precision), design.by_pair(free))
        curvatures = totals[..., None] * spreads.of_others
        curvatures[:, 0, 0] = totals[:, 0]  # the bias comes first among the others, and is not centred
        self.of_others = _inverse_factors(curvatures, precision[:, self.is_other], free[:, self.is_other])
        means[:, n] = 0
        self.centring = Centring(means, np.ones(means.size), n)

    def _times_the_factors(self, vector: np.ndarray, subscripts: str) -> np.ndarray:
        matrix = vector.reshape(-1, self.design.shape[1])
        found = self.design.with_pairs(matrix, np.einsum(subscripts, self.of_pairs, self.design.by_pair(matrix)))
        found[:, self.is_other] = np.einsum(subscripts, self.of_others, matrix[:, self.is_other])
        return found.ravel()

    def move(self, coordinates: np.ndarray) -> np.ndarray:
        return self.centring.move(self._times_the_factors(coordinates, "...ij,...i->...j"))

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return self._times_the_factors(self.centring.pull_back(gradient), "...ij,...j->...i")


def _climb_some(
    group: _Group, spreads: _Spreads, stopping: Stopping, design: Design
) -> tuple[Monitor, float, dict[int, Evaluation]]:
    """The run of some targets, what it gained, and its last evaluations."""
    monitor = Monitor(group.start.ravel())
    regressions = regression.LogisticRegressions(design, dict(group.last))
    problems = problems_of(regressions, group.precision, group.targets[0])
    axes_at = partial(_PairAxes, regressions, group, spreads)
    with single_threaded_blas():
        level = separable.maximise(monitor, problems, len(group.targets), axes_at, stopping)
    return monitor, monitor.history[-1] - level, regressions.last


def maximise(
    monitor: Monitor, regressions: Regressions, prior: FixedPrior, stopping: Stopping, executor: Executor | None
) -> None:
    """From the monitor's point. Each group of targets that ends is one iteration."""
    design = regressions.design
    matrix = design.matrix(monitor.point).copy()
    everyone = np.arange(design.n_spins)
    level = problems_of(regressions, prior.precision)(matrix, everyone)[0].sum()
    spreads = _Spreads.of(design)
    groups = [
        _Group(
            some,
            prior.precision[some],
            matrix[some],
            regressions.at_the_spikes[some],
            {t: regressions.last[t] for t in some.tolist()},
        )
        for some in np.split(everyone, everyone[:: regression.size_of_a_group(design)][1:])
    ]
    stopping = stopping._replace(least_gain=stopping.least_gain / len(groups), flat=max(stopping.flat, _FLAT))
    jobs = [partial(_climb_some, group, spreads, stopping) for group in groups]
    gains = np.zeros(len(groups))
    have_converged = []
    for number, (end, gain, last) in as_they_finish(jobs, executor, sent_ahead(design, executor)):
        matrix[groups[number].targets] = end.point.reshape(-1, design.shape[1])
        regressions.last.update(last)
        gains[number] = gain
        have_converged.append(end.converged)
        monitor.n_left = len(groups) - len(have_converged)
        monitor.record(matrix.flatten(), level + gains.sum())
    monitor.converged = all(have_converged)
