"""Explaining away at the resolution of the correlograms, by a linear model of each target's rate (Hawkes, 1971).

If unit k adds h(u) to a target's rate, then any unit j's correlogram with that target holds h convolved with j's
correlogram with k. That covers a chain through k, and k as a common input. The target itself is such a k: its bursts
echo whatever made it fire, a synapse in the other direction included.

Paths through unrecorded cells cannot be taken out. They are weak, so they only set a floor under each error.
"""

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import log_ndtr

from kinising_ppl.analysis.connections.screen import Screen
from kinising_ppl.core.spike_times.correlograms import Correlograms

_DOUBT = 0.5  # of an explanation, since neurons are not linear
_UNRECORDED_PATHS = 0.02  # of the baseline: the standard deviation of the bump that they give any pair
_WORTH_EXPLAINING = 0.05  # a p-value
_OWN_LAGS = 20  # bins
_FLANK = 10  # the bins at each end of a correlogram, which give its level


def _own_filter(counted: Correlograms, unit: int) -> np.ndarray:
    """What a spike adds to the unit's own expected count in each later bin, by the Yule-Walker equations."""
    middle = len(counted.lags) // 2
    own = counted.counts[unit, unit, middle:].astype(np.float64)
    excess = (own - own[-_FLANK:].mean())[: _OWN_LAGS + 1] / max(counted.n_spikes[unit], 1)
    covariance = toeplitz(np.append(1, excess[1:-1]))
    return np.append(0, np.linalg.lstsq(covariance, excess[1:], rcond=0.05)[0])


def _through(counted: Correlograms, source: int, middleman: int, kernel: np.ndarray) -> np.ndarray:
    """The part of the source's correlogram with a target that a unit with this filter onto the target makes."""
    counts = counted.counts[source, middleman].astype(np.float64)
    return np.convolve(counts - np.median(counts), kernel)[: len(counts)]


def _shares_explained(screen: Screen) -> np.ndarray:
    """Of each pair's bump, by the target's bursts and by its surer inputs."""
    counted, found = screen.counted, screen.found
    is_used = counted.lags != 0
    shares = np.zeros(len(found.z))
    pairs = np.flatnonzero(found.p_value < _WORTH_EXPLAINING)
    for target in np.unique(screen.targets[pairs]):
        filters = {target: _own_filter(counted, target)}
        own = pairs[screen.targets[pairs] == target]
        for pair in own[np.argsort(-np.abs(found.z[own]))]:
            source = screen.sources[pair]
            expected = np.sum([_through(counted, source, unit, kernel) for unit, kernel in filters.items()], axis=0)
            shares[pair] = np.clip(found.contrast[pair] @ expected[is_used] / found.height[pair], 0, 1)
            left = (1 - shares[pair]) * screen.sizes.excess[pair, screen.bank.lags > 0]
            filters[source] = np.append(0, left / counted.n_spikes[source])
    return shares


def explained_p_values(screen: Screen) -> np.ndarray:
    """The screen's p-values for what is left of each bump, once indirect paths are allowed for."""
    found = screen.found
    shares = _shares_explained(screen)
    variance = found.error**2 + (_DOUBT * shares * found.height) ** 2 + (_UNRECORDED_PATHS * screen.sizes.level) ** 2
    z = (1 - shares) * np.abs(found.height) / np.sqrt(variance).clip(1e-300)
    among_all_bumps = 0.05 * np.exp(log_ndtr(-z) - log_ndtr(-found.critical))
    return np.maximum(-np.expm1(-among_all_bumps), found.p_value)
