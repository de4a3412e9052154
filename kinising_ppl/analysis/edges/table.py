"""The table of edges: each coupling with its interval, and a test of each pair's whole filter.

They come from the fit under a weak prior, from which each pair's own is taken out, and so is what a drive would fake.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from kinising_ppl.analysis.drive.confounding import Confounding, UnseenDrive, confounding
from kinising_ppl.analysis.edges import support
from kinising_ppl.analysis.edges.candidates import spreads_among_many
from kinising_ppl.analysis.edges.profiles import Profiles
from kinising_ppl.analysis.edges.spreads import Spreads, inverse_among
from kinising_ppl.analysis.edges.unshrunk import Unshrunk, unshrunk
from kinising_ppl.core.errors import DataWarning, warn
from kinising_ppl.core.executors import check_executor
from kinising_ppl.core.likelihood_ratio import statistic_of_no_effect
from kinising_ppl.core.significance import combined, with_discoveries
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.fitted import FittedModel
from kinising_ppl.learning.laplace import maximum_and_gaussian
from kinising_ppl.learning.likelihoods.abilities import (
    Caveats,
    SmallSample,
)
from kinising_ppl.learning.terms.abilities import PairFilter
from kinising_ppl.models.network import Network

# A drive that nearly saturates a unit hides a part of each coupling onto it. This share widens intervals, and no test.
_HIDDEN_BY_SATURATION = 0.1
_LEAST_INFORMATION = 1e-6
_SAYS_NOTHING = 1e-3  # of the prior's precision. With less information, a maximum of the likelihood is rounding error.


def _contrasts(design: Design) -> np.ndarray:
    """`(2, source, depth)`: what each weight adds to its pair's first lag, and to the sum over lags."""
    profiles = (
        term.lag_profiles if isinstance(term, PairFilter) else np.zeros((term.width, 1)) for term in design.terms
    )
    return design.by_pair(np.hstack([[each[:, 0], each.sum(1)] for each in profiles]))


def _variances(design: Design, blocks: np.ndarray) -> np.ndarray:
    """`(2, target, source)`: those of the contrasts."""
    contrasts = _contrasts(design)
    return np.einsum("csk,tskl,csl->cts", contrasts, blocks, contrasts).clip(0)


def _profiles(design: Design, mode: np.ndarray, spreads: Spreads) -> Profiles:
    """Of both contrasts, each without its own prior. Only a contrast that is a single weight has a skew."""
    is_free = design.by_pair(design.free)
    centre = (design.by_pair(design.matrix(mode)) * _contrasts(design)[:, None]).sum(-1)
    variance = _variances(design, spreads.covariances)
    prior_variance = _variances(design, inverse_among(spreads.priors, is_free))
    precision, prior = (1 / np.where(each > 0, each, np.inf) for each in (variance, prior_variance))
    contrasts = _contrasts(design)[:, None] * is_free
    own_skew = np.where(np.count_nonzero(contrasts, axis=-1) == 1, (spreads.skew * (contrasts == 1)).sum(-1), 0)
    information = np.maximum(precision - prior, _LEAST_INFORMATION)
    is_cross = ~np.eye(design.n_spins, dtype=bool)
    left = precision * (spreads.moves * _contrasts(design)[:, None]).sum(-1)
    slope = np.where(information > _SAYS_NOTHING * prior, prior * centre + left, 0)
    return Profiles(centre, slope, information, own_skew, _variances(design, spreads.from_the_logs), is_cross)


class Filters(NamedTuple):
    """The likelihood of all of each pair's weights, by its derivatives at those. All are `(target, source, ...)`."""

    weights: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    skew: np.ndarray

    @classmethod
    def of(cls, design: Design, mode: np.ndarray, spreads: Spreads) -> "Filters":
        is_free = design.by_pair(design.free)
        weights = design.by_pair(design.matrix(mode))
        priors = spreads.priors * is_free[..., None] * is_free[..., None, :]
        precisions = inverse_among(spreads.covariances, is_free)
        slopes = (spreads.priors @ weights[..., None] + precisions @ spreads.moves[..., None])[..., 0]
        return cls(weights, slopes, precisions - priors, spreads.skew)

    def allowing_for(self, shifts: np.ndarray, covariances: np.ndarray) -> "Filters":
        """Those of the weights less a Gaussian with these means and covariances."""
        kept = np.linalg.inv(np.eye(shifts.shape[-1]) + self.curvatures @ covariances)
        return Filters(
            self.weights - shifts, (kept @ self.slopes[..., None])[..., 0], kept @ self.curvatures, self.skew
        )

    def statistic(self, values: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The chi-square of the weights having these values, and its degrees of freedom."""
        return statistic_of_no_effect(*self._replace(weights=self.weights - values))


@dataclass(frozen=True)
class Edges:
    """All that does not depend on the levels of the table. Arrays are `(target, source)`, or `(2, target, source)`."""

    network: Network
    allowed: np.ndarray
    units: np.ndarray
    filters: Filters | None  # if there is history
    profiles: Profiles
    shrunk: np.ndarray
    p_values: np.ndarray
    is_identified: np.ndarray
    is_unbounded: np.ndarray
    degrees_of_freedom: float
    drive: UnseenDrive
    is_private: np.ndarray  # where the pair shows signs of a drive of its own
    is_confounded: np.ndarray  # where the drive leaves more doubt than the noise does
    doubts: list[str]

    def table(self, level: float, fdr: float) -> pd.DataFrame:
        """A row for each ordered pair."""
        threshold = stats.t.ppf((1 + level) / 2, self.degrees_of_freedom) ** 2
        bounds = [np.where(self.is_unbounded, side * np.inf, self.profiles.bound(threshold, side)) for side in (-1, 1)]
        columns = np.stack([self.profiles.estimate, self.profiles.standard_error, *bounds], axis=1)
        first, total = np.where(self.allowed, columns, 0) * self.units
        matrices = dict(zip(("coupling", "standard_error", "lower", "upper"), first, strict=True))
        if self.filters is not None:
            matrices |= dict(zip(("total", "total_error", "total_lower", "total_upper"), total, strict=True))
        table = pairs_table(self.network, matrices | {"p_value": self.p_values})
        table = with_discoveries(table, fdr, table.kind)
        # The few pairs of the other kinds must also stand out among all, or chance would have three tries at a call.
        among_all = with_discoveries(table, fdr).q_value
        table["q_value"] = table.q_value.where(table.kind == "seen", np.maximum(table.q_value, among_all))
        table["significant"] = table.q_value <= fdr
        reasons = {
            "the data does not fix it": self.is_unbounded,
            "the pair may share a drive of its own": self.is_confounded & self.is_private,
            "it cannot be told from the unseen drive": self.is_confounded,
        }
        undecided = np.select([pairs.T.ravel() & ~table.significant for pairs in reasons.values()], list(reasons), "")
        return table.assign(shrunk=self.shrunk.T.ravel(), identified=self.is_identified.T.ravel(), undecided=undecided)


def pairs_table(network: Network, matrices: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each ordered pair, with its kind and its entry of each `(target, source)` matrix."""
    sources, targets = np.indices((network.n_spins,) * 2).reshape(2, -1)
    labels = np.array(network.names or range(network.n_spins))
    touches_hidden = np.isin(sources, network.hidden) | np.isin(targets, network.hidden)
    table = {
        "source": labels[sources],
        "target": labels[targets],
        "kind": np.select([touches_hidden, sources == targets], ["hidden", "self"], "seen"),
    }
    return pd.DataFrame(table | {name: matrix[targets, sources] for name, matrix in matrices.items()})


def _confounding(second: Unshrunk, spreads: Spreads) -> Confounding:
    """Among all spins. The couplings of hidden ones, and of any that never move, are left as they are."""
    design = second.optimum.log_posterior.prior.design
    moving = design.data.seen[second.controls.spins]
    seen = np.ix_(moving, moving)
    weights, is_free = design.by_pair(design.matrix(second.optimum.point)) + spreads.moves, design.by_pair(design.free)
    from_hidden = weights[np.ix_(moving, design.data.hidden)][..., 0]
    found = confounding(weights[seen], spreads.covariances[seen], is_free[seen], second.controls, from_hidden)
    whole = [np.zeros(design.allowed.shape + part.shape[2:], dtype=part.dtype) for part in found[:4]]
    for array, part in zip(whole, found, strict=False):
        array[seen] = part
    loadings = np.zeros((design.n_spins, found.loadings.shape[1]))
    loadings[moving] = found.loadings
    return Confounding._make([*whole, loadings, found.p_value])


def _drive(second: Unshrunk, faked: Confounding, network: Network) -> UnseenDrive:
    response = second.response
    n_locked = 0 if response is None else response.loadings.shape[1]
    loadings = np.pad(faked.loadings, ((0, 0), (n_locked, 0)))
    if response is not None:
        loadings[second.optimum.log_posterior.prior.design.data.seen, :n_locked] = response.loadings
    rank = loadings.shape[1]
    largest = loadings[np.abs(loadings).argmax(0), range(rank)]
    loadings /= np.where(largest == 0, 1, largest)
    axes = {"spin": list(network.names or range(network.n_spins)), "factor": np.arange(rank)}
    p_value = min(faked.p_value, 1.0 if response is None else response.p_value)
    return UnseenDrive(rank, xr.DataArray(loadings, axes, tuple(axes)), p_value, n_locked)


def _tests(
    design: Design, profiles: Profiles, filters: Filters | None, degrees_of_freedom: float, has_drive: bool
) -> np.ndarray:
    """The p-value of each pair's whole filter being zero. Under a drive the first lag gets half of the level."""
    p_values = 2 * stats.t.sf(np.sqrt(profiles.statistic(0.0)[0]), degrees_of_freedom)
    if filters is None:
        return p_values
    statistic, n_directions = filters.statistic(0.0)
    has_a_filter = np.count_nonzero(design.by_pair(design.free)[..., 1:], axis=-1) > 0
    of_filters = stats.chi2.sf(statistic, n_directions.clip(1))
    if has_drive:
        of_filters = combined(np.stack([p_values, of_filters], axis=-1), np.array([0.5, 0.5]))
    return np.where(has_a_filter, of_filters, p_values)


def edges_of(fit: FittedModel, progress: bool = False, executor: Executor | None = None) -> Edges:
    """The estimates, intervals and tests of the likelihood. They mean the same whatever prior the fit had."""
    check_executor(executor)
    second = unshrunk(fit, executor, progress)
    weak, mode, path = second.optimum
    likelihood = weak.likelihood
    design = likelihood.design
    if second.candidates is None:
        mode, gaussian = maximum_and_gaussian(weak, mode, path, progress)
        second = replace(second, optimum=second.optimum._replace(point=mode))
        spreads = Spreads.of(gaussian, likelihood.logs_rescale_couplings, progress)
    else:
        spreads = spreads_among_many(weak, mode, second.candidates, progress)
    sample = likelihood.small_sample(mode) if isinstance(likelihood, Caveats) else SmallSample()
    plain = _profiles(design, mode, spreads).allowing_for(sample.bias, sample.inflation)
    variance, from_the_prior = (_variances(design, each)[0] for each in (spreads.covariances, spreads.from_the_prior))
    found = support.judge(likelihood, fit.network, plain, from_the_prior / variance.clip(1e-300))

    faked = _confounding(second, spreads)
    inflation = 1 + plain.information * _variances(design, faked.covariances)
    profiles = plain.allowing_for((faked.shifts * _contrasts(design)[:, None]).sum(-1), inflation)
    if has_drive := faked.loadings.size > 0:
        profiles = replace(
            profiles, of_the_scale=profiles.of_the_scale + (_HIDDEN_BY_SATURATION * profiles.estimate) ** 2
        )
    filters = None
    if design.pair_columns.shape[1] > 1:
        filters = Filters.of(design, mode, spreads).allowing_for(faked.shifts, faked.covariances)
    return Edges(
        network=fit.network,
        allowed=design.allowed,
        units=design.units,
        filters=filters,
        profiles=profiles,
        shrunk=fit.network.couplings.numpy(),
        p_values=np.where(
            design.allowed & ~found.is_withheld,
            _tests(design, profiles, filters, sample.degrees_of_freedom, has_drive),
            np.nan,
        ),
        is_identified=found.is_identified,
        is_unbounded=found.is_withheld,
        degrees_of_freedom=sample.degrees_of_freedom,
        drive=_drive(second, faked, fit.network),
        is_private=faked.is_private,
        is_confounded=(inflation[0] > 2) | faked.is_slow,
        doubts=found.doubts,
    )


def edges_with_warnings(fit: FittedModel, progress: bool, executor: Executor | None = None) -> Edges:
    """The fit's edges, for a user who has asked for them. It warns on the first call."""
    edges = fit.answer(edges_of, progress=progress, executor=executor)
    fit.answer(_warn_of_doubts)
    return edges


def _warn_of_doubts(fit: FittedModel) -> None:
    if not fit.converged:
        warn("The fit did not converge, so its errors and tests are rough. Pass it as initial= to go on with it.")
    for doubt in fit.answer(edges_of).doubts:
        warn(doubt, DataWarning)
