"""The cheapest preconditioner: centred regressors, and a scale for each weight."""

from typing import NamedTuple

import numpy as np


class Centring(NamedTuple):
    """A vector starts with a matrix of weights, and each row of that has an intercept.

    Attributes:
        means: in the shape of that matrix, the mean of each weight's regressor. It is zero for the intercept.
        scales: for each entry of the vector, a typical step. It is zero for one that is held.
        intercept: its column.
    """

    means: np.ndarray
    scales: np.ndarray
    intercept: int

    def _matrix(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.means.size].reshape(self.means.shape)

    def move(self, centred: np.ndarray) -> np.ndarray:
        """A change of the weights of centred regressors, as one of the weights themselves."""
        move = centred.copy()
        self._matrix(move)[:, self.intercept] -= (self.means * self._matrix(centred)).sum(1)
        return move

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of `move`."""
        centred = gradient.copy()
        self._matrix(centred)[:] -= self.means * self._matrix(gradient)[:, self.intercept, None]
        return centred
