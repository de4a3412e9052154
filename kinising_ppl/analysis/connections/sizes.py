"""How large each bump is. A strong one is measured without a shape, since no shape of the bank fits it well enough.

What a shape leaves over would bend the baseline, bias the size, and pass for a synapse in the other direction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from kinising_ppl.analysis.connections.bumps import Bank, Bumps

_STRONG = 8.0  # a z
_TAIL = 0.03  # of a bump's peak
_FLANK = 4  # bins on each side


class Sizes(NamedTuple):
    """In counts. The first two are `(pair, lag)`, and the rest have one entry for each pair."""

    baseline: np.ndarray
    excess: np.ndarray
    latency: np.ndarray  # ms
    level: np.ndarray  # of the baseline, under the bump
    peak: np.ndarray
    peak_error: np.ndarray
    total: np.ndarray
    total_error: np.ndarray


def strong_windows(found: Bumps, bank: Bank) -> np.ndarray:
    """`(pair, lag)`: the bins of each strong bump, and the one before them."""
    is_high = bank.bumps > _TAIL
    windows = (is_high | np.roll(is_high, -1, axis=1)) & (bank.lags > 0)
    return windows[found.number] & (found.z > _STRONG)[:, None]


def _bridge(window: np.ndarray, is_taken: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """`(bin of the window, lag)`: weights that draw a line across it, from the nearest bins that are not taken."""
    free = np.flatnonzero(~is_taken)
    n_before = np.searchsorted(free, np.argmax(window))
    flanks = free[max(n_before - _FLANK, 0) : n_before + _FLANK]
    weights = np.zeros((window.sum(), len(lags)))
    weights[:, flanks] = np.vander(lags[window], 2) @ np.linalg.pinv(np.vander(lags[flanks], 2))
    return weights


def cut_out(counts: np.ndarray, windows: np.ndarray, is_taken: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Correlograms in which a line stands for the bins of each window."""
    rest = counts.copy()
    for own, window, taken in zip(rest, windows, is_taken, strict=True):
        own[window] = (_bridge(window, taken, lags) @ own).clip(0)
    return rest


def sizes_of(counts: np.ndarray, found: Bumps, bank: Bank, windows: np.ndarray, is_taken: np.ndarray) -> Sizes:
    """The fitted bumps, but within each of the `windows` the counts themselves, over a line between its flanks."""
    shapes = bank.bumps[found.number]
    areas = shapes.sum(1)
    sizes = Sizes(
        baseline=found.baseline.copy(),
        excess=(found.height[:, None] * shapes).astype(np.float32),
        latency=bank.peaks[found.number],
        level=(found.baseline * shapes).sum(1) / areas,
        peak=found.height.copy(),
        peak_error=found.error.copy(),
        total=found.height * areas,
        total_error=found.error * areas,
    )
    for pair in np.flatnonzero(windows.any(1)):
        own, window = counts[pair], windows[pair]
        bridge = _bridge(window, is_taken[pair], bank.lags)
        line = (bridge @ own).clip(0.5 / _FLANK)
        excess = own[window] - line
        top = excess.argmax()
        is_free = ~is_taken[pair]
        sizes.baseline[pair] = uniform_filter1d(np.interp(bank.lags, bank.lags[is_free], own[is_free]), 2 * _FLANK + 1)
        sizes.baseline[pair, window] = line
        sizes.excess[pair] = 0
        sizes.excess[pair, window] = excess
        sizes.latency[pair], sizes.level[pair], sizes.peak[pair] = bank.lags[window][top], line[top], excess[top]
        # The gain is a ratio, so the error of the line counts in proportion to it.
        gain = own[window][top] / line[top]
        sizes.peak_error[pair] = np.sqrt(own[window][top] + gain**2 * bridge[top] ** 2 @ np.maximum(own, line[top]))
        sizes.total[pair] = excess.sum()
        sizes.total_error[pair] = np.sqrt(own[window].sum() + bridge.sum(0) ** 2 @ own)
    return sizes
