"""A test for a sharp, causal excess of one unit's spikes after another's.

A drive that two units share gives their correlogram a smooth hill on both sides of zero. A synapse adds a narrow bump
on one side. So the baseline is a smoothing spline, and the test is for a bump that the spline cannot explain. Square
roots of counts have one variance, which lets all pairs share the few matrices that this takes.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import logsumexp, ndtr

from kinising_ppl.core.significance import tempered_chi_square
from kinising_ppl.core.threads import in_chunks

# Bumps are alpha functions. Each time constant has delays at a spacing that suits it. All times here are in ms.
_SPACING_OF_DELAYS = {0.5: 1.0, 1.0: 1.0, 2.0: 2.0, 4.0: 2.0}
_SHORTEST_DELAY = 0.5
_BEYOND_THE_RANGE = 0.05  # the prior share of the bumps whose latency the recording does not suggest
_RANGES = (3.5, 4.5, 6.5, 9.0, 13.0, 18.0)  # candidates for the longest usual latency
_USUAL_RANGE = 6.5
_FOR_ANOTHER_RANGE = 3.0  # nats
_SHARES = np.geomspace(1e-3, 0.5, 10)  # of the pairs that have a bump
_BUMP_HEIGHT = 5.0  # the prior standard deviation, in those of a bin's noise
_SHARE_CONNECTED = 0.1  # the prior probability of a bump. It serves only to choose the baseline.
_ROUGHNESS = np.geomspace(1e-4, 3.0, 14)  # standard deviations of the spline's second derivative
# A drive that is not smooth makes a hill with a corner. Its time constant and its centre, which is off zero if the
# drive reaches one unit later. Only a hill at zero may be narrow, or it could pass for a synapse.
_HILLS = (None, (3.0, 0.0), *((10.0, float(centre)) for centre in range(-36, 37, 3)))
_HILL_HEIGHT = 10.0
_GRID_OF_Z = np.linspace(1.5, 6, 46)


class _Baseline(NamedTuple):
    """A Gaussian law for a correlogram's roots, without the bump that is tested for."""

    precision: np.ndarray
    log_weight: float  # its prior probability and its normaliser


class Bank(NamedTuple):
    """Bumps `(bump, lag)` of height 1, the time of each one's peak, and which lie in the recording's usual range."""

    lags: np.ndarray
    bumps: np.ndarray
    peaks: np.ndarray
    is_usual: np.ndarray

    @classmethod
    def of(cls, lags: np.ndarray, width: float, max_latency: float) -> Bank:
        """Each bump is averaged over a bin."""
        fine = lags[:, None] + width * np.linspace(-0.45, 0.45, 10)
        shapes = [
            (delay, constant)
            for constant, spacing in _SPACING_OF_DELAYS.items()
            for delay in np.arange(_SHORTEST_DELAY, max_latency - constant + 1e-9, spacing)
        ]
        ages = np.array([np.maximum(fine - delay, 0) / constant for delay, constant in shapes])
        bumps = (ages * np.exp(-ages)).mean(-1)
        return cls(lags, bumps / bumps.max(1, keepdims=True), np.sum(shapes, axis=1), np.ones(len(shapes), dtype=bool))

    def within(self, latency: float) -> Bank:
        return self._replace(is_usual=self.peaks <= latency)

    @property
    def weights(self) -> np.ndarray:
        """The prior probability of each bump."""
        return (1 - _BEYOND_THE_RANGE) * self.is_usual / self.is_usual.sum() + _BEYOND_THE_RANGE / len(self.peaks)

    def both_ways(self) -> Bank:
        return Bank(self.lags, np.vstack([self.bumps, self.bumps[:, ::-1]]), *(np.tile(each, 2) for each in self[2:]))


class Bumps(NamedTuple):
    """The likeliest bump of each pair. The last three are `(pair, lag)`.

    Attributes:
        number: in the bank.
        z: signed, and tempered where counts are few.
        p_value: among all bumps.
        critical: the z at which that would be 0.05.
        height: in counts a bin.
        error: of the height.
        gains: `(pair, bump)`, the log evidence of each bump over none.
        baseline: the counts to expect without the bump.
        contrast: what gives the height from the counts.
    """

    number: np.ndarray
    z: np.ndarray
    p_value: np.ndarray
    critical: np.ndarray
    height: np.ndarray
    error: np.ndarray
    gains: np.ndarray
    baseline: np.ndarray
    contrast: np.ndarray

    @classmethod
    def joined(cls, parts: list[Bumps]) -> Bumps:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, pairs: np.ndarray) -> Bumps:
        return Bumps(*(each[pairs] for each in self))


def _baseline(lags: np.ndarray, roughness: float, shapes: list[np.ndarray], probability: float) -> _Baseline:
    """Noise, a spline, and these shapes with normal weights. The level and the slope are free."""
    off_the_line = null_space(np.stack([np.ones(len(lags)), lags])).T
    spline = np.abs(lags[:, None] - lags) ** 3 / 12  # integrated Brownian motion, up to a line
    covariance = np.eye(len(lags)) + roughness**2 * spline + sum(np.outer(shape, shape) for shape in shapes)
    covariance = off_the_line @ covariance @ off_the_line.T
    precision = off_the_line.T @ np.linalg.solve(covariance, off_the_line)
    return _Baseline(precision, np.log(probability) - np.linalg.slogdet(covariance)[1] / 2)


def _hill(lags: np.ndarray, hill: tuple[float, float] | None) -> list[np.ndarray]:
    return [] if hill is None else [_HILL_HEIGHT * np.exp(-np.abs(lags - hill[1]) / hill[0])]


def _gains(residuals: np.ndarray, baseline: _Baseline, bank: Bank) -> np.ndarray:
    """`(pair, bump)`: the log evidence of each bump over none."""
    informations = (bank.bumps @ baseline.precision * bank.bumps).sum(1) * _BUMP_HEIGHT**2
    return ((residuals @ bank.bumps.T * _BUMP_HEIGHT) ** 2 / (1 + informations) - np.log1p(informations)) / 2


def _log_evidence(roots: np.ndarray, baseline: _Baseline, bank: Bank) -> np.ndarray:
    """For each pair, whether it has a bump or not."""
    residuals = roots @ baseline.precision
    gains = _gains(residuals, baseline, bank)
    highest = gains.max(1)
    ratios = np.exp(np.maximum(gains - highest[:, None], -60).astype(np.float32)) @ bank.weights.astype(np.float32)
    either = np.logaddexp(np.log(1 - _SHARE_CONNECTED), highest + np.log(_SHARE_CONNECTED * ratios))
    return baseline.log_weight - (residuals * roots).sum(1) / 2 + either


def _likeliest(roots: np.ndarray, baselines: list[_Baseline], bank: Bank) -> np.ndarray:
    """For each pair, the number of its baseline."""

    def of_some(pairs: np.ndarray) -> np.ndarray:
        return np.argmax([_log_evidence(roots[pairs], baseline, bank) for baseline in baselines], axis=0)

    return np.concatenate(list(in_chunks(of_some, np.arange(len(roots)))))


def _chance_of_any(z: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """That some bump reaches z, bounded along a tree of neighbouring bumps (Hunter, 1976; Efron, 1997)."""
    spreads = np.sqrt(covariance.diagonal())
    angles = np.arccos(np.abs(covariance / np.outer(spreads, spreads)).clip(0, 1 - 1e-12))
    along_the_tree = 2 * ndtr(-z) + minimum_spanning_tree(angles).sum() / np.pi * np.exp(-(z**2) / 2)
    return np.minimum(along_the_tree, 2 * len(covariance) * ndtr(-z))


def _test(counts: np.ndarray, roots: np.ndarray, baseline: _Baseline, bank: Bank) -> Bumps:
    """The bumps of the usual range share most of the level of the test, and all bumps share the rest."""
    precision = baseline.precision
    contrasts = bank.bumps @ precision
    covariance = contrasts @ bank.bumps.T
    # The contrasts also vary with the baseline, by this factor more than with the counting noise alone.
    inflation = covariance.diagonal() / (contrasts**2).sum(1)
    smooth = np.maximum(counts - counts @ precision, counts.mean(1, keepdims=True) / 4)
    residuals = roots @ precision
    scores = counts @ contrasts.T
    noise = smooth @ contrasts.T**2
    skew = smooth @ contrasts.T**3 / np.where(noise > 0, noise, np.inf)
    best_square = ((residuals @ bank.bumps.T) ** 2 / covariance.diagonal()).max(1)
    dispersion = np.maximum(((residuals * roots).sum(1) - best_square) / (len(precision) - 3), 1)  # as from bursts
    sizes = np.sqrt(tempered_chi_square(scores, noise, skew) / inflation / dispersion[:, None])

    def chances(z: np.ndarray) -> np.ndarray:
        """`(2, ...)`: for a bump beyond the usual range, and for one within it."""
        beyond = _chance_of_any(z, covariance)
        if bank.is_usual.all():
            return np.stack([beyond, beyond])
        within = _chance_of_any(z, covariance[np.ix_(bank.is_usual, bank.is_usual)])
        return np.stack([beyond / _BEYOND_THE_RANGE, within / (1 - _BEYOND_THE_RANGE)])

    pairs = np.arange(len(counts))
    best = (sizes**2 / 2 + np.log(bank.weights)).argmax(1)
    z, side = sizes[pairs, best], bank.is_usual[best].astype(np.int64)
    at_z, on_the_grid = np.split(chances(np.append(z, _GRID_OF_Z)), [len(z)], axis=1)
    critical = np.array([np.interp(np.log(0.05), np.log(each[::-1]), _GRID_OF_Z[::-1]) for each in on_the_grid])
    information = covariance.diagonal()[best]
    height = scores[pairs, best] / information
    plain_error = np.sqrt(noise[pairs, best] * inflation[best] * dispersion) / information
    without = counts - height[:, None] * bank.bumps[best]
    return Bumps(
        number=best,
        z=np.sign(height) * z,
        p_value=-np.expm1(-at_z[side, pairs]),
        critical=critical[side],
        height=height,
        error=np.where(z > 1e-6, np.abs(height) / z.clip(1e-6), plain_error),
        gains=(_gains(residuals, baseline, bank) / dispersion[:, None]).astype(np.float32),
        baseline=(without - without @ precision).astype(np.float32),
        contrast=(contrasts[best] / information[:, None]).astype(np.float32),
    )


def find_bumps(counts: np.ndarray, bank: Bank) -> Bumps:
    """Test each pair under its own baseline: first its hill is chosen, then its roughness and any reverse synapse."""
    lags = bank.lags
    roots = 2 * np.sqrt(counts + 3 / 8)  # Anscombe (1948)
    with_each_hill = [
        _baseline(lags, roughness, _hill(lags, hill), 1.0 if hill is None else 1 / len(_HILLS))
        for hill, roughness in itertools.product(_HILLS, _ROUGHNESS)
    ]
    first_choice = _likeliest(roots, with_each_hill, bank.both_ways())
    # A pair's likeliest reverse bump is the only one that its baseline may take in.
    backward = bank._replace(bumps=bank.bumps[:, ::-1])
    reverses = np.full(len(roots), -1)
    for index in np.unique(first_choice):
        own = first_choice == index
        baseline = with_each_hill[index]
        odds = _gains(roots[own] @ baseline.precision, baseline, backward) + np.log(_SHARE_CONNECTED * bank.weights)
        reverses[own] = np.where(odds.max(1) > 0, odds.argmax(1), -1)
    parts, order = [], []
    for index, reverse in np.unique(np.column_stack([first_choice, reverses]), axis=0):
        own = np.flatnonzero((first_choice == index) & (reverses == reverse))
        hill, roughness = divmod(index, len(_ROUGHNESS))
        baselines = [with_each_hill[index]]
        if reverse >= 0:
            shapes = [*_hill(lags, _HILLS[hill]), _BUMP_HEIGHT * backward.bumps[reverse]]
            baselines = [
                _baseline(lags, each, shapes, 1.0) for each in _ROUGHNESS[max(roughness - 3, 0) : roughness + 2]
            ]
        chosen = np.argmax([_log_evidence(roots[own], baseline, bank) for baseline in baselines], axis=0)
        for number in np.unique(chosen):
            order.append(own[chosen == number])
            parts.append(_test(counts[order[-1]], roots[order[-1]], baselines[number], bank))
    return Bumps.joined(parts).at(np.argsort(np.concatenate(order)))


def usual_range(gains: np.ndarray, bank: Bank) -> float:
    """The longest latency of most bumps, by the evidence of all pairs. It is 6.5 ms unless they show another."""

    def log_evidence(latency: float) -> float:
        with_a_bump = logsumexp(gains + np.log(bank.within(latency).weights), axis=1)
        best = np.logaddexp(np.log1p(-_SHARES), with_a_bump[:, None] + np.log(_SHARES)).sum(0).max()
        return best - _FOR_ANOTHER_RANGE * (latency != _USUAL_RANGE)

    return max((*_RANGES, np.inf), key=log_evidence)
