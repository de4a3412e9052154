"""The Gaussian over the unknown entries of a chain, as an object. `banded.py` has its loops."""

import math

import numpy as np

from kinising_ppl.core.checks import memory_limit, require_memory
from kinising_ppl.inference.soft import banded

NOTHING = np.empty(0)
_BYTES_FOR_A_FLOAT = 32  # the store of factors doubles as it grows


class Gaussian:
    """The precision is that of the whitened `steps`, each `(N, 2 N)`, plus a diagonal over the unknown entries."""

    def __init__(
        self, steps: np.ndarray, kinds: np.ndarray, unknown: np.ndarray, diagonal: np.ndarray, repeats: np.ndarray
    ) -> None:
        self.steps = steps
        self.kinds = kinds
        self.unknown = unknown
        most = int(memory_limit() / _BYTES_FOR_A_FLOAT)
        self.factors = banded.factorise(steps, kinds, unknown, diagonal, repeats, most)
        share_done = self.factors.first_rows[-1] / len(kinds)
        if share_done < 1:
            advice = "Uneven steps and gaps each need factors of their own. Pass fewer rows at a time."
            require_memory(memory_limit() / share_done, "Smoothing these traces", advice)

    def _for_each_row(self, of_runs: np.ndarray) -> np.ndarray:
        return np.repeat(of_runs, np.diff(self.factors.first_rows))

    def log_volumes(self) -> np.ndarray:
        """Each row's share of the logarithm of the integral of exp(-x^T precision x / 2)."""
        return self._for_each_row(self.factors.sizes * math.log(2 * math.pi) - self.factors.log_determinants) / 2

    def sizes(self) -> np.ndarray:
        """The number of unknown entries in each row."""
        return self._for_each_row(self.factors.sizes)

    def eliminated(self, vector: np.ndarray) -> np.ndarray:
        result = vector.copy()
        banded.eliminate(self.factors, result)
        return result

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """The covariance times a vector."""
        return banded.substitute(self.factors, self.eliminated(vector), NOTHING)

    def draw_around(self, mean: np.ndarray, n_samples: int, generator: np.random.Generator) -> np.ndarray:
        """`(sample, row, N)` draws."""
        require_memory(16.0 * n_samples * mean.size, f"Holding {n_samples} paths", "Lower n_samples.")
        zeros = np.zeros(np.count_nonzero(self.unknown))
        draws = np.repeat(mean[None], n_samples, axis=0)
        for draw in draws:
            draw[self.unknown] += banded.substitute(self.factors, zeros, generator.standard_normal(len(zeros)))
        return draws

    def variances(self) -> np.ndarray:
        """`(row, N)`, zero where known."""
        variances = np.zeros(self.unknown.shape)
        banded.spread(self.factors, self.kinds, self.unknown, variances, NOTHING, np.empty((0, 0, 0)))
        return variances

    def variances_and_moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also, for each kind of step, the weighted sum of the covariances of [x(t - 1), x(t)]."""
        variances = np.zeros(self.unknown.shape)
        width = self.steps.shape[-1]
        moments = np.zeros((len(self.steps), width, width))
        banded.spread(self.factors, self.kinds, self.unknown, variances, weights, moments)
        return variances, moments
