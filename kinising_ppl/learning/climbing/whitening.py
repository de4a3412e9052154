"""Coordinates in which the M-step's curvature is near the identity.

Spike trains are mostly -1, so couplings and biases are nearly collinear, and their curvatures span orders of magnitude.
In these coordinates a unit step along the gradient is a Newton M-step.
"""

import numpy as np
from scipy.linalg import lapack

from kinising_ppl.core.compiled.vector import add_rows
from kinising_ppl.core.threads import in_chunks, single_threaded_blas, thread_map
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.optimisers.centring import Centring
from kinising_ppl.learning.optimisers.lbfgs import Axes
from kinising_ppl.learning.priors.fixed import LOG_SCALE, FixedPrior
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.inputs import InputWeights

_MOST_DENSE_INPUTS = 100  # more than these are taken to be a time basis, whose functions barely overlap
FLOATS_FOR_BLOCKS = 1e8  # 0.8 GB
_FLOATS_FOR_A_THREAD = 1e5
_ROWS_FOR_A_REGRESSOR = 50
_WIDEST_MIXING = 3000
RIDGE = 1e-3  # keeps a block invertible where there is no penalty


def _time_basis(design: Design) -> InputWeights | None:
    last = design.terms[-1]
    is_wide = last.width > _MOST_DENSE_INPUTS and isinstance(design.data, Binned)
    return last if isinstance(last, InputWeights) and is_wide else None


class Whitening(Axes):
    """For each target, the inverse Cholesky factor of its curvature. Many inputs enter by their Schur complement."""

    def __init__(self, information: Information, prior: FixedPrior, origin: np.ndarray) -> None:
        super().__init__(origin)
        self.design = design = information.design
        n = design.n_spins
        basis = _time_basis(design)
        n_functions = 0 if basis is None else basis.width
        self.width = width = design.shape[1] - n_functions  # of the dense block
        self.factors = np.empty((n, width, width))
        self.cross = np.zeros((n, width, n_functions))
        self.scales = np.empty((n, n_functions))
        self.scales_of_logs = (information.of_logs + LOG_SCALE**-2) ** -0.5
        sizes = None if basis is None else np.abs(basis.values)

        def factorise(target: int) -> None:
            rows, regressors, weights = information.sample(target, None if basis is None else -1)
            free = design.free[target, :width]
            block = information.block_of(regressors, weights, free)
            if basis is not None and sizes is not None:
                sums = np.zeros((len(sizes), width))
                add_rows(sums, basis.bins.input_rows[rows], regressors * weights[:, None])
                weight_of_input_row = sums[:, n]  # the bias's regressor is 1
                # This diagonal bounds the curvature of the inputs, and is exact for indicators.
                bounds = (weight_of_input_row * sizes.sum(1)) @ sizes
                self.scales[target] = (bounds + prior.precision[target, width:] + RIDGE) ** -0.5
                self.cross[target] = free[:, None] * (sums.T @ basis.values) * self.scales[target]
                block -= self.cross[target] @ self.cross[target].T
            ridge = np.diag(RIDGE + 1e-9 * block.diagonal())
            block = (block + np.diag(prior.precision[target, :width])) * np.outer(free, free) + ridge
            self.factors[target] = free * lapack.dtrtri(np.linalg.cholesky(block), lower=True)[0]

        with single_threaded_blas():
            list(thread_map(factorise, range(n), threaded=len(information.rows) * width > _FLOATS_FOR_A_THREAD))

    def move(self, coordinates: np.ndarray) -> np.ndarray:
        dense, rest = np.split(self.design.matrix(coordinates), [self.width], axis=1)
        move = dense[:, None] @ self.factors
        matrix = np.column_stack([move[:, 0], self.scales * (rest - (move @ self.cross)[:, 0])])
        return self.design.point(matrix, self.scales_of_logs * self.design.logs(coordinates))

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        dense, rest = np.split(self.design.matrix(gradient), [self.width], axis=1)
        rest = self.scales * rest
        dense = self.factors @ (dense[..., None] - self.cross @ rest[..., None])
        return self.design.point(
            np.column_stack([dense[..., 0], rest]), self.scales_of_logs * self.design.logs(gradient)
        )


def centring_of(information: Information, prior: FixedPrior) -> Centring:
    """Regressors that are centred, and scaled so that each weight's own curvature is 1."""
    design = information.design
    totals, means, variances = information.moments
    is_the_bias = np.arange(design.shape[1]) == design.n_spins
    curvature = totals * (variances + is_the_bias) + prior.precision + 1.0
    scales = design.point(design.free / np.sqrt(curvature), (information.of_logs + LOG_SCALE**-2) ** -0.5)
    return Centring(means * ~is_the_bias, scales, design.n_spins)


def _decorrelation(information: Information, prior: FixedPrior) -> np.ndarray:
    """The inverse Cholesky factor of the correlations in a typical target's curvature, with its prior."""
    bias, width = information.design.shape
    sample = np.arange(0, len(information.rows), 1 + len(information.rows) // (_ROWS_FOR_A_REGRESSOR * width))

    def products(positions: np.ndarray) -> np.ndarray:
        regressors = information.regressors(information.rows[positions], None)
        rooted = regressors * np.sqrt(information.weights[:, positions].mean(0))[:, None]
        return rooted.T @ rooted

    moments = sum(in_chunks(products, sample), np.zeros((width, width)))
    moments /= moments[bias, bias]
    if information.has_mean_spins:
        moments[range(bias), range(bias)] = 1
    total_weight = information.moments[0].mean()
    curvature = total_weight * (moments - np.outer(moments[bias], moments[bias]))
    curvature += np.diag(np.median(prior.precision, axis=0) + 1.0 + 1e-9 * total_weight * moments.diagonal())
    spreads = np.sqrt(curvature.diagonal())
    return lapack.dtrtri(np.linalg.cholesky(curvature / np.outer(spreads, spreads)), lower=True)[0]


class Scaling(Axes):
    """Centred and scaled regressors, which keep each weight on its own axis.

    That takes little memory, and suits the L1 penalty: a coupling is then the difference of two parts above zero.
    Without that penalty, one matrix for all targets also takes out the correlations between regressors.
    """

    def __init__(self, information: Information, prior: FixedPrior, origin: np.ndarray) -> None:
        self.design = information.design
        self.centring = centring_of(information, prior)
        scales = self.centring.scales
        self.is_split = prior.corners > 0
        split = self.is_split * origin
        super().__init__(origin - self.centring.move(split))
        self.mixing = None
        if self.is_split.any():
            scaled = split / np.where(scales > 0, scales, 1)
            self.start = np.append(scaled.clip(0), (-scaled).clip(0)[self.is_split])
            self.lower_bounds = np.where(np.append(self.is_split, self.is_split[self.is_split]), 0, -np.inf)
            self.slopes = np.append(scales * prior.corners, (scales * prior.corners)[self.is_split])
        elif self.design.shape[1] <= _WIDEST_MIXING:
            self.mixing = _decorrelation(information, prior)

    def move(self, coordinates: np.ndarray) -> np.ndarray:
        values = coordinates[: len(self.origin)].copy()
        values[self.is_split] -= coordinates[len(self.origin) :]
        if self.mixing is not None:
            self.design.matrix(values)[:] = self.design.matrix(values) @ self.mixing
        return self.centring.move(values * self.centring.scales)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        scaled = self.centring.scales * self.centring.pull_back(gradient)
        if self.mixing is not None:
            self.design.matrix(scaled)[:] = self.design.matrix(scaled) @ self.mixing.T
        return np.append(scaled, -scaled[self.is_split])


def axes_of(information: Information, prior: FixedPrior, origin: np.ndarray) -> Axes:
    """The coordinates that suit the model and its prior."""
    n, width = information.design.shape
    basis = _time_basis(information.design)
    dense_width = width if basis is None else width - basis.width + _MOST_DENSE_INPUTS
    if not prior.corners.any() and n * width * dense_width <= FLOATS_FOR_BLOCKS:
        return Whitening(information, prior, origin)
    return Scaling(information, prior, origin)
