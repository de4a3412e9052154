"""Explaining away at the resolution of the correlograms, by a linear model of each target's rate (Hawkes, 1971).

If unit k adds h(u) to a target's rate, then any unit j's correlogram with that target holds h convolved with j's
correlogram with k. That covers a chain through k, and k as a common input.

Paths through unrecorded cells cannot be taken out. They are weak, so they only set a floor under each error.
"""

import numpy as np

from kinising_ppl.analysis.connections.screen import DOUBT, SURE, WORTH_A_LOOK, Screen
from kinising_ppl.analysis.connections.sizes import is_strong

_UNRECORDED_PATHS = 0.02  # of the baseline: the standard deviation of the bump that they give any pair


def _through(screen: Screen, source: int, kernels: dict[int, np.ndarray]) -> np.ndarray:
    """The part of a source's white correlogram with a target that units with these kernels onto the target make."""
    counts = screen.counted.counts[source, list(kernels)].astype(np.float64)
    excess = counts - np.median(counts, axis=1, keepdims=True)
    spectra = np.array(list(kernels.values())) * screen.echoes.spectra[source].conj()
    return screen.echoes.filtered(excess, spectra).sum(0)[screen.echoes.is_used]


def shares_explained(screen: Screen) -> np.ndarray:
    """`(source, target)`: of each pair's bump, by the target's surer inputs."""
    found = screen.found
    shares = np.zeros(found.z.shape)
    n_frequencies = screen.echoes.spectra.shape[1]
    # The z of a strong bump says more about its shape than its size. A direct input is the more correlated one.
    correlations = (
        is_strong(found, screen.bank) * np.abs(screen.sizes.total) / np.sqrt(screen.counted.n_spikes + 1)[:, None]
    )
    for target, is_a_candidate in enumerate((screen.p_values < WORTH_A_LOOK).T & (found.z.T > 0)):
        kernels: dict[int, np.ndarray] = {}  # as spectra
        sources = np.flatnonzero(is_a_candidate)
        for source in sources[np.lexsort((-found.z[sources, target], -correlations[sources, target]))].tolist():
            if kernels:
                expected = screen.contrast(source, target) @ _through(screen, source, kernels)
                shares[source, target] = np.clip(expected / found.height[source, target], 0, 1)
            if screen.p_values[source, target] < SURE:
                left = (1 - shares[source, target]) * screen.excess(source, target)[screen.bank.lags > 0]
                kernels[source] = np.fft.rfft(
                    np.append(0, left / screen.counted.n_spikes[source]), 2 * (n_frequencies - 1)
                )
    return shares


def explained_p_values(screen: Screen, shares: np.ndarray) -> np.ndarray:
    """`(source, target)`: the screen's p-values for what is left of each bump, once indirect paths are allowed for."""
    doubt = screen.doubt + (DOUBT * shares * screen.found.height) ** 2 + (_UNRECORDED_PATHS * screen.sizes.level) ** 2
    return screen.found.with_doubt(doubt, 1 - shares)
