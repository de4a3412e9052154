"""A test for a sharp, causal excess of one unit's spikes after another's.

A drive that two units share gives their correlogram a smooth hill on both sides of zero. A synapse adds a narrow bump
on one side. So the baseline is a smoothing spline, and the test is for a bump that the spline cannot explain. Square
roots of counts have one variance, which lets all pairs share the few matrices that this takes.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import logsumexp
from scipy.stats import norm

from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.families import by_family
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.learning.connections.correlograms import correlograms
from kinising_ppl.learning.significance import probability, tempered_chi_square, with_discoveries

# Bumps are alpha functions, over the delays and time constants of a synapse. All times here are in milliseconds.
_DELAYS = (0.5, 1.5, 2.5, 3.5, 4.5)
_TIME_CONSTANTS = (0.5, 1.0, 2.0)
_BUMP_HEIGHT = 5.0  # the prior standard deviation, in those of a bin's noise
_SHARE_CONNECTED = 0.1  # the prior probability of a bump. It serves only to choose the baseline.
_ROUGHNESS = np.geomspace(1e-4, 3.0, 14)  # standard deviations of the spline's second derivative
# A drive that is not smooth makes a hill with a corner. Its time constant and its centre, which is off zero if the
# drive reaches one unit later. Only a hill at zero may be narrow, or it could pass for a synapse.
_HILLS = (None, (3.0, 0.0), *((10.0, float(centre)) for centre in range(-36, 37, 3)))
_HILL_HEIGHT = 10.0
_PAIRS_AT_ONCE = 50_000


class _Baseline(NamedTuple):
    """A Gaussian law for a correlogram's roots, without the bump that is tested for."""

    precision: np.ndarray
    log_weight: float  # its prior probability and its normaliser


def _bumps(lags: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """`(bump, lag)`, each averaged over a bin, and the time of each one's peak."""
    fine = lags[:, None] + width * np.linspace(-0.45, 0.45, 10)
    shapes = list(itertools.product(_DELAYS, _TIME_CONSTANTS))
    ages = np.array([np.maximum(fine - delay, 0) / constant for delay, constant in shapes])
    bumps = (ages * np.exp(-ages)).mean(-1)
    return bumps / bumps.max(1, keepdims=True), np.sum(shapes, axis=1)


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


def _likeliest(roots: np.ndarray, baselines: list[_Baseline], bumps: np.ndarray) -> np.ndarray:
    """For each pair, the number of its baseline."""
    return np.argmax([_log_evidence(roots, baseline, bumps) for baseline in baselines], axis=0)


def _screen(counts: np.ndarray, lags: np.ndarray, bumps: np.ndarray) -> np.ndarray:
    """`_test` for each pair under its own baseline: first its hill, then its roughness and any reverse synapse."""
    roots = 2 * np.sqrt(counts + 3 / 8)  # Anscombe (1948)
    with_each_hill = [
        _baseline(lags, roughness, _hill(lags, hill), 1.0 if hill is None else 1 / len(_HILLS))
        for hill, roughness in itertools.product(_HILLS, _ROUGHNESS)
    ]
    hills = _likeliest(roots, with_each_hill, np.vstack([bumps, bumps[:, ::-1]])) // len(_ROUGHNESS)
    reverses: list[tuple[list[np.ndarray], float]] = [([], 1 - _SHARE_CONNECTED)]
    reverses += [([_BUMP_HEIGHT * bump[::-1]], _SHARE_CONNECTED / len(bumps)) for bump in bumps]
    found = np.zeros((len(counts), 3))
    for hill in np.unique(hills):
        pairs = np.flatnonzero(hills == hill)
        baselines = [
            _baseline(lags, roughness, _hill(lags, _HILLS[hill]) + reverse, probability)
            for roughness, (reverse, probability) in itertools.product(_ROUGHNESS, reverses)
        ]
        chosen = _likeliest(roots[pairs], baselines, bumps)
        for index in np.unique(chosen):
            own = pairs[chosen == index]
            found[own] = _test(counts[own], roots[own], baselines[index], bumps)
    return found


def _log_evidence(roots: np.ndarray, baseline: _Baseline, bumps: np.ndarray) -> np.ndarray:
    """For each pair, whether it has a bump or not."""
    residuals = roots @ baseline.precision
    informations = (bumps @ baseline.precision * bumps).sum(1) * _BUMP_HEIGHT**2
    gains = ((residuals @ bumps.T * _BUMP_HEIGHT) ** 2 / (1 + informations) - np.log1p(informations)) / 2
    with_a_bump = logsumexp(gains, axis=1) + np.log(_SHARE_CONNECTED / len(bumps))
    either = np.logaddexp(np.log(1 - _SHARE_CONNECTED), with_a_bump)
    return baseline.log_weight - (residuals * roots).sum(1) / 2 + either


def _test(counts: np.ndarray, roots: np.ndarray, baseline: _Baseline, bumps: np.ndarray) -> np.ndarray:
    """`(pair, 3)`: the signed z of the likeliest bump, its p-value among all bumps, and its number."""
    precision = baseline.precision
    contrasts = bumps @ precision
    covariance = contrasts @ bumps.T
    # The contrasts also vary with the baseline, by this factor more than with the counting noise alone.
    inflation = covariance.diagonal() / (contrasts**2).sum(1)
    smooth = np.maximum(counts - counts @ precision, counts.mean(1, keepdims=True) / 4)
    residuals = roots @ precision
    scores = counts @ contrasts.T
    noise = smooth @ contrasts.T**2
    skew = smooth @ contrasts.T**3 / np.where(noise > 0, noise, np.inf)
    best_square = ((residuals @ bumps.T) ** 2 / covariance.diagonal()).max(1)
    dispersion = np.maximum(((residuals * roots).sum(1) - best_square) / (len(precision) - 3), 1)  # as from bursts
    sizes = np.sqrt(tempered_chi_square(scores, noise, skew) / inflation / dispersion[:, None])
    best = sizes.argmax(1)
    z = sizes.max(1)

    # The chance that any bump reaches z, bounded along a tree of neighbouring bumps (Hunter, 1976; Efron, 1997).
    spreads = np.sqrt(covariance.diagonal())
    angles = np.arccos(np.abs(covariance / np.outer(spreads, spreads)).clip(0, 1 - 1e-12))
    p_values = 2 * norm.sf(z) + minimum_spanning_tree(angles).sum() / np.pi * np.exp(-(z**2) / 2)
    p_values = -np.expm1(-np.minimum(p_values, 2 * len(bumps) * norm.sf(z)))
    return np.column_stack([np.sign(scores[np.arange(len(z)), best]) * z, p_values, best])


@by_family
def screen_connections(recording: SpinData, fdr: float = 0.05) -> pd.DataFrame:
    """Whether each unit's spikes are followed by a sharp excess or lack of another's, beyond what they share.

    It fits no network, and needs no repeated trials. It needs spike times, or bins of 2 ms or less. It looks for
    latencies of 1 to 6.5 ms, and ignores spikes that coincide. A sharp drive that reaches one unit a few milliseconds
    before another, such as from a third unit, looks like a synapse to it.

    Args:
        recording: from `read_recording`, at any bin width if it was read from spike times.
        fdr: the false discovery rate at which a pair is `significant`.

    Returns:
        A row for each ordered pair of different units: `source`, `target`, `score` (a z, positive for an excess),
        `latency` (the bump's peak, in seconds), `p_value`, `q_value` and `significant`.

    Examples:
        >>> first, noise = np.random.default_rng(0).uniform(0, 100, (2, 1000))
        >>> recording = kp.read_recording({"a": first, "b": np.append(noise, first[::5] + 0.002)}, bin_width=0.005)
        >>> kp.screen_connections(recording).query("significant")[["source", "target"]].values.tolist()
        [['a', 'b']]
    """
    data = Recording(recording)
    fdr = probability("fdr", fdr)
    all_counts, all_lags = correlograms(data)
    width = 1000 * (all_lags[1] - all_lags[0])
    is_used = all_lags != 0  # spike sorting both loses and doubles spikes that coincide
    lags = 1000 * all_lags[is_used]
    bumps, peaks = _bumps(lags, width)
    sources, targets = np.nonzero(~np.eye(data.n_units, dtype=bool))
    found = np.zeros((len(sources), 3))
    for first in range(0, len(sources), _PAIRS_AT_ONCE):
        part = slice(first, first + _PAIRS_AT_ONCE)
        counts = all_counts[sources[part], targets[part]][:, is_used].astype(np.float64)
        with single_threaded_blas():
            found[part] = _screen(counts, lags, bumps)
    labels = np.array(data.names or range(data.n_units))
    scores, p_values, best = found.T
    latencies = peaks[best.astype(np.int64)] / 1000
    table = {"source": labels[sources], "target": labels[targets], "score": scores, "latency": latencies}
    return with_discoveries(pd.DataFrame(table | {"p_value": p_values}), fdr)
