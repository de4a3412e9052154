"""How large each bump is. A strong one is measured without a shape, since no shape of the bank fits it well enough.

What a shape leaves over would bend the baseline, bias the size, and pass for a synapse in the other direction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kinising_ppl.analysis.connections.bumps import STRONG, Bumps
from kinising_ppl.analysis.connections.shapes import Bank

_TAIL = 0.03  # of a bump's peak
_FLANK = 4  # bins on each side


class Sizes(NamedTuple):
    """For each pair, in counts: the baseline under its bump, the bump's peak and its sum. The latency is in ms."""

    latency: np.ndarray
    level: np.ndarray
    peak: np.ndarray
    peak_error: np.ndarray
    total: np.ndarray
    total_error: np.ndarray

    @classmethod
    def of(cls, found: Bumps, bank: Bank) -> Sizes:
        """Those of the fitted bumps."""
        areas = bank.bumps.sum(1)[found.number]
        errors = found.error * np.abs(found.size / np.where(found.height != 0, found.height, np.inf)).clip(0.5, 2)
        return cls(
            bank.peaks[found.number], found.level.copy(), found.size.copy(), errors, found.size * areas, errors * areas
        )


def is_strong(found: Bumps, bank: Bank) -> np.ndarray:
    return (found.z > STRONG) & ~bank.is_slow[found.number]


def window_of(number: int, bank: Bank) -> np.ndarray:
    """The bins of a bump, and one on each side."""
    is_high = bank.bumps[number] > _TAIL
    return (is_high | np.roll(is_high, -1) | np.roll(is_high, 1)) & (bank.lags > 0)


def bridge(window: np.ndarray, is_taken: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """`(bin of the window, lag)`: weights that draw a line across it, from the nearest bins that are not taken."""
    free = np.flatnonzero(~(is_taken | window))
    n_before = np.searchsorted(free, np.argmax(window))
    flanks = free[max(n_before - _FLANK, 0) : n_before + _FLANK]
    weights = np.zeros((window.sum(), len(lags)))
    weights[:, flanks] = np.vander(lags[window], 2) @ np.linalg.pinv(np.vander(lags[flanks], 2))
    return weights


def counted_size(
    direct: np.ndarray, window: np.ndarray, is_taken: np.ndarray, lags: np.ndarray
) -> tuple[list[float], np.ndarray]:
    """The fields of `Sizes` for the counts within a window over a line between its flanks, and that excess by lag."""
    weights = bridge(window, is_taken, lags)
    line = (weights @ direct).clip(0.5 / _FLANK)
    excess = np.zeros(len(lags))
    excess[window] = direct[window] - line
    top = np.abs(excess[window]).argmax()
    variances = np.maximum(direct, line[top])
    # The gain is a ratio, so the error of the line counts in proportion to it.
    gain = direct[window][top] / line[top]
    peak_error = np.sqrt(variances[window][top] + gain**2 * weights[top] ** 2 @ variances)
    total_error = np.sqrt(variances[window].sum() + weights.sum(0) ** 2 @ variances)
    return [lags[window][top], line[top], excess[window][top], peak_error, excess.sum(), total_error], excess
