"""What a correlogram may look like: a smooth baseline, with any hill or rhythm, and the bump of a synapse.

Times are in ms. The square roots of counts have one variance, which lets all pairs share the same few matrices.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

BUMP_HEIGHT = 5.0  # the prior standard deviation, in those of a bin's noise
_TIME_CONSTANTS = (0.5, 1.0, 2.0, 4.0)  # of alpha functions
# For each width. A relay may be more precise than a bin, and strong inhibition silences a cell with sharp ends.
_SPACING_OF_BOXES = {1.0: 0.5, 3.0: 1.0, 4.5: 1.0}
_SLOW_DECAYS = (8.0, 16.0)  # as of an inhibitory potential; these rise within 1 ms
_SHORTEST_DELAY = 0.5
_USUAL_LATENCY = 6.5
_BEYOND_THE_USUAL = 0.15  # the prior share of the bumps that peak later
_ROUGHNESS = np.geomspace(1e-4, 3.0, 14)  # standard deviations of the spline's second derivative
_HILL_HEIGHT = 10.0
_OF_A_RHYTHM = 0.25  # of that height; even a rhythm that no single pair shows clearly can fake a bump


class Bank(NamedTuple):
    """Bumps `(bump, lag)` of height 1, the time of each one's peak, and which of them decay slowly."""

    lags: np.ndarray
    bumps: np.ndarray
    peaks: np.ndarray
    is_slow: np.ndarray

    @classmethod
    def of(cls, lags: np.ndarray, max_latency: float) -> Bank:
        """Each bump is averaged over a bin."""
        fine = lags[:, None] + (lags[1] - lags[0]) * np.linspace(-0.45, 0.45, 10)
        found = [
            (1.0 * ((fine > delay) & (fine < delay + width)), delay + width / 2, False)
            for width, spacing in _SPACING_OF_BOXES.items()
            for delay in np.arange(_SHORTEST_DELAY, min(max_latency, _USUAL_LATENCY) - width / 2, spacing)
        ]
        for constant in _TIME_CONSTANTS:
            for delay in np.arange(_SHORTEST_DELAY, max_latency - constant + 1e-9, 1.0):
                ages = np.maximum(fine - delay, 0) / constant
                found.append((ages * np.exp(-ages), delay + constant, False))
        for decay in _SLOW_DECAYS:
            rise = np.log(decay) * decay / (decay - 1)
            for delay in np.arange(_SHORTEST_DELAY, min(max_latency, _USUAL_LATENCY) - rise, 1.0):
                ages = np.maximum(fine - delay, 0)
                found.append((np.exp(-ages / decay) - np.exp(-ages), delay + rise, True))
        bumps, peaks, is_slow = map(np.array, zip(*found, strict=True))
        bumps = bumps.mean(-1)
        return cls(lags, bumps / bumps.max(1, keepdims=True), peaks, is_slow)

    @property
    def prior(self) -> np.ndarray:
        """The probability of each bump, before the recording has shown which are usual."""
        is_usual = self.peaks <= _USUAL_LATENCY
        return (1 - _BEYOND_THE_USUAL) * is_usual / is_usual.sum() + _BEYOND_THE_USUAL / len(self.peaks)


def _drives(lags: np.ndarray) -> Iterator[tuple[float, list[np.ndarray]]]:
    """Each kind of fast shared drive: its prior probability, and its variants as shapes `(shape, lag)`."""
    yield 0.5, [np.zeros((0, len(lags)))]
    # A drive that is not smooth makes a hill with a corner, which is off zero if it reaches one unit later. Only a hill
    # at zero may be narrow, or it could pass for a synapse.
    for constant in (1.0, 3.0):
        yield 0.25 / 3, [np.exp(-np.abs(lags) / constant)[None]]
    # A smooth drive makes a round hill, and what a corner would leave of that passes for a slow bump.
    yield 0.25 / 3, [np.stack([np.exp(-np.abs(lags) / 10), np.exp(-((lags / 10) ** 2) / 2)])]
    yield 0.15, [np.exp(-np.abs(lags - centre) / 10)[None] for centre in range(-36, 37, 3) if centre]
    for hertz in (20, 30, 45, 65, 90):
        phases = 2 * np.pi * hertz * lags / 1000
        for cycles in (0.35, 1.5):  # over which a rhythm keeps its phase
            envelope = _OF_A_RHYTHM * np.exp(-np.abs(phases) / (2 * np.pi * cycles))
            yield 0.01, [envelope * np.stack([np.cos(phases), np.sin(phases)])]


class Baselines(NamedTuple):
    """Gaussian laws for a correlogram's roots: noise, a spline and a drive's shapes. The level and the slope are free.

    Attributes:
        precisions: `(baseline, lag, lag)`. The first `n_plain` have no drive.
        log_weights: each one's normaliser, and its prior probability within its kind of drive.
        kinds: of its drive.
        prior: the probability of each kind.
    """

    precisions: np.ndarray
    log_weights: np.ndarray
    kinds: np.ndarray
    prior: np.ndarray
    n_plain: int = len(_ROUGHNESS)

    @classmethod
    def of(cls, lags: np.ndarray) -> Baselines:
        off_the_line = null_space(np.stack([np.ones(len(lags)), lags]))
        spline = np.abs(lags[:, None] - lags) ** 3 / 12  # integrated Brownian motion, up to a line
        sizes, axes = np.linalg.eigh(off_the_line.T @ spline @ off_the_line)
        axes = off_the_line @ axes
        variances = 1 + _ROUGHNESS[:, None] ** 2 * sizes
        plain = axes / variances[:, None] @ axes.T
        precisions, log_weights, kinds = [], [], []
        prior, all_variants = zip(*_drives(lags), strict=True)
        for kind, variants in enumerate(all_variants):
            for shapes in variants:  # by Woodbury's identity
                projected = _HILL_HEIGHT * shapes @ plain
                inner = np.eye(len(shapes)) + _HILL_HEIGHT * projected @ shapes.T
                precisions.append(plain - projected.mT @ np.linalg.solve(inner, projected))
                log_weights.append(
                    -(np.log(variances).sum(1) + np.linalg.slogdet(inner)[1]) / 2 - np.log(len(variants))
                )
                kinds += [kind] * len(_ROUGHNESS)
        return cls(np.concatenate(precisions), np.concatenate(log_weights), np.array(kinds), np.array(prior))
