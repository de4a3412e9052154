"""The information that the data would hold on one spin's parameters if the unseen spins were known."""

import numpy as np

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import in_chunks
from kinising_ppl.learning.curvature import Regressors
from kinising_ppl.learning.task import Task

_OPERATIONS = 3e11  # for the matrices of all spins; within this, every step is used
_FEWEST_ROWS_FOR_A_PARAMETER = 40
_ROWS_AT_ONCE = 2048


class CompleteInformation:
    """The curvature of each spin's logistic regression.

    Each regressor's variance comes from every step. In a large fit, their correlations come from a sample of the steps.

    Attributes:
        skew: for each parameter, the rate at which the logarithm of its curvature grows with it. It is 4 between two
            units that seldom fire, and 0 between spins that are up half the time.
    """

    def __init__(self, task: Task, parameters: Parameters, spins: np.ndarray) -> None:
        self.task = task
        self.regressors = regressors = Regressors(task, parameters, spins, every_step=True)

        def powers(positions: np.ndarray) -> np.ndarray:
            rows = regressors.of_steps(regressors.steps[positions], task.trials.n_inputs)
            weights = regressors.weights[:, positions].astype(np.float64)
            return np.stack([weights @ rows, weights @ (rows * rows), weights @ (rows * rows * rows)])

        chunks = in_chunks(powers, np.arange(len(regressors.steps)))
        sums = sum(chunks, np.zeros((3, *parameters.matrix.shape)))
        self.totals = Parameters(sums[0]).biases.copy()
        self.means, second, third = sums / self.totals[:, None]
        self.variances = np.maximum(second - self.means**2, 0)
        third_cumulants = third - 3 * self.means * second + 2 * self.means**3
        varies = self.variances > 1e-12 * second
        mean_spins = spins.mean(0, dtype=np.float64)
        self.skew = -2 * mean_spins[:, None] * varies * third_cumulants / np.where(varies, self.variances, 1)

    def of_target(self, target: int) -> np.ndarray:
        """`(parameter, parameter)`, whether they are free or not."""
        task = self.task
        means = self.means[target]
        width = len(means)
        most = max(_FEWEST_ROWS_FOR_A_PARAMETER * width, int(_OPERATIONS / (task.n_spins * width**2)))
        steps, weights = self.regressors.weighted_steps(target, most)
        products = np.zeros((width, width))
        for first in range(0, len(steps), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            rooted = self.regressors.of_steps(steps[part], task.trials.n_inputs)
            rooted -= means
            rooted *= np.sqrt(weights[part])[:, None]
            products += rooted.T @ rooted
        sampled = products.diagonal()
        scales = np.sqrt(self.variances[target] / np.where(sampled > 0, sampled, np.inf))
        covariance = products * np.outer(scales, scales)
        np.fill_diagonal(covariance, self.variances[target])
        return self.totals[target] * (covariance + np.outer(means, means))
