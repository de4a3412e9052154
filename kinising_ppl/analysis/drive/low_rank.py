"""A few factors that several matrices share: Y_k = U A_k U^T + noise + a few outliers.

A drive z with loadings U adds U E[z | past] to the fields, and a spin's past tells of z in proportion to its own
loadings. So the controls and the couplings that it fakes, at every lag, have this form. Real couplings are
the outliers. It is confounder adjustment as in Wang, Zhao, Hastie and Owen (2017), with the same factors
on both sides.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MOST_FACTORS = 12
_BISQUARE = 4.0  # standard deviations, beyond which an entry has no weight
_MEDIAN_SIZE = 0.6745  # of a standard normal number
_ITERATIONS = 60
_SETTLED = 0.02  # standard errors
_MOST_LEVERAGE = 0.8
_SPINS_FOR_A_FACTOR = 5


class Matrices(NamedTuple):
    """`(k, spin, spin)` values and their variances, which are near 1, or infinite for an entry that is missing.

    The first `n_symmetric` matrices are symmetric, noise included.
    """

    values: np.ndarray
    variances: np.ndarray
    n_symmetric: int

    @property
    def shares(self) -> np.ndarray:
        """`(k, 1, 1)`: how much each entry counts, since those of a symmetric matrix stand twice."""
        return np.where(np.arange(len(self.values)) < self.n_symmetric, 0.5, 1).astype(np.float32)[:, None, None]


@dataclass
class LowRank:
    """The orthonormal `factors` U, the `cores` A_k, and what they give."""

    matrices: Matrices
    factors: np.ndarray
    cores: np.ndarray

    @property
    def fitted(self) -> np.ndarray:
        return self.factors @ self.cores @ self.factors.T

    def _robustness(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's weight, from 0 to 1; and `(k, 1, 1)`, each matrix's scatter in standard errors, at least 1."""
        variances = self.matrices.variances
        sizes = np.abs(residuals) / np.sqrt(variances)
        stride = 1 + len(self.factors) ** 2 // 20_000
        medians = [
            np.median(each.flat[::stride][np.isfinite(of.flat[::stride])])
            for each, of in zip(sizes, variances, strict=True)
        ]
        scatter = np.maximum(np.array(medians) / _MEDIAN_SIZE, 1)[:, None, None]
        return (1 - (sizes / (_BISQUARE * scatter)) ** 2).clip(0) ** 2 / np.maximum(variances, 1), scatter

    def refine(self) -> None:
        """Alternate least squares, in which an entry gives way to the fit as far as it lacks weight."""
        fitted = self.fitted
        for _ in range(_ITERATIONS):
            residuals = self.matrices.values - fitted
            weights, scatter = self._robustness(residuals)
            filled = fitted + weights * residuals
            self.cores = self.factors.T @ filled @ self.factors
            cores = self.cores * self.matrices.shares / scatter**2
            moved = (filled @ self.factors @ cores.mT + filled.mT @ self.factors @ cores).sum(0)
            self.factors = np.linalg.qr(moved)[0]
            self.cores = self.factors.T @ filled @ self.factors
            fitted, before = self.fitted, fitted
            if np.sqrt(np.mean(((fitted - before) / scatter) ** 2)) < _SETTLED / 10:
                return

    def next_factor(self) -> tuple[np.ndarray, bool]:
        """The leading direction of what is left, and whether it stands above the edge of the noise."""
        residuals = self.matrices.values - self.fitted
        weights, scatter = self._robustness(residuals)
        left = np.sqrt(weights) * residuals / scatter
        sizes, directions = np.linalg.eigh(((left @ left.mT + left.mT @ left) * self.matrices.shares).sum(0))
        n = len(directions)
        n_columns = 2 * self.matrices.shares.sum() * n
        return directions[:, -1], bool(
            np.sqrt(sizes[-1]) > np.sqrt(sizes.sum() / n / n_columns) * (np.sqrt(n) + np.sqrt(n_columns))
        )

    def predictions(self) -> tuple[np.ndarray, np.ndarray]:
        """What the other entries predict for each entry, and the variance of that."""
        fitted = self.fitted
        residuals = self.matrices.values - fitted
        weights, scatter = self._robustness(residuals)
        cores = self.cores / scatter
        information = ((cores @ cores.mT + cores.mT @ cores) * self.matrices.shares).sum(0)
        inverse = np.linalg.pinv(information, hermitian=True)
        lengths = (self.factors**2).sum(1)
        by_source, by_target = (
            ((self.factors @ each.mT @ inverse @ each) * self.factors).sum(-1) for each in (cores, cores.mT)
        )
        # A spin's loadings come from the other spins alone, since the diagonal is missing.
        of_loadings = by_source[:, None] / (1 - lengths[:, None]).clip(0.1) + by_target[..., None] / (1 - lengths).clip(
            0.1
        )
        leverage = (of_loadings + np.outer(lengths, lengths)).clip(max=_MOST_LEVERAGE)
        return fitted - residuals * weights * leverage / (1 - weights * leverage), leverage / (1 - leverage)


def low_rank(matrices: Matrices) -> list[LowRank]:
    """One factor, and then more for as long as one stands out. They never have half as many numbers as a matrix has.

    Many factors among few spins are poorly fixed. So it then also returns the fits with down to half as many.
    """
    k, n, _ = matrices.values.shape
    fits = [LowRank(matrices, np.zeros((n, 0), dtype=np.float32), np.zeros((k, 0, 0), dtype=np.float32))]
    for rank in range(min(MOST_FACTORS, math.isqrt(n * (n - 1) // 2))):
        direction, stands_out = fits[-1].next_factor()
        if rank and not stands_out:
            break
        factors = np.linalg.qr(np.column_stack([fits[-1].factors, direction]))[0]
        fits.append(LowRank(matrices, factors, factors.T @ fits[-1].fitted @ factors))
        fits[-1].refine()
    rank = len(fits) - 1
    return fits[min(rank, 1 + max(rank // 2, n // _SPINS_FOR_A_FACTOR)) :]


def mean_prediction(fits: list[LowRank]) -> tuple[np.ndarray, np.ndarray]:
    """Their `predictions` together. Where they disagree, the variance is larger by as much."""
    means, variances = map(np.array, zip(*(fit.predictions() for fit in fits), strict=True))
    return means.mean(0), variances.mean(0) + means.var(0)
