"""Coordinates in which the M-step's curvature is near the identity.

Spike trains are mostly -1, so couplings and biases are nearly collinear, and their curvatures span orders of magnitude.
In these coordinates a unit step along the gradient is a Newton M-step.
"""

from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.vector import add_rows
from kinising_ppl.learning.task import Task

_MOST_ROWS = 20_000  # for each spin, drawn in proportion to their weight
_MOST_DENSE_INPUTS = 100
_FLOATS_FOR_BLOCKS = 1e8
_RIDGE = 1e-3


class _Rows(NamedTuple):
    """For one target spin: regressors, the input row and the weight of the steps that stand for all."""

    regressors: np.ndarray
    input_rows: np.ndarray
    weights: np.ndarray


class Design:
    """The expected regressors of every step, and each step's weight sech^2 g for each target."""

    def __init__(self, task: Task, parameters: np.ndarray, magnetization: np.ndarray) -> None:
        self.task, self.magnetization = task, magnetization
        self.steps = np.flatnonzero(task.trials.has_next)
        self.n_dense_inputs = task.inputs.shape[1] if task.inputs.shape[1] <= _MOST_DENSE_INPUTS else 0
        couplings, drive = task.split(parameters)
        self.weights = np.empty((task.n_spins, len(self.steps)), dtype=np.float32)
        for first in range(0, len(self.steps), 4096):
            steps = self.steps[first : first + 4096]
            fields = magnetization[steps] @ couplings.T + drive[task.input_rows[steps + 1]]
            self.weights[:, first : first + 4096] = 1e-4 + np.cosh(fields.T.clip(-20, 20)) ** -2

    def rows(self, target: int) -> _Rows:
        """A systematic sample, so that the cost does not grow with the recording."""
        weights, steps = self.weights[target].astype(np.float64), self.steps
        if len(steps) > _MOST_ROWS:
            share = np.minimum(1, _MOST_ROWS * (0.8 * weights / weights.sum() + 0.2 / len(steps)))
            chosen = np.diff(np.floor(np.cumsum(share)), prepend=0) > 0
            weights, steps = (weights / share)[chosen], steps[chosen]
        input_rows = self.task.input_rows[steps + 1]
        parts = [self.magnetization[steps], np.ones(len(steps)), self.task.inputs[input_rows, : self.n_dense_inputs]]
        return _Rows(np.column_stack(parts), input_rows, weights)

    def input_bounds(self, by_input_row: np.ndarray) -> np.ndarray:
        """A diagonal that bounds the curvature of the inputs outside the dense block. It is exact for indicators."""
        sizes = np.abs(self.task.inputs[:, self.n_dense_inputs :])
        return (by_input_row * sizes.sum(1)) @ sizes


class Whitening:
    """For each target, the inverse Cholesky factor of its curvature. Many inputs enter by their Schur complement."""

    bounds = None

    def __init__(self, task: Task, parameters: np.ndarray, magnetization: np.ndarray) -> None:
        design, n = Design(task, parameters, magnetization), task.n_spins
        self.origin, self.width = parameters, n + 1 + design.n_dense_inputs
        self.free, sparse_inputs = task.free, task.inputs[:, design.n_dense_inputs :]
        self.factors, self.cross = (
            np.empty((n, self.width, self.width)),
            np.zeros((n, self.width, sparse_inputs.shape[1])),
        )
        self.scales, self.start = np.empty((n, sparse_inputs.shape[1])), np.zeros(parameters.size)
        for target in range(n):
            regressors, input_rows, weights = design.rows(target)
            free, precision = task.free[target, : self.width], task.precision[target] + _RIDGE
            weighted = regressors * weights[:, None]
            block = weighted.T @ regressors
            block[range(n), range(n)] = weights.sum()  # a spin's square is 1, whatever its mean
            if sparse_inputs.size:
                sums = np.zeros((len(sparse_inputs), self.width))
                add_rows(sums, input_rows, weighted)
                self.scales[target] = (design.input_bounds(sums[:, n]) + precision[self.width :]) ** -0.5
                self.cross[target] = free[:, None] * (sums.T @ sparse_inputs) * self.scales[target]
                block -= self.cross[target] @ self.cross[target].T
            block = block * np.outer(free, free) + np.diag(precision[: self.width] + 1e-9 * block.diagonal())
            self.factors[target] = free * torch.linalg.inv(torch.linalg.cholesky(torch.from_numpy(block))).numpy()

    def parameters(self, point: np.ndarray) -> np.ndarray:
        """The parameters at a flat point."""
        dense, rest = np.split(point.reshape(self.origin.shape), [self.width], axis=1)
        move = dense[:, None] @ self.factors
        return self.origin + np.column_stack([move[:, 0], self.scales * (rest - (move @ self.cross)[:, 0])])

    def gradient(self, by_parameter: np.ndarray) -> np.ndarray:
        """The gradient of the smooth objective in the point."""
        dense, rest = np.split(by_parameter, [self.width], axis=1)
        rest = self.scales * rest
        return np.column_stack(
            [(self.factors @ (dense[..., None] - self.cross @ rest[..., None]))[..., 0], rest]
        ).ravel()


class Scaling:
    """Centred and scaled regressors, which keep each parameter on its own axis.

    That takes little memory, and suits the L1 penalty: a coupling is then the difference of two bounded parts.
    """

    def __init__(self, task: Task, parameters: np.ndarray, magnetization: np.ndarray) -> None:
        design, n = Design(task, parameters, magnetization), task.n_spins
        self.n, self.lasso, self.means = n, task.lasso, np.zeros(parameters.shape)
        weights, curvature = design.weights.astype(np.float64), np.empty(parameters.shape)
        totals = weights.sum(1, keepdims=True)
        by_input_row = np.zeros((len(task.inputs), n))
        add_rows(by_input_row, task.input_rows[design.steps + 1], np.ascontiguousarray(weights.T))
        self.means[:, :n] = weights @ magnetization[design.steps] / totals
        self.means[:, n + 1 :] = by_input_row.T @ task.inputs / totals
        curvature[:, : n + 1], curvature[:, n + 1 :] = totals, by_input_row.T @ task.inputs**2
        self.scales = task.free / np.sqrt(np.maximum(curvature - totals * self.means**2, 0) + task.precision + 1.0)
        centred = parameters.copy()
        centred[:, n] += (self.means * parameters).sum(1)
        point, self.split = centred / np.where(task.free, self.scales, 1), task.lasso > 0
        self.start = np.append(np.where(self.split, point.clip(0), point), (-point).clip(0)[self.split])
        self.bounds = np.where(np.append(self.split, self.split[self.split]), 0, -np.inf)

    def parameters(self, point: np.ndarray) -> np.ndarray:
        """The parameters at a flat point."""
        values = point[: self.scales.size].reshape(self.scales.shape).copy()
        values[self.split] -= point[self.scales.size :]
        values *= self.scales
        values[:, self.n] -= (self.means * values).sum(1)
        return values

    def gradient(self, by_parameter: np.ndarray) -> np.ndarray:
        """The gradient of the smooth objective in the point."""
        scaled = self.scales * (by_parameter - self.means * by_parameter[:, self.n, None])
        return np.append(scaled, -scaled[self.split])


def coordinates(
    task: Task, parameters: np.ndarray, magnetization: np.ndarray
) -> tuple[Whitening | Scaling, np.ndarray]:
    """The coordinates that suit the task, and the slope of the L1 penalty in each."""
    width = min(task.free.shape[1], task.n_spins + 1 + _MOST_DENSE_INPUTS)
    if not task.lasso.any() and task.free.size * width <= _FLOATS_FOR_BLOCKS:
        return Whitening(task, parameters, magnetization), np.zeros(parameters.size)
    scaling = Scaling(task, parameters, magnetization)
    slopes = scaling.scales * task.lasso
    return scaling, np.append(slopes, slopes[scaling.split])
