"""A test for a causal excess or lack of one unit's spikes after another's.

A drive that two units share gives their correlogram a hill or a wave on both sides of zero, and a synapse a bump on one
side. Each pair gets its likeliest baseline, and the test is for a bump that this cannot explain. The whole recording
says which drives and which bumps are usual.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import logsumexp, ndtr, softmax

from kinising_ppl.analysis.connections.echoes import Versions
from kinising_ppl.analysis.connections.shapes import BUMP_HEIGHT, Bank, Baselines
from kinising_ppl.core.significance import combined, tempered_chi_square
from kinising_ppl.core.threads import thread_map

_SHARE_CONNECTED = 0.1  # the prior probability of a bump
_PRIOR_PAIRS = 6.0  # so many pairs weigh as much as a prior does
_EM_STEPS = 30
STRONG = 8.0  # a z
_NEIGHBOURHOOD = 13  # bins
_PAIRS_AT_ONCE = 512


def _roots(counts: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt((counts + 3 / 8).clip(0))  # Anscombe (1948)


def _gains(scores: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The log evidence of each bump over none."""
    return (scores**2 / (information + BUMP_HEIGHT**-2) - np.log1p(information * BUMP_HEIGHT**2)) / 2


def _log_mean(gains: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The log evidence of each row with any of these bumps or none, over that with none."""
    highest = gains.max(-1)
    return np.logaddexp(0, highest + np.log(np.exp(np.maximum(gains - highest[..., None], -60)) @ prior))


def _evidence_of_bumps(scores: np.ndarray, bumps: np.ndarray, contrasts: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """From the scores `(baseline, pair, bump)` of both directions, the bumps, and their contrasts.

    A cell may excite the one that inhibits it. So the likeliest bump may have a second, of the other sign, in reverse.
    """
    information = np.einsum("bl,kbl->kb", bumps, contrasts)
    gains = _gains(scores, information[:, None])
    evidence = _log_mean(gains, prior)
    baselines, _ = chosen = np.nonzero(evidence > 1)
    scores, information, first = scores[chosen], information[baselines], gains[chosen].argmax(1)
    of_the_first = np.arange(len(first)), first, None
    overlaps = contrasts[baselines, first] @ bumps.T
    shares = overlaps / (information[of_the_first] + BUMP_HEIGHT**-2)
    left = scores - shares * scores[of_the_first]
    is_forward = np.arange(len(prior)) < len(prior) // 2
    may_follow = (is_forward != is_forward[first, None]) & (left * scores[of_the_first] < 0)
    evidence[chosen] += _log_mean(np.where(may_follow, _gains(left, information - shares * overlaps), -60), prior)
    return evidence


def log_evidence(counts: np.ndarray, baselines: Baselines, bank: Bank, n_baselines: int | None = None) -> np.ndarray:
    """`(pair, baseline)`, whether the pair has a bump in either direction or not."""
    roots = _roots(counts)
    roots = (roots - roots.mean(1, keepdims=True)).astype(np.float32)
    bumps = np.vstack([bank.bumps, bank.bumps[:, ::-1]]).astype(np.float32)
    prior = np.tile(_SHARE_CONNECTED * bank.prior, 2).astype(np.float32)

    def under(numbers: np.ndarray) -> np.ndarray:
        precisions = baselines.precisions[numbers].astype(np.float32)
        contrasts = bumps @ precisions
        found = [
            _evidence_of_bumps(part @ contrasts.mT, bumps, contrasts, prior) - (part @ precisions * part).sum(-1) / 2
            for part in np.split(roots, range(_PAIRS_AT_ONCE, len(roots), _PAIRS_AT_ONCE))
        ]
        return (np.hstack(found).T + baselines.log_weights[numbers]).astype(np.float32)

    numbers = np.arange(n_baselines or len(baselines.kinds))
    at_once = 1 + _PAIRS_AT_ONCE // (len(roots) + len(bank.lags) // 4)  # few pairs take several baselines together
    return np.hstack(list(thread_map(under, np.split(numbers, range(at_once, len(numbers), at_once)))))


def usual_drives(evidence: np.ndarray, baselines: Baselines) -> np.ndarray:
    """The log prior of each baseline, with the share of each kind of drive that these pairs show."""
    kinds = range(len(baselines.prior))
    by_kind = np.column_stack([logsumexp(evidence[:, baselines.kinds == kind], axis=1) for kind in kinds])
    shares = baselines.prior
    for _ in range(_EM_STEPS):
        shares = softmax(by_kind + np.log(shares), axis=1).sum(0) + _PRIOR_PAIRS * baselines.prior
    return np.log(shares / shares.sum())[baselines.kinds]


def shares_of_bumps(gains: np.ndarray, bank: Bank) -> np.ndarray:
    """`(pair, bump)`: the chance that each pair has each bump, spread over the bumps that are like that one."""
    likeness = np.corrcoef(bank.bumps).clip(0) ** 8
    likeness /= likeness.sum(1, keepdims=True)
    counts = np.append(len(gains), _SHARE_CONNECTED * len(gains) * bank.prior)
    for _ in range(_EM_STEPS):
        chances = softmax(np.pad(gains, ((0, 0), (1, 0))) + np.log(counts), axis=1)
        shares = chances[:, 1:] @ likeness
        counts = np.append(chances[:, 0].sum() + _PRIOR_PAIRS, shares.sum(0) + bank.prior)
    return shares


def weights_of_bumps(counts: np.ndarray, bank: Bank) -> np.ndarray:
    """`(..., bump)`: the share of a test's level that each bump gets, if other pairs have shown so many of each."""
    return (counts + _PRIOR_PAIRS * bank.prior) / (counts.sum(-1, keepdims=True) + _PRIOR_PAIRS)


class Bumps(NamedTuple):
    """The likeliest bump of each pair. All but the first three are in counts a bin.

    Attributes:
        number: in the bank.
        z: its size in standard errors, which is tempered where counts are few.
        p_value: among all bumps.
        height: in the white correlogram.
        error: of that.
        echo: what the units' own histories add to that height in the counts.
        size: its height in the direct correlogram.
        level: that of the baseline under it.
    """

    number: np.ndarray
    z: np.ndarray
    p_value: np.ndarray
    height: np.ndarray
    error: np.ndarray
    echo: np.ndarray
    size: np.ndarray
    level: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> Bumps:
        return cls(np.zeros(shape, dtype=np.int64), *np.zeros((len(cls._fields) - 1, *shape)))

    def at(self, pairs: np.ndarray | tuple[np.ndarray, ...]) -> Bumps:
        return Bumps(*(each[pairs] for each in self))

    def put(self, pairs: np.ndarray | tuple[np.ndarray, ...], found: Bumps) -> None:
        for whole, part in zip(self, found, strict=True):
            whole[pairs] = part

    def with_doubt(self, variance: np.ndarray, share_left: np.ndarray | float = 1.0) -> np.ndarray:
        """The p-values if only a share of each height is left, and its variance is larger by so much."""
        z = share_left * np.abs(self.height) / np.sqrt(self.error**2 + variance).clip(1e-300)
        for_the_search = self.p_value / ndtr(-self.z.clip(max=30))
        doubted = -np.expm1(-np.where(self.z < 30, for_the_search, 100).clip(2) * ndtr(-z))
        return np.maximum(doubted, self.p_value)


def _plain_sign(roots: np.ndarray, bank: Bank) -> np.ndarray:
    """That of each pair's most striking bin if it is strong, or else 0. A bump of the other sign is then its echo."""
    is_looked_at = (bank.lags > 0) & (bank.lags <= bank.peaks.max())
    may_be_strong = np.ptp(roots, axis=1) > STRONG
    flanks = roots.copy()
    flanks[may_be_strong] = median_filter(roots[may_be_strong], _NEIGHBOURHOOD, axes=1)
    over_the_flanks = (roots - flanks)[:, is_looked_at]
    most = over_the_flanks[range(len(roots)), np.abs(over_the_flanks).argmax(1)]
    return np.sign(most) * (np.abs(most) > STRONG)


def fit_bumps(versions: Versions, precision: np.ndarray, bank: Bank, weights: np.ndarray) -> tuple[Bumps, np.ndarray]:
    """Test some pairs under one baseline. It also returns `(pair, bump)`, the log evidence of each bump over none."""
    counts = versions.white
    roots = _roots(counts)
    contrasts = bank.bumps @ precision
    information = (contrasts * bank.bumps).sum(1)
    # The contrasts also vary with the baseline, by this factor more than with the counting noise alone.
    inflation = information / (contrasts**2).sum(1)
    # Even an empty correlogram has the noise of one spike, since the whitening brings in parts of those beyond it.
    least = np.maximum(versions.counted.mean(1, keepdims=True) / 4, 1 / counts.shape[1])
    smooth = np.maximum(counts - counts @ precision, least)
    scores = counts @ contrasts.T
    noise = smooth @ contrasts.T**2
    skew = smooth @ contrasts.T**3 / np.where(noise > 0, noise, np.inf)
    of_roots = roots @ contrasts.T
    misfit = (roots @ precision * roots).sum(1) - (of_roots**2 / information).max(1)
    dispersion = np.maximum(misfit / (len(precision) - 3), 1)[:, None]
    sizes = np.sqrt(tempered_chi_square(scores, noise, skew) / inflation / dispersion)
    # Under a rough baseline, the onset of a slow bump can also stand in for a sharp one, with far too large an area.
    plain = _plain_sign(roots, bank)[:, None]
    is_an_echo = (plain * scores < 0) | ((plain != 0) & bank.is_slow)
    best = np.where(is_an_echo, -np.inf, sizes**2 / 2 + np.log(weights)).argmax(1)
    chosen = np.arange(len(counts)), best
    z = sizes[chosen]
    height = scores[chosen] / information[best]
    plain_error = np.sqrt((noise * inflation * dispersion)[chosen]) / information[best]
    counted, size = (
        (each * contrasts[best]).sum(1) / information[best] for each in (versions.counted, versions.direct)
    )
    without = counts - height[:, None] * bank.bumps[best]
    found = Bumps(
        number=best,
        z=z,
        p_value=combined(2 * ndtr(-sizes), weights),
        height=height,
        error=np.where(z > 1e-6, np.abs(height) / z.clip(1e-6), plain_error),
        echo=counted - height,
        size=size,
        level=((without - without @ precision) * bank.bumps[best]).sum(1) / bank.bumps.sum(1)[best],
    )
    return found, _gains(of_roots / np.sqrt(dispersion), information)
