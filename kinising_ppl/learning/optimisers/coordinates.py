"""Coordinates in which the M-step's curvature is near the identity.

Spike trains are mostly -1, so couplings and biases are nearly collinear, and their curvatures span orders of magnitude.
In these coordinates a unit step along the gradient is a Newton M-step.
"""

import numpy as np
from scipy.linalg import lapack

from kinising_ppl.core.compiled.vector import add_rows
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import in_chunks, single_threaded_blas, thread_map
from kinising_ppl.learning.curvature import Regressors
from kinising_ppl.learning.task import Task

_MOST_DENSE_INPUTS = 100  # more than these are taken to be a time basis, whose functions barely overlap
_FLOATS_FOR_BLOCKS = 1e8  # 0.8 GB
_FLOATS_FOR_A_THREAD = 1e5
_ROWS_FOR_A_REGRESSOR = 50
_WIDEST_MIXING = 3000
_RIDGE = 1e-3  # keeps a block invertible where there is no penalty


def _n_dense_inputs(task: Task) -> int:
    return task.inputs.shape[1] if task.inputs.shape[1] <= _MOST_DENSE_INPUTS else 0


class Whitening:
    """For each target, the inverse Cholesky factor of its curvature. Many inputs enter by their Schur complement."""

    bounds = None

    def __init__(self, task: Task, origin: Parameters, magnetization: np.ndarray) -> None:
        regressors = Regressors(task, origin, magnetization)
        n = task.n_spins
        n_dense_inputs = _n_dense_inputs(task)
        sparse_inputs = task.inputs[:, n_dense_inputs:]
        sizes = np.abs(sparse_inputs)
        self.origin = origin.matrix
        self.width = origin.matrix.shape[1] - sparse_inputs.shape[1]  # of the dense block
        self.start = np.zeros(origin.matrix.size)
        self.factors = np.empty((n, self.width, self.width))
        self.cross = np.zeros((n, self.width, sparse_inputs.shape[1]))
        self.scales = np.empty((n, sparse_inputs.shape[1]))

        def factorise(target: int) -> None:
            sample = regressors.sample(target, n_dense_inputs, rough=True)
            free = task.free.matrix[target, : self.width]
            precision = task.precision.matrix[target] + _RIDGE
            block = sample.curvature(free)
            block[range(n), range(n)] = block[n, n]  # a spin's square is 1, whatever its mean
            if sparse_inputs.size:
                sums = np.zeros((len(sparse_inputs), self.width))
                add_rows(sums, sample.input_rows, sample.regressors * sample.weights[:, None])
                weight_of_input_row = sums[:, n]  # the bias's regressor is 1
                # This diagonal bounds the curvature of the inputs, and is exact for indicators.
                bounds = (weight_of_input_row * sizes.sum(1)) @ sizes
                self.scales[target] = (bounds + precision[self.width :]) ** -0.5
                self.cross[target] = free[:, None] * (sums.T @ sparse_inputs) * self.scales[target]
                block -= self.cross[target] @ self.cross[target].T
            block = block * np.outer(free, free) + np.diag(precision[: self.width] + 1e-9 * block.diagonal())
            self.factors[target] = free * lapack.dtrtri(np.linalg.cholesky(block), lower=True)[0]

        with single_threaded_blas():
            list(thread_map(factorise, range(n), threaded=len(regressors.steps) * self.width > _FLOATS_FOR_A_THREAD))

    def parameters(self, point: np.ndarray) -> Parameters:
        """The parameters at a flat point."""
        dense, rest = np.split(point.reshape(self.origin.shape), [self.width], axis=1)
        move = dense[:, None] @ self.factors
        return Parameters(self.origin + np.column_stack([move[:, 0], self.scales * (rest - (move @ self.cross)[:, 0])]))

    def gradient(self, by_parameter: Parameters) -> np.ndarray:
        """The gradient of the smooth objective in the point."""
        dense, rest = np.split(by_parameter.matrix, [self.width], axis=1)
        rest = self.scales * rest
        dense = self.factors @ (dense[..., None] - self.cross @ rest[..., None])
        return np.column_stack([dense[..., 0], rest]).ravel()


def _decorrelation(regressors: Regressors, sample: np.ndarray, total_weight: float) -> np.ndarray:
    """The inverse Cholesky factor of the correlations in a typical target's curvature, with its prior."""
    task = regressors.task
    width = task.free.matrix.shape[1]
    sample = sample[:: 1 + len(sample) // (_ROWS_FOR_A_REGRESSOR * width)]

    def products(positions: np.ndarray) -> np.ndarray:
        rows = regressors.of_steps(regressors.steps[positions], task.inputs.shape[1])
        rooted = rows * np.sqrt(regressors.weights[:, positions].mean(0))[:, None]
        return rooted.T @ rooted

    bias = task.n_spins
    moments = sum(in_chunks(products, sample), np.zeros((width, width)))
    moments /= moments[bias, bias]
    moments[range(bias), range(bias)] = 1  # a spin's square is 1, whatever its mean
    curvature = total_weight * (moments - np.outer(moments[bias], moments[bias]))
    curvature += np.diag(np.median(task.precision.matrix, axis=0) + 1.0 + 1e-9 * total_weight * moments.diagonal())
    spreads = np.sqrt(curvature.diagonal())
    return lapack.dtrtri(np.linalg.cholesky(curvature / np.outer(spreads, spreads)), lower=True)[0]


class Scaling:
    """Centred and scaled regressors, which keep each parameter on its own axis.

    That takes little memory, and suits the L1 penalty: a coupling is then the difference of two parts above zero.
    Without that penalty, one matrix for all targets also takes out the correlations between regressors.
    """

    def __init__(self, task: Task, origin: Parameters, magnetization: np.ndarray) -> None:
        regressors = Regressors(task, origin, magnetization)
        sample = np.arange(len(regressors.steps))

        def moments(positions: np.ndarray) -> np.ndarray:
            rows = regressors.of_steps(regressors.steps[positions], task.inputs.shape[1])
            weights = regressors.weights[:, positions].astype(np.float64)
            return np.stack([weights @ rows, weights @ rows**2])

        chunks = in_chunks(moments, sample)
        means, squares = map(Parameters, sum(chunks, np.zeros((2, *origin.matrix.shape))))
        totals = means.biases[:, None].copy()
        means.biases[:] = 0
        squares.couplings[:] = totals  # a spin's square is 1, whatever its mean
        self.means = means.matrix / totals
        curvature = np.maximum(squares.matrix - totals * self.means**2, 0) + task.precision.matrix + 1.0
        self.scales = task.free.matrix / np.sqrt(curvature)

        centred = origin.copy()
        centred.biases[:] += (self.means * origin.matrix).sum(1)
        point = centred.matrix / np.where(task.free.matrix, self.scales, 1)
        self.is_split = task.lasso.matrix > 0
        self.start = np.append(np.where(self.is_split, point.clip(0), point), (-point).clip(0)[self.is_split])
        self.mixing = None
        if not self.is_split.any() and origin.matrix.shape[1] <= _WIDEST_MIXING:
            self.mixing = _decorrelation(regressors, sample, float(totals.mean()))
            self.origin = point
            self.start = np.zeros(point.size)
        self.bounds = np.where(np.append(self.is_split, self.is_split[self.is_split]), 0, -np.inf)

    def parameters(self, point: np.ndarray) -> Parameters:
        """The parameters at a flat point."""
        values = point[: self.scales.size].reshape(self.scales.shape).copy()
        values[self.is_split] -= point[self.scales.size :]
        if self.mixing is not None:
            values = self.origin + values @ self.mixing
        parameters = Parameters(values * self.scales)
        parameters.biases[:] -= (self.means * parameters.matrix).sum(1)
        return parameters

    def gradient(self, by_parameter: Parameters) -> np.ndarray:
        """The gradient of the smooth objective in the point."""
        scaled = self.scales * (by_parameter.matrix - self.means * by_parameter.biases[:, None])
        if self.mixing is not None:
            scaled = scaled @ self.mixing.T
        return np.append(scaled, -scaled[self.is_split])


def coordinates(task: Task, origin: Parameters, magnetization: np.ndarray) -> tuple[Whitening | Scaling, np.ndarray]:
    """The coordinates that suit the task, and the slope of the L1 penalty in each."""
    width = origin.matrix.shape[1] - max(task.inputs.shape[1] - _MOST_DENSE_INPUTS, 0)
    if not task.lasso.matrix.any() and origin.matrix.size * width <= _FLOATS_FOR_BLOCKS:
        return Whitening(task, origin, magnetization), np.zeros(origin.matrix.size)
    scaling = Scaling(task, origin, magnetization)
    slopes = scaling.scales * task.lasso.matrix
    return scaling, np.append(slopes, slopes[scaling.is_split])
