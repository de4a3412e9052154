"""Let the data choose the penalty: rough fits, each followed by a better prior."""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from kinising_ppl.core.data.encoding import count_seen
from kinising_ppl.core.seeds import stream
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.likelihoods.abilities import (
    LatentPaths,
    ShortCuts,
    part_of,
)
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.penalty import DEFAULT_PENALTY
from kinising_ppl.learning.priors.evidence import Choice, improved
from kinising_ppl.learning.priors.sparsity import sparser
from kinising_ppl.learning.terms.couplings import CROSS, FROM_HIDDEN, ONTO_HIDDEN, SELF

_LARGEST_MOVE = 100.0  # of a precision between two fits, since the quadratic approximation is local
_WEAKEST = 1 / 400  # times the first precision; it keeps a network that is deterministic finite
_STRONGEST = 1e7  # it holds a group at zero for any practical end
_STRONGEST_FROM_HIDDEN = 100.0  # at zero, a hidden spin would sit on a saddle that it could never leave
_SETTLED = 1.3  # a precision that is off by this factor costs a negligible part of the evidence
# The iterations of each fit. A regression needs few, since the quadratic approximation takes a Newton step of its own.
_FITS_OF_A_REGRESSION = (6, 2, 2, 2, 2, 2)
_OTHER_FITS = (24, 24, 24)
_ITERATIONS_UNDER_A_SPARSER_PRIOR = 4
_MOST_SPARSE_FITS = 3
_LEAST_GAIN_OF_A_PAIR = 0.01  # nats; a prior that changes by less has settled


class PriorSearch:
    """`choice` and `point` always hold the latest prior and the latest fit."""

    def __init__(
        self, likelihood: Likelihood, seed: int, watch: Callable[[Monitor], None], executor: Executor | None
    ) -> None:
        self.executor = executor
        self.watch = watch
        self.n_iterations = 0
        self.likelihood = likelihood
        self.seed = seed
        self.choice = Choice(np.full(likelihood.design.n_groups, likelihood.first_precision))
        self.choice.precisions[FROM_HIDDEN] = min(DEFAULT_PENALTY, likelihood.first_precision)
        self.point = likelihood.guess()

    def _count(self, monitor: Monitor) -> None:
        self.n_iterations += 1
        self.watch(monitor)

    def _fit(self, likelihood: Likelihood, point: np.ndarray, n_iterations: int) -> np.ndarray:
        log_posterior = LogPosterior(
            likelihood, self.choice.prior(likelihood.design), self.seed, executor=self.executor
        )
        return log_posterior.climb(Monitor(point, self._count), None, n_iterations)

    def _improve(self, likelihood: Likelihood, point: np.ndarray, n_iterations: int) -> tuple[np.ndarray, bool]:
        """Fit, and choose again. Returns the fit and whether the choice has settled."""
        point = self._fit(likelihood, point, n_iterations)
        return point, self._choose(point, *self._slope(likelihood, point, None))

    def _slope(
        self, likelihood: Likelihood, point: np.ndarray, path: np.ndarray | None
    ) -> tuple[Information, np.ndarray]:
        """The likelihood's information and gradient at a fit under the present choice."""
        if path is not None and isinstance(likelihood, LatentPaths):  # at an optimum the slope is known without noise
            gradient = self.choice.prior(likelihood.design).penalty_gradient(point)
            return likelihood.imputer(point, path).information(point), gradient
        return likelihood.information(point, "evidence", self.seed), likelihood.value_and_gradient(point)[1]

    def _choose(self, point: np.ndarray, information: Information, gradient: np.ndarray) -> bool:
        """Move to the precisions that the evidence prefers at a fit. Returns whether they have settled."""
        before = self.choice.precisions
        lowest = np.maximum(before / _LARGEST_MOVE, _WEAKEST * self.likelihood.first_precision)
        highest = np.minimum(before * _LARGEST_MOVE, _STRONGEST)
        highest[FROM_HIDDEN] = _STRONGEST_FROM_HIDDEN
        # Until a hidden spin finds its role, nothing seems to act on it. A prior that believed so would keep it lost.
        highest[ONTO_HIDDEN] = max(min(highest[ONTO_HIDDEN], before[CROSS]), lowest[ONTO_HIDDEN])
        self.choice, gamma = improved(self.choice, information, point, gradient, (lowest, highest))
        # The data fixes a log precision no better than to sqrt(2 / gamma), so a smaller move means nothing.
        negligible = np.maximum(np.log(_SETTLED), np.sqrt(2 / np.maximum(gamma, 1e-9)))
        moves = np.abs(np.log(self.choice.precisions / before))
        return bool((moves < np.minimum(negligible, np.log(_LARGEST_MOVE) / 2))[gamma > 0].all())

    def _among_the_seen(self, regression: Likelihood) -> None:
        """Choose as if there were no hidden spin and no gap, and then correct for both."""
        design = self.likelihood.design
        seen = design.data.seen
        for n_iterations in _FITS_OF_A_REGRESSION:
            fitted, has_settled = self._improve(regression, design.among_the_seen(self.point), n_iterations)
            design.set_among_the_seen(self.point, regression.design, fitted)
            if has_settled:
                break
        # A coupling shows only where both of its ends are seen. So noise weakens it by the square of that share.
        trials = design.bins.trials
        share_seen = count_seen(trials.values) / (trials.n_rows * len(seen)) if design.bins.has_gaps else 1.0
        first_precision = self.likelihood.first_precision
        precisions = np.maximum(self.choice.precisions * share_seen**4, _WEAKEST * first_precision)
        # So do hidden spins. If their couplings are like the others, they add noise of variance H / alpha to a field.
        # That divides the square of each coupling by 1 + (pi / 2) H / alpha, which adds (pi / 2) H to the precision.
        # Without an exact E-step, they would then fit the noise. So that fit starts firm, and `relax` follows it.
        is_exact = self.likelihood.e_step == "exact"
        for group in (CROSS, SELF) if is_exact else ():
            corrected = precisions[group] - np.pi / 2 * len(design.data.hidden)
            precisions[group] = max(corrected, min(precisions[group], DEFAULT_PENALTY))
        precisions[ONTO_HIDDEN] = min(precisions[CROSS], first_precision)
        precisions[FROM_HIDDEN] = DEFAULT_PENALTY if is_exact else precisions[ONTO_HIDDEN]
        self.choice = self.choice._replace(precisions=precisions)

    def relax(self, point: np.ndarray, path: np.ndarray | None) -> bool:
        """Choose again at a fit whose hidden spins the search could not sum over. Returns whether to fit again."""
        before = self.choice
        if has_settled := self._choose(point, *self._slope(self.likelihood, point, path)):
            self.choice = before
        return not has_settled

    def adapt_to_sparsity(self, point: np.ndarray, path: np.ndarray | None = None) -> bool:
        """Choose again at a fit to all the data, with a prior for each pair. Returns whether that moves the fit."""
        likelihood = self.likelihood
        design = likelihood.design
        before = self.choice.prior(design)
        information, gradient = self._slope(likelihood, point, path)
        found = sparser(self.choice, information, point, gradient, _WEAKEST * likelihood.first_precision)
        if found is None:
            return False
        # What the new prior would gain, in nats, if each weight moved alone.
        after = found.prior(design)
        totals, _, variances = information.moments
        slopes = design.matrix(before.penalty_gradient(point) - after.penalty_gradient(point))
        gain = (slopes**2 / (totals * variances + after.precision + 1e-9)).sum() / 2
        is_worth_a_fit = self.choice.pair_factors is None or gain > _LEAST_GAIN_OF_A_PAIR * design.allowed.sum()
        if is_worth_a_fit:
            self.choice = found
        return bool(is_worth_a_fit)

    def run(self, with_hidden: Callable[[np.ndarray], np.ndarray]) -> None:
        """`with_hidden` makes a start from a fit of the seen spins. A long recording may be searched in part."""
        whole = self.likelihood
        part = whole if whole.is_complete else part_of(whole)[0]
        source = part if len(whole.design.data.hidden) else whole
        if whole.is_regression:
            self._among_the_seen(whole)
        elif isinstance(source, ShortCuts) and (regression := source.seen_alone(stream(self.seed, "gaps"))):
            self._among_the_seen(regression)
        for _ in range(_MOST_SPARSE_FITS if whole.is_regression else 0):  # it need not reach each optimum on the way
            if not self.adapt_to_sparsity(self.point):
                break
            self.point = self._fit(whole, self.point, _ITERATIONS_UNDER_A_SPARSER_PRIOR)
        if whole.is_regression or whole.e_step != "exact":
            return
        self.point = with_hidden(self.point)
        for n_iterations in _OTHER_FITS:
            self.point, has_settled = self._improve(part, self.point, n_iterations)
            if has_settled:
                break
