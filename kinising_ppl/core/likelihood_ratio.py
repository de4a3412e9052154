"""Likelihood ratios from a Gaussian at the mode, which stay true where only a few coincidences are expected.

Along one direction, the log likelihood's curvature is taken to grow exponentially, at the rate `skew`. That is exact
for a count of rare coincidences. It carries the slope and the curvature from the mode to any other value.
"""

import numpy as np
from scipy.special import exprel

from kinising_ppl.core.significance import tempered_chi_square

_LEAST_INFORMATION = 1e-4  # a direction with less is one of which the data says nothing
_LARGEST_EXPONENT = 200.0


def statistic_at(move: np.ndarray, slope: np.ndarray, information: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """The chi-square of the value that lies so far from where the log likelihood has this slope and curvature."""
    growth = np.clip(skew * move, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    return tempered_chi_square(slope - information * move * exprel(growth), information * np.exp(growth), skew)


def statistic_of_no_effect(
    estimates: np.ndarray, slopes: np.ndarray, curvature: np.ndarray, skew: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, the chi-square of all its weights being zero, and its degrees of freedom.

    The log likelihood has these slopes `(..., depth)` and this curvature at the estimates. The weights are split into
    independent directions, with the most skewed last.
    """
    *shape, depth = estimates.shape
    estimates, slopes, skew = (each.reshape(-1, depth) for each in (estimates, slopes, skew))
    curvature = curvature.reshape(-1, depth, depth)
    pairs = np.arange(len(estimates))[:, None]
    order = np.argsort(np.abs(skew), axis=1)
    estimates, slopes, skew = (each[pairs, order] for each in (estimates, slopes, skew))
    curvature = curvature[pairs[..., None], order[..., None], order[:, None]]
    statistic = np.zeros(len(estimates))
    n_directions = np.zeros(len(estimates), dtype=np.int64)
    for k in range(depth):
        is_informed = curvature[:, k, k] > _LEAST_INFORMATION
        information = np.where(is_informed, curvature[:, k, k], 1.0)
        regression = is_informed[:, None] * curvature[:, k] / information[:, None]  # of each later regressor on this
        to_zero = -(regression[:, k:] * estimates[:, k:]).sum(1)
        statistic += is_informed * statistic_at(to_zero, slopes[:, k], information, skew[:, k])
        n_directions += is_informed
        slopes = slopes - regression * slopes[:, k, None]
        curvature = curvature - information[:, None, None] * regression[..., None] * regression[:, None]
    return statistic.reshape(shape), n_directions.reshape(shape)
