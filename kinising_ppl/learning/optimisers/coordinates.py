"""Coordinates in which the M-step's curvature is near the identity.

Spike trains are mostly -1, so couplings and biases are nearly collinear, and their curvatures span orders of magnitude.
In these coordinates a unit step along the gradient is a Newton M-step.
"""

from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.compiled.vector import add_rows
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.task import Task

# The curvature only steers the optimiser, so a rough one changes its speed and never its answer.
_MOST_ROWS = 20_000  # for each spin, drawn mostly in proportion to their weight
_MOST_DENSE_INPUTS = 100  # more than these are taken to be a time basis, whose functions barely overlap
_FLOATS_FOR_BLOCKS = 1e8  # 0.8 GB
_RIDGE = 1e-3  # keeps a block invertible where there is no penalty


class _Rows(NamedTuple):
    """For one target spin: regressors, the input row and the weight of the steps that stand for all."""

    regressors: np.ndarray
    input_rows: np.ndarray
    weights: np.ndarray


class _Regressors:
    """The expected regressors of every step, and each step's weight sech^2 g for each target."""

    def __init__(self, task: Task, parameters: Parameters, magnetization: np.ndarray) -> None:
        self.task = task
        self.magnetization = magnetization
        self.steps = np.flatnonzero(task.trials.has_next)
        self.n_dense_inputs = task.inputs.shape[1] if task.inputs.shape[1] <= _MOST_DENSE_INPUTS else 0
        couplings, drive = task.couplings_and_drive(parameters)
        self.weights = np.empty((task.n_spins, len(self.steps)), dtype=np.float32)
        for first in range(0, len(self.steps), 4096):
            steps = self.steps[first : first + 4096]
            fields = magnetization[steps] @ couplings.T + drive[task.input_rows[steps + 1]]
            self.weights[:, first : first + 4096] = 1e-4 + np.cosh(fields.T.clip(-20, 20)) ** -2

    def rows(self, target: int) -> _Rows:
        """A systematic sample, so that the cost does not grow with the recording."""
        weights = self.weights[target].astype(np.float64)
        steps = self.steps
        if len(steps) > _MOST_ROWS:
            share = np.minimum(1, _MOST_ROWS * (0.8 * weights / weights.sum() + 0.2 / len(steps)))
            chosen = np.diff(np.floor(np.cumsum(share)), prepend=0) > 0
            weights = (weights / share)[chosen]
            steps = steps[chosen]
        input_rows = self.task.input_rows[steps + 1]
        inputs = self.task.inputs[input_rows, : self.n_dense_inputs]
        return _Rows(Parameters.of(self.magnetization[steps], np.ones(len(steps)), inputs).matrix, input_rows, weights)

    def input_bounds(self, by_input_row: np.ndarray) -> np.ndarray:
        """A diagonal that bounds the curvature of the inputs outside the dense block. It is exact for indicators."""
        sizes = np.abs(self.task.inputs[:, self.n_dense_inputs :])
        return (by_input_row * sizes.sum(1)) @ sizes


class Whitening:
    """For each target, the inverse Cholesky factor of its curvature. Many inputs enter by their Schur complement."""

    bounds = None

    def __init__(self, task: Task, origin: Parameters, magnetization: np.ndarray) -> None:
        regressors = _Regressors(task, origin, magnetization)
        n = task.n_spins
        sparse_inputs = task.inputs[:, regressors.n_dense_inputs :]
        self.origin = origin.matrix
        self.width = origin.matrix.shape[1] - sparse_inputs.shape[1]  # of the dense block
        self.start = np.zeros(origin.matrix.size)
        self.factors = np.empty((n, self.width, self.width))
        self.cross = np.zeros((n, self.width, sparse_inputs.shape[1]))
        self.scales = np.empty((n, sparse_inputs.shape[1]))
        for target in range(n):
            rows, input_rows, weights = regressors.rows(target)
            free = task.free.matrix[target, : self.width]
            precision = task.precision.matrix[target] + _RIDGE
            weighted = rows * weights[:, None]
            block = weighted.T @ rows
            block[range(n), range(n)] = weights.sum()  # a spin's square is 1, whatever its mean
            if sparse_inputs.size:
                sums = np.zeros((len(sparse_inputs), self.width))
                add_rows(sums, input_rows, weighted)
                weight_of_input_row = sums[:, -1]  # with no dense input, the bias's constant comes last
                self.scales[target] = (regressors.input_bounds(weight_of_input_row) + precision[self.width :]) ** -0.5
                self.cross[target] = free[:, None] * (sums.T @ sparse_inputs) * self.scales[target]
                block -= self.cross[target] @ self.cross[target].T
            block = block * np.outer(free, free) + np.diag(precision[: self.width] + 1e-9 * block.diagonal())
            self.factors[target] = free * torch.linalg.inv(torch.linalg.cholesky(torch.from_numpy(block))).numpy()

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


class Scaling:
    """Centred and scaled regressors, which keep each parameter on its own axis.

    That takes little memory, and suits the L1 penalty: a coupling is then the difference of two parts above zero.
    """

    def __init__(self, task: Task, origin: Parameters, magnetization: np.ndarray) -> None:
        regressors = _Regressors(task, origin, magnetization)
        weights = regressors.weights.astype(np.float64)
        totals = weights.sum(1, keepdims=True)
        by_input_row = np.zeros((len(task.inputs), task.n_spins))
        add_rows(by_input_row, task.input_rows[regressors.steps + 1], np.ascontiguousarray(weights.T))

        means = task.zeros()
        means.couplings[:] = weights @ magnetization[regressors.steps] / totals
        means.input_weights[:] = by_input_row.T @ task.inputs / totals
        self.means = means.matrix
        squares = task.zeros()
        squares.matrix[:] = totals
        squares.input_weights[:] = by_input_row.T @ task.inputs**2
        curvature = np.maximum(squares.matrix - totals * self.means**2, 0) + task.precision.matrix + 1.0
        self.scales = task.free.matrix / np.sqrt(curvature)

        centred = origin.copy()
        centred.biases[:] += (self.means * origin.matrix).sum(1)
        point = centred.matrix / np.where(task.free.matrix, self.scales, 1)
        self.is_split = task.lasso.matrix > 0
        self.start = np.append(np.where(self.is_split, point.clip(0), point), (-point).clip(0)[self.is_split])
        self.bounds = np.where(np.append(self.is_split, self.is_split[self.is_split]), 0, -np.inf)

    def parameters(self, point: np.ndarray) -> Parameters:
        """The parameters at a flat point."""
        values = point[: self.scales.size].reshape(self.scales.shape).copy()
        values[self.is_split] -= point[self.scales.size :]
        parameters = Parameters(values * self.scales)
        parameters.biases[:] -= (self.means * parameters.matrix).sum(1)
        return parameters

    def gradient(self, by_parameter: Parameters) -> np.ndarray:
        """The gradient of the smooth objective in the point."""
        scaled = self.scales * (by_parameter.matrix - self.means * by_parameter.biases[:, None])
        return np.append(scaled, -scaled[self.is_split])


def coordinates(task: Task, origin: Parameters, magnetization: np.ndarray) -> tuple[Whitening | Scaling, np.ndarray]:
    """The coordinates that suit the task, and the slope of the L1 penalty in each."""
    width = origin.matrix.shape[1] - max(origin.n_inputs - _MOST_DENSE_INPUTS, 0)
    if not task.lasso.matrix.any() and origin.matrix.size * width <= _FLOATS_FOR_BLOCKS:
        return Whitening(task, origin, magnetization), np.zeros(origin.matrix.size)
    scaling = Scaling(task, origin, magnetization)
    slopes = scaling.scales * task.lasso.matrix
    return scaling, np.append(slopes, slopes[scaling.is_split])
