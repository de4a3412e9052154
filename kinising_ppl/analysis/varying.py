"""Couplings that vary: their course with its errors, and a test of whether each pair's varies at all."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from kinising_ppl.analysis.edges.table import edges_of, pairs_table
from kinising_ppl.analysis.edges.unshrunk import unshrunk
from kinising_ppl.core.significance import probability, with_discoveries
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.fitted import FittedModel
from kinising_ppl.learning.laplace import gaussian_at
from kinising_ppl.learning.priors.mixture import Cavities
from kinising_ppl.learning.terms.modulation import Modulation

_NESTED = (2, 4, 8, 16)  # a pair is tested on so many of the slowest functions
# A coincidence of two rare units has the information 16, and a chi-square needs five of them for each function.
_INFORMATION_FOR_A_FUNCTION = 80.0
_WIDEST = 1.0  # the largest variance of a weight
_HEIGHTS = _WIDEST / 3.0 ** np.arange(12)
_CORNERS = np.geomspace(1, 16, 9)
_FALL = 8
_FDR = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class VaryingCouplings:
    """The couplings of a fit with `vary_with`. The arrays are `(time, target, source)`.

    Their first axis counts the steps of a trial, and step t leads to row t + 1. For a covariate it has that
    covariate's name and values.

    Attributes:
        mean: the posterior mean. It is smoothed, and so rounds off a sudden change.
        standard_error: that of the constant part and of the varying part together.
        tests: a row for each pair of seen spins, with the `p_value` of its coupling being constant.
    """

    mean: xr.DataArray
    standard_error: xr.DataArray
    tests: pd.DataFrame

    def summary(self, fdr: float = 0.05) -> pd.DataFrame:
        """The tests, with `significant` at this false discovery rate, and the `lowest` and `highest` of each course."""
        return with_discoveries(self.tests, probability("fdr", fdr))

    def __repr__(self) -> str:
        table = self.summary()
        return f"VaryingCouplings(with {self.mean.dims[0]}: {table.significant.sum()} of {len(table)} pairs vary)"


def _cavities(log_posterior: LogPosterior, point: np.ndarray, path: np.ndarray | None, columns: np.ndarray) -> Cavities:
    """The likelihood of each seen pair's varying part, whose weights lie in the columns `(seen source, function)`."""
    design = log_posterior.likelihood.design
    gaussian = gaussian_at(log_posterior, point, path)
    identity = np.eye(columns.shape[1])
    curvatures, slopes = [], []
    for target in design.data.seen.tolist():
        is_free = design.free[target, columns[:, 0], None, None]
        covariances = gaussian.covariance(target)[columns[:, :, None], columns[:, None]]
        precisions = np.linalg.inv(np.where(is_free, covariances, identity))
        curvatures.append(is_free * (precisions - gaussian.prior.precision[target, columns, None] * identity))
        slopes.append((precisions @ design.matrix(point)[target, columns, None])[..., 0])
    values, axes = np.linalg.eigh(np.concatenate(curvatures))
    return Cavities(axes * values.clip(1e-9)[:, None] @ axes.swapaxes(1, 2), np.concatenate(slopes))


def _p_values(cavities: Cavities) -> np.ndarray:
    """The best of some score tests on ever more functions, times their number. It is NaN where the data is too thin."""
    n_functions = cavities.slopes.shape[1]
    information = np.median(cavities.curvatures.diagonal(0, 1, 2), axis=1)
    found = []
    for n in sorted({min(n, n_functions) for n in _NESTED}):
        slopes = cavities.slopes[:, :n, None]
        statistic = (slopes * np.linalg.solve(cavities.curvatures[:, :n, :n], slopes)).sum((1, 2))
        found.append(np.where(information >= _INFORMATION_FOR_A_FUNCTION * n, stats.chi2.sf(statistic, n), np.nan))
    return np.minimum(np.fmin.reduce(found) * np.isfinite(found).sum(0), 1)


def _own_variances(cavities: Cavities) -> np.ndarray:
    """`(pair, function)`: the prior that each pair's own evidence prefers, among some that fall beyond a corner."""
    n_functions = cavities.slopes.shape[1]
    shapes = 1 / (1 + (np.arange(1, n_functions + 1) / _CORNERS[:, None]) ** _FALL)
    candidates = (_HEIGHTS[:, None, None] * shapes).reshape(-1, n_functions)
    evidence = []
    for variances in candidates:
        precisions = cavities.curvatures + np.diag(1 / variances)
        explained = (cavities.slopes * np.linalg.solve(precisions, cavities.slopes[..., None])[..., 0]).sum(1)
        evidence.append(explained - np.linalg.slogdet(precisions)[1] - np.log(variances).sum())
    return candidates[np.argmax(evidence, axis=0)]


def varying_couplings_of(fit: FittedModel) -> VaryingCouplings:
    """The fit's edges give the constant part."""
    edges = fit.answer(edges_of)
    log_posterior, point, path = unshrunk(fit).optimum
    design = log_posterior.likelihood.design
    seen = design.data.seen
    ((term, place),) = ((term, place) for term, place in design.placed() if isinstance(term, Modulation))
    functions = term.basis.functions
    columns = np.arange(place.start, place.stop).reshape(len(seen) + 1, -1)[:-1]
    cavities = _cavities(log_posterior, point, path, columns)
    variances = 1 / log_posterior.prior.precision[seen[0], columns[0]].clip(1 / _WIDEST)
    variances = np.tile(variances, (len(cavities.slopes), 1))
    of_pairs = _p_values(cavities)
    # Where few pairs vary, the prior that all share would flatten those. So each of them may widen it.
    varies = with_discoveries(pd.DataFrame({"p_value": of_pairs}), _FDR).significant.to_numpy()
    variances[varies] = np.maximum(variances[varies], _own_variances(Cavities(*(each[varies] for each in cavities))))
    covariances = np.linalg.inv(cavities.curvatures + np.eye(term.n_functions) / variances[:, None])
    weights = (covariances @ cavities.slopes[..., None])[..., 0]

    def among_all(of_seen_pairs: np.ndarray) -> np.ndarray:
        found = np.zeros((len(of_seen_pairs), *design.allowed.shape))
        found[:, seen[:, None], seen] = of_seen_pairs.reshape(-1, len(seen), len(seen))
        return found * design.allowed

    constant = edges.profiles.estimate[0] * design.allowed if edges.drive.rank else edges.shrunk
    mean = constant + among_all(functions @ weights.T)
    variance = among_all(((functions @ covariances) * functions).sum(-1).T)
    variance += design.allowed * edges.profiles.standard_error[0] ** 2
    p_values = among_all(of_pairs[None])[0]
    tests = pairs_table(edges.network, {"lowest": mean.min(0), "highest": mean.max(0), "p_value": p_values})
    names = list(edges.network.names or range(design.n_spins))
    axes = {term.basis.variable: term.basis.levels, "target": names, "source": names}
    return VaryingCouplings(
        xr.DataArray(mean, axes, tuple(axes), name="mean"),
        xr.DataArray(np.sqrt(variance), axes, tuple(axes), name="standard_error"),
        tests[(tests.kind != "hidden") & design.allowed.T.ravel()].reset_index(drop=True),
    )
