"""What an unseen drive adds to each pair's weights, and how well that is known."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import softmax

from kinising_ppl.analysis.drive.controls import (
    Controls,
    chance_beside_hidden_spins,
    chance_of_the_pattern,
    chance_without_a_drive,
)
from kinising_ppl.analysis.drive.local import chance_of_slow_pairs, may_be_driven, units_reached
from kinising_ppl.analysis.drive.low_rank import Matrices, low_rank, mean_prediction

DRIVE_LEVEL = 1e-3  # of the test for a drive; a false alarm costs some power
_PAIR_LEVEL = 0.01  # for any single pair of a recording
_SHARE_COUPLED = 0.1
_WIDTH_OF_A_COUPLING = 5.0  # standard errors
# Candidates for the misfit: in standard errors, as a share of the prediction, and as one of the reverse weight.
# None is zero, since a few factors never describe a drive exactly.
_GRID = np.array(list(product(np.geomspace(0.4, 400, 16), [0.05, 0.1, 0.2, 0.4, 0.8], [0, 0.3, 0.6, 1]))) ** 2
_AT_THE_FIRST_LAG = 0.3  # the z that a slow drive gives the first lag, over the z that it gives the slowest part
_PAIRS_FOR_THE_MISFIT = 2000


@dataclass(frozen=True, repr=False, eq=False)
class UnseenDrive:
    """What drives the seen spins together, beyond the fit's couplings, inputs, drift and hidden spins.

    Attributes:
        rank: the number of factors that it takes to describe the drive, or 0 if none was found. A strong drive acts
            through a curved link, and so may take more factors than it has causes.
        loadings: `(spin, factor)`, how each factor acts on each field. The largest of each is 1. Any mixture of the
            factors would serve as well.
        p_value: of there being no drive. It counts as found below 0.001.
        n_locked: how many of the factors, which come first, repeat in every trial.

    Examples:
        >>> kp.fit(kp.KineticIsing.random(4, seed=0).simulate(500, seed=0)).unseen_drive.rank
        0
    """

    rank: int
    loadings: xr.DataArray
    p_value: float
    n_locked: int

    def __repr__(self) -> str:
        return f"UnseenDrive(rank={self.rank}, p_value={self.p_value:.2g})"


class Confounding(NamedTuple):
    """Among the seen spins.

    Attributes:
        shifts: `(target, source, depth)`, the weights that the drive alone would give.
        covariances: `(target, source, depth, depth)`, of the error of those.
        is_private: `(target, source)`, where the pair shows signs of a drive that the others do not share.
        is_slow: `(target, source)`, where a clear slow filter may be that of a local drive.
        loadings: `(spin, factor)`.
        p_value: of there being no drive.
    """

    shifts: np.ndarray
    covariances: np.ndarray
    is_private: np.ndarray
    is_slow: np.ndarray
    loadings: np.ndarray
    p_value: float


def _in_reverse(residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The square of what is left of the reverse pair's weight, beyond its noise.

    A drive fakes like couplings in both directions, and a synapse leaves the reverse one at zero.
    """
    return (residuals.mT**2 - variances.mT).clip(0)


def _misfit(residuals: np.ndarray, variances: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """The variance of what the factors miss: a constant, and shares of their prediction and of the reverse weight.

    The three are posterior means over a grid, given that most pairs are not coupled. If most are, it is large.
    """
    pairs = np.flatnonzero(np.isfinite(variances))
    pairs = pairs[:: 1 + len(pairs) // _PAIRS_FOR_THE_MISFIT]
    features = np.stack([np.ones(residuals.shape), predictions**2, _in_reverse(residuals, variances)], axis=-1)
    totals = variances.flat[pairs] + _GRID @ features.reshape(-1, 3)[pairs].T
    squares = residuals.flat[pairs] ** 2 / totals
    uncoupled = np.exp(-squares / 2) / np.sqrt(2 * np.pi)
    coupled = _WIDTH_OF_A_COUPLING / np.pi / (_WIDTH_OF_A_COUPLING**2 + squares)  # Cauchy's
    densities = ((1 - _SHARE_COUPLED) * uncoupled + _SHARE_COUPLED * coupled) / np.sqrt(totals)
    return features @ (softmax(np.log(densities).sum(-1)) @ _GRID)


def _usual_errors(variances: np.ndarray) -> np.ndarray:
    """`(k, target, source)`: the product of a factor for the target and one for the source that is nearest to each."""
    logs = np.ma.masked_invalid(np.log(variances) / 2)
    of_targets = logs.mean(2, keepdims=True)
    return np.exp((of_targets + (logs - of_targets).mean(1, keepdims=True)).filled(logs.mean()))


class _Components(NamedTuple):
    """Each pair's weights as independent components `(k, target, source)`, of which the first is the first weight.

    They are divided by `scales`, so their variances are near 1. Those are infinite where there is no pair.
    """

    values: np.ndarray
    variances: np.ndarray
    scales: np.ndarray
    to_weights: np.ndarray  # (depth, k)

    @classmethod
    def of(
        cls, weights: np.ndarray, covariances: np.ndarray, is_free: np.ndarray, is_a_pair: np.ndarray
    ) -> "_Components":
        used = np.eye(weights.shape[-1])[:, is_free[is_a_pair].all(0)]
        of_pairs = used.T @ covariances[is_a_pair] @ used
        root = np.linalg.cholesky((of_pairs / of_pairs[:, :1, :1]).mean(0))
        to_components = np.linalg.solve(root, used.T)
        variances = np.einsum("ka,tsab,kb->kts", to_components, covariances, to_components, optimize=True)
        variances = np.where(is_a_pair, variances, np.inf)
        scales = _usual_errors(variances)
        return cls(np.moveaxis(weights @ to_components.T, -1, 0) / scales, variances / scales**2, scales, used @ root)


def confounding(
    weights: np.ndarray, covariances: np.ndarray, is_free: np.ndarray, controls: Controls, from_hidden: np.ndarray
) -> Confounding:
    """From each pair's weights `(target, source, depth)`, their covariances, and which of them are free.

    `from_hidden` has the couplings `(target, hidden spin)`.
    """
    n = len(weights)
    is_cross = ~np.eye(n, dtype=bool)
    is_a_pair = is_cross & is_free.any(-1)
    limit = stats.norm.isf(_PAIR_LEVEL / max(controls.z.size, 1))
    is_private = (np.abs(controls.z) > limit).any(0)
    is_slow = np.zeros((n, n), dtype=bool)
    loadings = np.zeros((n, 0))
    p_value = chance_without_a_drive(controls)
    if not is_a_pair.any():
        return Confounding(0 * weights, 0 * covariances, is_private, is_slow, loadings, p_value)

    values, variances, scales, to_weights = _Components.of(weights, covariances, is_free, is_a_pair)
    z = values / np.sqrt(variances)
    can_be_slow = len(z) > 1 and len(controls.z) > 0
    of_slow_pairs = chance_of_slow_pairs(z[-1], controls.z[0]) if can_be_slow else 1.0
    p_value = 2 * min(p_value, chance_of_the_pattern(controls, z), chance_beside_hidden_spins(from_hidden, z))
    # If only slow pairs show a drive, it fakes no coupling onto a unit that is in none of them.
    is_reached = ((p_value < DRIVE_LEVEL) | units_reached(z[-1]))[:, None]
    p_value = min(1.0, p_value, 2 * of_slow_pairs)
    same_bin = controls.z[:1]
    predictions, uncertainty = np.zeros((2, *values.shape))
    if p_value < DRIVE_LEVEL:
        n_controls = len(controls.values)
        all_values = np.concatenate([controls.values, values], dtype=np.float32) * is_cross
        all_variances = np.concatenate([np.where(is_cross, controls.variances, np.inf), variances], dtype=np.float32)
        fits = low_rank(Matrices(all_values, all_variances, n_controls))
        (of_controls, predictions), (spread, uncertainty) = (
            np.split(each, [n_controls]) for each in mean_prediction(fits)
        )
        z = (values - predictions) / np.sqrt(variances + uncertainty)
        predictions *= is_reached
        uncertainty += [
            _misfit(*each) for each in zip(values - predictions, variances + uncertainty, predictions, strict=True)
        ]
        uncertainty *= is_reached
        left = (controls.values - of_controls) / np.sqrt(all_variances[:n_controls] + spread)
        is_private = (np.minimum(np.abs(left), np.abs(controls.z)) > limit).any(0)
        same_bin = left[:1]
        loadings = is_reached * fits[-1].factors * np.exp(np.log(scales[0]).mean(1))[:, None]
    uncertainty += is_private * _in_reverse(values - predictions, variances)
    if can_be_slow and may_be_driven(z[-1], z[0], same_bin[0], p_value < DRIVE_LEVEL):
        # Then only a sharp first lag is evidence of a coupling.
        is_slow = is_reached & (stats.chi2.sf((z[1:] ** 2).sum(0), len(z) - 1) < _PAIR_LEVEL / n)
        slow = is_reached * ((values - predictions)[1:] ** 2 - variances[1:]).clip(0)
        uncertainty += [_AT_THE_FIRST_LAG**2 * slow[-1], *slow]
    shifts = np.moveaxis(predictions * scales, 0, -1) @ to_weights.T
    errors = np.einsum("ak,kts,bk->tsab", to_weights, uncertainty * scales**2, to_weights, optimize=True)
    return Confounding(
        shifts * is_free, errors * is_free[..., None] * is_free[..., None, :], is_private, is_slow, loadings, p_value
    )
