"""The climb for hundreds of spiking units that are all seen, whose regressions are separate problems.

A few targets climb at a time. Their weights then fit in the cache, they stop when they alone have converged, and an
executor can share them out. A block of curvature for each target would cost too much, so all share one.
"""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from kinising_ppl.core.executors import as_they_finish
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.learning.climbing.shared_axes import Gram, SharedAxes
from kinising_ppl.learning.climbing.whitening import FLOATS_FOR_BLOCKS
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.likelihood import Evaluation, Regressions
from kinising_ppl.learning.likelihoods.parallel import regression
from kinising_ppl.learning.optimisers import separable
from kinising_ppl.learning.optimisers.monitor import Monitor, Stopping
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.terms.term import NONE

_MOST_OTHER_REGRESSORS = 200
_FLAT = 0.03  # standard errors; among a million weights, the last digits would take most of the time
_GRAMS: WeakKeyDictionary[Regressions, Gram] = WeakKeyDictionary()  # each serves all the climbs of a fit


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


class _Group(NamedTuple):
    """Some neighbouring targets, with their rows of the prior, of the point and of what their regressions know."""

    targets: np.ndarray
    precision: np.ndarray
    start: np.ndarray
    at_the_spikes: np.ndarray
    last: dict[int, Evaluation]


def _climb_some(
    group: _Group, gram: Gram, stopping: Stopping, design: Design
) -> tuple[Monitor, float, dict[int, Evaluation]]:
    """The run of some targets, what it gained, and its last evaluations."""
    monitor = Monitor(group.start.ravel())
    regressions = regression.LogisticRegressions(design, dict(group.last))
    problems = problems_of(regressions, group.precision, group.targets[0])

    def axes_at(point: np.ndarray) -> SharedAxes:
        # The weight sech^2 g is 1 + tanh g, whose sums the gradient holds, times 1 - tanh g, which is near its mean.
        sums = group.at_the_spikes - regressions(point.reshape(group.start.shape), group.targets)[1]
        sums *= 2 - sums[:, design.n_spins, None] / design.bins.trials.n_steps
        return SharedAxes(design, gram, sums, group.precision, design.free[group.targets], point)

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
    if regressions not in _GRAMS:
        _GRAMS[regressions] = Gram.of(design)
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
    jobs = [partial(_climb_some, group, _GRAMS[regressions], stopping) for group in groups]
    gains = np.zeros(len(groups))
    have_converged = []
    for number, (end, gain, last) in as_they_finish(jobs, executor, design):
        matrix[groups[number].targets] = end.point.reshape(-1, design.shape[1])
        regressions.last.update(last)
        gains[number] = gain
        have_converged.append(end.converged)
        monitor.n_left = len(groups) - len(have_converged)
        monitor.record(matrix.flatten(), level + gains.sum())
    monitor.converged = all(have_converged)
