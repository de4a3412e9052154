"""The Laplace approximation: a Gaussian at a fit, whose precision is the curvature of the penalised log evidence.

Where that is affordable, the whole matrix comes from differences of the exact gradient. Otherwise the covariance is
split as in multiple imputation (Rubin, 1987): what would remain if the unseen spins were known, which is one block for
each target, plus the spread of the estimate over draws of those spins. The two agree for a quadratic log evidence.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Protocol

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.errors import warn
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.likelihoods.abilities import (
    Imputer,
    LatentPaths,
)
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.priors.fixed import LOG_SCALE, FixedPrior

_IN_PLACE_OF_A_CORNER = 1.0  # the precision that stands for an L1 or a group penalty, which has no curvature
_MOST_SADDLES = 2
_RIDGE = 1e-6  # keeps the curvature invertible where the data and the prior say nothing
_N_IMPUTATIONS = 400
_N_DISCARDED = 40
_LONGEST_STRIDE = 16  # between those that are kept, if the chain must be made longer
_MOST_IMPUTED_ENTRIES = 5e8
_MIXED = 0.05


class Gaussian(Protocol):
    """The approximate posterior at a point. A weight that is not free has no variance."""

    information: Information
    prior: FixedPrior

    def covariance(self, target: int) -> np.ndarray:
        """That of the weights onto one spin, followed by the point's logarithms."""

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """The whole covariance times each row."""

    def deviations(self, n: int, generator: np.random.Generator) -> np.ndarray:
        """`n` draws, less the point."""


def _whole_curvature(likelihood: Likelihood, point: np.ndarray, steps: np.ndarray, progress: bool) -> np.ndarray:
    """Minus the Hessian of the log likelihood among the entries that have a step, from differences of gradients."""
    design = likelihood.design
    n, width = design.shape
    entries = np.flatnonzero(steps)
    require_memory(50.0 * len(entries) ** 2, "The curvature of the evidence", "Use fewer spins.")
    targets = design.point(np.arange(n).repeat(width), n)[entries]
    # If the likelihood is separable, one gradient serves the same column of every target.
    turns = np.where(targets < n, entries % width, entries) if likelihood.is_separable else entries
    order = np.unique(turns).tolist()

    def moved(turn: int) -> np.ndarray:
        return point + np.bincount(entries, steps[entries] * (turns == turn), len(point))

    slope = likelihood.value_and_gradient(point)[1]
    matrix = np.zeros((len(entries), len(entries)))
    gradients = thread_map(lambda turn: likelihood.evaluate(moved(turn))[1], order, threaded=likelihood.is_thread_safe)
    for turn, gradient in zip(order, progress_bar(gradients, "Curvature", progress, len(order)), strict=True):
        is_moved = turns == turn
        matrix[is_moved] = (slope - gradient)[entries] / steps[entries[is_moved], None]
        if is_moved.sum() > 1:
            matrix[is_moved] *= targets == targets[is_moved, None]
    matrix[:, targets == n] = matrix[targets == n].T
    return (matrix + matrix.T) / 2


class WholeCurvature:
    """A `Gaussian` from the whole matrix of second derivatives. `root` times its transpose is the covariance.

    At a saddle, `way_up` is a step of the prior's size along which the log posterior curves upward.
    """

    def __init__(
        self, likelihood: Likelihood, prior: FixedPrior, point: np.ndarray, information: Information, progress: bool
    ) -> None:
        self.information = information
        self.prior = prior
        design = prior.design
        totals, means, variances = information.moments
        diagonal = design.point(totals * (variances + means**2), information.of_logs) + 1
        is_free = design.point(design.free, True)
        with single_threaded_blas():
            curvature = _whole_curvature(
                likelihood, point, is_free * likelihood.difference / np.sqrt(diagonal), progress
            )
        precision = design.point(prior.precision, LOG_SCALE**-2)[is_free]
        # Away from a mode, or where the data says nothing, the evidence may curve upward. That counts as flat.
        scales = np.maximum(precision, 0.01) ** -0.5
        values, axes = np.linalg.eigh((curvature + np.diag(precision)) * np.outer(scales, scales))
        floors = (precision * scales**2) @ axes**2
        self.root = np.zeros((len(point), len(values)))
        self.root[is_free] = scales[:, None] * axes / np.sqrt(np.maximum(values, floors))
        self.way_up = self.root[:, 0] if values[0] < -1 and len(design.data.hidden) else None
        self.root = self.root @ axes.T  # rounding decides each axis's sign, which must not decide a seed's draws

    def covariance(self, target: int) -> np.ndarray:
        design = self.prior.design
        positions = np.arange(len(self.root))
        root = self.root[np.append(design.matrix(positions)[target], design.logs(positions))]
        return root @ root.T

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self.root @ self.root.T

    def deviations(self, n: int, generator: np.random.Generator) -> np.ndarray:
        return generator.standard_normal((n, self.root.shape[1])) @ self.root.T


class BlockCurvature:
    """A `Gaussian` from one block for each target. `impute` adds what the unseen spins leave uncertain."""

    def __init__(self, prior: FixedPrior, information: Information) -> None:
        self.information = information
        self.prior = prior
        self.design = prior.design
        self.free = prior.design.free
        self.of_logs = 1 / (information.of_logs + LOG_SCALE**-2)  # variances; a dispersion is orthogonal to a mean
        self.scores = np.zeros((0, *self.free.shape))  # of imputed data, less the slope, over the root of their number
        self._kept: list[np.ndarray] = []

    def factor(self, target: int) -> np.ndarray:
        """The lower Cholesky factor of the complete data's curvature and the prior's, in the free weights."""
        if self._kept:
            return self._kept[target]
        block = self.information.block(target)
        block += np.diag(1e-12 * block.diagonal()) + np.diag(self.prior.precision[target])
        return np.linalg.cholesky(block[np.ix_(self.free[target], self.free[target])])

    def impute(
        self, imputer: Imputer, point: np.ndarray, slope: np.ndarray, generator: np.random.Generator, progress: bool
    ) -> None:
        """Draw the unseen spins given the weights, and the weights given those, around a Newton step's end."""
        n_bytes = 8.0 * self.free.size * (2 * self.free.shape[1] + _N_IMPUTATIONS)
        require_memory(n_bytes, "The errors of a fit with unseen spins", "Use fewer units, inputs or lags.")
        with single_threaded_blas():
            self._kept = list(thread_map(self.factor, range(len(self.free))))
            chain = self._imputations(imputer, point, slope, generator)
            scores = self.scores
            stride = 1
            while True:  # each round doubles the chain, and keeps as many of its scores
                n_discarded = 0 if len(scores) else _N_DISCARDED
                n_wanted = _N_IMPUTATIONS - len(scores)
                fresh = islice(chain, n_discarded + stride - 1, n_discarded + n_wanted * stride, stride)
                scores = np.concatenate([scores, list(progress_bar(fresh, "Imputations", progress, n_wanted))])
                has_mixed = self._has_mixed(scores)
                entries = 2 * stride * _N_IMPUTATIONS * imputer.n_entries
                if has_mixed or stride >= _LONGEST_STRIDE or entries > _MOST_IMPUTED_ENTRIES:
                    break
                scores = scores[1::2]
                stride *= 2
        if not has_mixed:
            warn(
                "The data says so little about the unseen spins that their imputations mix slowly, so the errors of "
                "their couplings are rough and may be too small. Fewer hidden spins mix faster."
            )
        self.scores = scores / np.sqrt(len(scores))

    def _imputations(
        self, imputer: Imputer, point: np.ndarray, slope: np.ndarray, generator: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """The chain, which yields where each Newton step ends, times the curvature of the blocks.

        A step uses the gradient where the chain stands. One from the fit would let it drift off along flat directions.
        """
        deviation = np.zeros(self.free.shape)
        while True:
            drawn = point + self.design.point(deviation)
            gradient = imputer.fresh_gradient(drawn, generator) - self.prior.penalty_gradient(drawn - point)
            score = self.design.matrix(gradient - slope)
            for target, (free, factor) in enumerate(zip(self.free, self._kept, strict=True)):
                step = solve_triangular(factor, score[target, free], lower=True, check_finite=False)
                longest = 2 * np.sqrt(len(step)) + 6  # a longer step means that the quadratic has failed
                end = deviation[target, free] @ factor + step * longest / max(np.linalg.norm(step), longest)
                score[target, free] = factor @ end
                end += generator.standard_normal(len(end))
                deviation[target, free] = solve_triangular(factor.T, end, check_finite=False)
            yield score

    def _has_mixed(self, scores: np.ndarray) -> bool:
        """Whether the halves of the chain agree, by the share of the spread that lies between them."""
        shares = np.zeros(len(self.free))
        for target, (free, factor) in enumerate(zip(self.free, self._kept, strict=True)):
            steps = cho_solve((factor, True), scores[:, target, free].T)
            first, second = (half.mean(1) for half in np.array_split(steps, 2, axis=1))
            shares[target] = np.mean((first - second) ** 2 / 4 / np.maximum((steps**2).mean(1), 1e-300))
        hidden = self.prior.design.data.hidden
        return shares[hidden if len(hidden) else slice(None)].mean() < _MIXED

    def covariance(self, target: int) -> np.ndarray:
        free = self.free[target]
        within = cho_solve((self.factor(target), True), np.eye(free.sum()))
        between = self.scores[:, target, free] @ within
        covariance = np.diag(np.append(np.zeros(len(free)), self.of_logs))
        covariance[np.ix_(np.flatnonzero(free), np.flatnonzero(free))] = within + between.T @ between
        return covariance

    def _within(self, vectors: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        """The blocks' covariance times vectors `(n, N, width)`, plus its root times any noise."""
        found = np.zeros(vectors.shape)
        for target, free in enumerate(self.free):
            factor = self.factor(target)
            whitened = solve_triangular(factor, vectors[:, target, free].T, lower=True)
            whitened += 0 if noise is None else noise[:, target, free].T
            found[:, target, free] = solve_triangular(factor.T, whitened).T
        return found.reshape(len(vectors), self.free.size)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        both = self._within(np.concatenate([self.design.matrix(vectors), self.scores]))
        within, between = np.split(both, [len(vectors)])
        of_weights = within + vectors[:, : self.free.size] @ between.T @ between
        return np.hstack([of_weights, self.design.logs(vectors) * self.of_logs])

    def deviations(self, n: int, generator: np.random.Generator) -> np.ndarray:
        mixed = np.tensordot(generator.standard_normal((n, len(self.scores))), self.scores, 1)
        of_weights = self._within(mixed, generator.standard_normal(mixed.shape))
        return np.hstack([of_weights, generator.standard_normal((n, len(self.of_logs))) * np.sqrt(self.of_logs)])


def maximum_and_gaussian(
    log_posterior: LogPosterior, point: np.ndarray, path: np.ndarray | None, progress: bool = False
) -> tuple[np.ndarray, Gaussian]:
    """The centre of the Laplace approximation, and its spread. A climb that ended on a saddle goes on from there."""
    for _ in range(_MOST_SADDLES):
        gaussian = _gaussian(log_posterior, point, path, progress)
        if not isinstance(gaussian, WholeCurvature) or gaussian.way_up is None:
            return point, gaussian
        slope = log_posterior.likelihood.value_and_gradient(point)[1] - log_posterior.prior.penalty_gradient(point)
        step = np.copysign(1, slope @ gaussian.way_up) * gaussian.way_up
        point, path = log_posterior.mode_near(point + step, path)
    return point, gaussian_at(log_posterior, point, path, progress)


def gaussian_at(
    log_posterior: LogPosterior, point: np.ndarray, path: np.ndarray | None, progress: bool = False
) -> Gaussian:
    """The Laplace approximation at a mode. `path` is a likely one, from which draws of the unseen spins start."""
    gaussian = _gaussian(log_posterior, point, path, progress)
    if isinstance(gaussian, WholeCurvature) and gaussian.way_up is not None:
        warn(
            "The fit is not at a maximum of the evidence, so the errors of what its hidden spins do are rough. "
            "Fit again with a lower tolerance, or with fewer hidden spins."
        )
    return gaussian


def _gaussian(log_posterior: LogPosterior, point: np.ndarray, path: np.ndarray | None, progress: bool) -> Gaussian:
    likelihood = log_posterior.likelihood
    given = log_posterior.prior
    has_corner = given.design.matrix(given.corners) > 0
    precision = np.maximum(given.precision, has_corner * _IN_PLACE_OF_A_CORNER) + _RIDGE
    prior = replace(given, precision=precision, lasso=None, on_filters=False)
    if likelihood.is_regression:
        return BlockCurvature(prior, likelihood.information(point, "errors", log_posterior.seed))
    if not isinstance(likelihood, LatentPaths):
        return WholeCurvature(
            likelihood, prior, point, likelihood.information(point, "errors", log_posterior.seed), progress
        )
    imputer = likelihood.imputer(point, path)
    generator = stream(log_posterior.seed, "curvature")
    if likelihood.affords_the_whole_curvature():
        imputer.redraw(point, generator)
        return WholeCurvature(likelihood, prior, point, imputer.information(point), progress)
    slopes = []
    for _ in range(1 if likelihood.e_step == "exact" else 2 * _N_DISCARDED):
        imputer.redraw(point, generator)
        slopes.append(imputer.value_and_gradient(point)[1])
    if likelihood.e_step == "exact":
        slope = likelihood.value_and_gradient(point)[1]
    else:  # at an optimum under a Gaussian penalty the slope is known without noise
        slope = np.mean(slopes[_N_DISCARDED:], axis=0) if has_corner.any() else given.penalty_gradient(point)
    blocks = BlockCurvature(prior, imputer.information(point))
    blocks.impute(imputer, point, slope, generator, progress)
    return blocks
