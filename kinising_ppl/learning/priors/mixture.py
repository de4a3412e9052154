"""A prior that adapts to sparsity: a mixture of centred Gaussians, whose weights the evidence chooses (Stephens, 2017).

One Gaussian learns its width from the many zeros, and then crushes the few real couplings. Here all the weights of a
pair come from one component, and the widths lie on a grid that includes zero. A dense network needs one width alone.

A pair's *cavity* is its likelihood with all other weights integrated out, exp(slope . w - w . curvature . w / 2). Each
pair ends with the Gaussian prior under which its mean is the mixture's, so the fit stays a smooth problem.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import logsumexp

_GRID_RATIO = 3.0  # between neighbouring variances
_NARROWEST = 0.01  # of the variance with which the best known pair is measured
_EM_STEPS = 60
_LEAST_SHARE = 1e-9


class Cavities(NamedTuple):
    """`(pair, depth, depth)` and `(pair, depth)`."""

    curvatures: np.ndarray
    slopes: np.ndarray


class _Spectra(NamedTuple):
    """Cavities along their own axes, in units in which the prior's variances are 1. All are `(pair, depth, ...)`."""

    curvatures: np.ndarray
    slopes: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, cavities: Cavities, variances: np.ndarray) -> "_Spectra":
        scales = np.sqrt(variances)
        curvatures, axes = np.linalg.eigh(cavities.curvatures * np.outer(scales, scales))
        is_informed = curvatures > 1e-12 * curvatures.max(initial=0)
        return cls(
            curvatures * is_informed, np.einsum("pk,pkl->pl", cavities.slopes * scales, axes) * is_informed, axes
        )

    def explained(self, widths: np.ndarray) -> np.ndarray:
        """`(pair, component)`: the slope times the posterior mean, where the prior's variances have these factors."""
        return (self.slopes[:, None] ** 2 * widths[..., None] / (1 + widths[..., None] * self.curvatures[:, None])).sum(
            -1
        )

    def log_evidence(self, widths: np.ndarray) -> np.ndarray:
        """`(pair, component)`: the logarithm of the cavity's mean under that prior, over its value at zero."""
        return (self.explained(widths) - np.log1p(widths[..., None] * self.curvatures[:, None]).sum(-1)) / 2


class Mixture(NamedTuple):
    """The mixture for some pairs.

    Attributes:
        variances: `(depth,)`, the mean variance of each weight of a pair.
        factors: for each pair, what its Gaussian prior multiplies those by.
        log_evidence: of all cavities, over that of no coupling at all.
    """

    variances: np.ndarray
    factors: np.ndarray
    log_evidence: float


def gaussian_log_evidence(cavities: Cavities, variances: np.ndarray) -> float:
    """That of a mixture with one component."""
    return float(_Spectra.of(cavities, variances).log_evidence(np.ones(1)).sum())


def _responsibilities(log_evidence: np.ndarray) -> tuple[np.ndarray, float]:
    """`(pair, component)` under the best shares of the components, by EM; and the evidence."""
    highest = log_evidence.max(1, keepdims=True)
    evidence = np.exp(log_evidence - highest)
    shares = np.full(evidence.shape[1], 1 / evidence.shape[1])
    for _ in range(_EM_STEPS):
        # Steps of twice the length, in the logarithms, get there far sooner where components overlap.
        longer = shares * (evidence.T @ (1 / (evidence @ shares)) / len(evidence)) ** 2 + _LEAST_SHARE
        shares = longer / longer.sum()
        shares = shares * (evidence.T @ (1 / (evidence @ shares))) / len(evidence)
    joint = log_evidence + np.log(shares.clip(1e-300))
    totals = logsumexp(joint, axis=1, keepdims=True)
    return np.exp(joint - totals), float(totals.sum())


def _matching_widths(spectra: _Spectra, widths: np.ndarray, responsibilities: np.ndarray) -> np.ndarray:
    """For each pair, the one width that explains as much as the mixture does."""
    wanted = (responsibilities * spectra.explained(widths)).sum(1)

    def excess(log_width: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return _Spectra(*(each[pairs] for each in spectra)).explained(np.exp(log_width)[:, None])[:, 0] - wanted[pairs]

    low, high = np.log([widths[1] * _NARROWEST, widths[-1]])
    root = find_root(excess, (low, high), args=(np.arange(len(wanted)),), tolerances={"xatol": 1e-6, "fatol": 0})
    return np.exp(np.where(root.f_bracket[0] >= 0, root.bracket[0], np.where(root.success, root.x, high)))


def best_mixture(cavities: Cavities, variances: np.ndarray, widest: float) -> Mixture:
    """One step from the present variances, which only moves their ratios. No weight gets a variance above `widest`."""
    noise = 1 / cavities.curvatures.diagonal(0, 1, 2).max(0).clip(1 / widest)
    variances = np.maximum(variances, _NARROWEST * noise)  # one Gaussian may have crushed what a few pairs need
    spectra = _Spectra.of(cavities, variances)
    top = widest / variances.max()
    bottom = min(_NARROWEST / max(spectra.curvatures.max(), 1e-300), top / _GRID_RATIO)
    widths = np.append(0, top / _GRID_RATIO ** np.arange(1 + np.log(top / bottom) // np.log(_GRID_RATIO))[::-1])
    responsibilities, log_evidence = _responsibilities(spectra.log_evidence(widths))
    mean_width = max(responsibilities.mean(0) @ widths, widths[1])
    factors = _matching_widths(spectra, widths, responsibilities) / mean_width

    # MacKay's fixed point for each weight of a pair, averaged over the components.
    squares = np.full(len(variances), 1e-9)
    n_determined = np.full(len(variances), 1e-9)
    for width, shares in zip(widths, responsibilities.T, strict=True):
        kept = 1 / (1 + width * spectra.curvatures)
        squares += width * shares @ np.einsum("pkl,pl->pk", spectra.axes, spectra.slopes * kept) ** 2
        n_determined += shares @ np.einsum("pkl,pl->pk", spectra.axes**2, 1 - kept)
    ratios = (squares / n_determined).clip(1 / _GRID_RATIO, _GRID_RATIO)
    ratios /= np.exp(np.average(np.log(ratios), weights=n_determined))  # the shares have set their common size
    return Mixture(variances * ratios * mean_width, factors, log_evidence)
