"""Take each unit's own bursts and refractoriness out of the correlograms.

A synapse with the kernel h gives the correlogram h, convolved with the source's autocorrelogram and with the target's
response to its own spikes. Those echoes lie on both sides of zero, and pass for inhibition or for a synapse in reverse.
Each train is therefore replaced by its innovations under its own linear history. Their correlogram has white noise, and
nothing before the synapse acts. Passing it once more through the source's filter leaves h itself.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import toeplitz
from scipy.ndimage import gaussian_filter1d

from kinising_ppl.core.spike_times.correlograms import Correlograms

OWN_HISTORY = 0.02  # seconds
_FLANK = 10  # the bins at each end of a correlogram, which give its level
_SPILL = 2  # bins
_CLEAR_GAP = 1.5  # three standard errors of the root of a count


class Versions(NamedTuple):
    """Some correlograms `(pair, lag)`, all at their own level: as counted, to test on, and to measure on."""

    counted: np.ndarray
    white: np.ndarray
    direct: np.ndarray


@dataclass(frozen=True)
class Echoes:
    """Each unit's whitening filter, as a spectrum `(unit, frequency)`, and the share of its variance that is left."""

    counted: Correlograms
    spectra: np.ndarray
    variances: np.ndarray
    is_used: np.ndarray
    _taken: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, counted: Correlograms) -> "Echoes":
        """By the Yule-Walker equations. The lags that are `is_used` have a whole history on both sides."""
        middle = len(counted.lags) // 2
        n_lags = round(OWN_HISTORY / counted.width)
        autocorrelograms = counted.counts.diagonal().T[:, middle:].astype(np.float64)
        excess = autocorrelograms - autocorrelograms[:, -_FLANK:].mean(1, keepdims=True)
        covariances = excess[:, : n_lags + 1] / counted.n_spikes.clip(1)[:, None]
        covariances[:, 0] = 1 + covariances[:, 0].clip(0)
        weights = np.array([np.linalg.lstsq(toeplitz(each[:-1]), each[1:], rcond=0.05)[0] for each in covariances])
        filters = np.column_stack([np.ones(len(weights)), -weights])
        distances = np.abs(np.arange(len(counted.lags)) - middle)
        is_used = (distances > 0) & (
            distances <= middle - n_lags
        )  # sorting both loses and doubles spikes that coincide
        spectra = rfft(filters, 2 * next_fast_len(middle + n_lags + 1))
        return cls(counted, spectra, (filters * covariances).sum(1).clip(0.1), is_used)

    @property
    def lags(self) -> np.ndarray:
        """Those that are used, in ms."""
        return 1000 * self.counted.lags[self.is_used]

    def filtered(self, excess: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """`(..., lag)` over all lags, convolved with the filters that have these spectra."""
        return irfft(rfft(excess, 2 * (spectra.shape[-1] - 1)) * spectra)[..., : excess.shape[-1]]

    def versions(self, sources: np.ndarray, targets: np.ndarray) -> Versions:
        counts = self.counted.counts[sources, targets].astype(np.float64)
        # A slow hill is left as it is: the filter of a refractory unit would raise it.
        levels = gaussian_filter1d(counts, 1000 * OWN_HISTORY / np.diff(self.lags[:2]).item())
        whitening = self.spectra[targets] * self.spectra[sources].conj()
        white = levels + self.filtered(counts - levels, whitening)
        direct = levels + self.filtered(
            counts - levels, whitening * self.spectra[sources] / self.variances[sources, None]
        )
        versions = np.array([_without_spill(each)[:, self.is_used] for each in (counts, white, direct)])
        for row, pair in enumerate(zip(sources.tolist(), targets.tolist(), strict=True) if self._taken else ()):
            versions[:, row] -= self._taken.get(pair, 0)
        return Versions(*versions)

    def take_out(self, pair: tuple[int, int], counts: np.ndarray) -> None:
        """From now on, this pair's versions lack these `(version, lag)` counts."""
        self._taken[pair] = self._taken.get(pair, 0) + counts


def _without_spill(counts: np.ndarray) -> np.ndarray:
    """What happens at zero lag spills into the bins next to it, and is no synapse.

    Spikes that coincide spill over, the more so on a coarse clock. So beside a peak at zero lag, a lower bin keeps no
    more than the larger of the two bins beyond it. A refractory period follows those spikes, and an electrode's dead
    time reaches past zero too. So beside a peak or a gap, a dip counts only as deep as it is beyond the spill.
    """
    middle = counts.shape[1] // 2
    at_zero, sides = counts[:, middle].clip(0), (counts[:, middle:], counts[:, middle::-1])
    level = np.minimum(*(np.median(side[:, _SPILL + 1 : _SPILL + 1 + _FLANK], axis=1) for side in sides))
    is_a_gap = level > (np.sqrt(at_zero + 1) + _CLEAR_GAP) ** 2
    for side in sides:
        beyond = side[:, 2:4].max(1).clip(0)
        is_a_peak = at_zero > np.maximum(side[:, 1], (np.sqrt(beyond + 1) + 2) ** 2)
        side[is_a_peak, 1] = np.minimum(side[:, 1], beyond)[is_a_peak]
        least = np.minimum(side[:, _SPILL + 1 : _SPILL + 3].min(1), level)[is_a_peak | is_a_gap, None]
        side[is_a_peak | is_a_gap, 1 : _SPILL + 1] = side[is_a_peak | is_a_gap, 1 : _SPILL + 1].clip(least)
    return counts
