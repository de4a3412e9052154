"""The table of edges: each coupling with its interval, and a test of each pair's whole filter.

A prior that serves prediction pulls a real coupling towards the many absent ones, so no interval around that value
covers it. The table therefore comes from a second fit under a weak prior, from which each pair's own is then taken out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from kinising_ppl.analysis.edges import support
from kinising_ppl.analysis.edges.profiles import Profiles
from kinising_ppl.core.errors import DataWarning, warn
from kinising_ppl.core.likelihood_ratio import statistic_of_no_effect
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.significance import with_discoveries
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.fitted import FittedModel, Optimum
from kinising_ppl.learning.laplace import Gaussian, gaussian_at
from kinising_ppl.learning.likelihoods.abilities import (
    Caveats,
    SmallSample,
)
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.terms.abilities import PairFilter
from kinising_ppl.learning.terms.term import NONE
from kinising_ppl.models.network import Network

_WEAKENING = 20.0  # of the first precision. For spins in bins that leaves 1, and a coupling of 1 is odds of 55 to 1.
_FOR_A_RIDGE = 1.0  # the precision of self-couplings that trade against a rate
_TO_FIND_THE_RATE = 4.0
_MOST_FOR_HIDDEN = 4.0  # hidden spins keep some of their prior, as only it may pin them down
_LEAST_INFORMATION = 1e-6
_SAYS_NOTHING = 1e-3  # of the prior's precision. With less information, a maximum of the likelihood is rounding error.


def _weakened(log_posterior: LogPosterior) -> LogPosterior:
    """The same likelihood, under a prior that does not depend on how hard the fit shrank the seen spins' couplings."""
    likelihood = log_posterior.likelihood
    design = likelihood.design
    of_the_fit = log_posterior.prior.precision
    weak = likelihood.first_precision / _WEAKENING
    precision = np.where(design.sources == NONE, np.minimum(of_the_fit, weak), weak)
    for term, columns in design.placed():
        if term.keeps_its_prior:
            precision[:, columns] = of_the_fit[:, columns]
    if likelihood.logs_rescale_couplings:
        np.fill_diagonal(precision, _FOR_A_RIDGE)
    is_hidden = ~design.data.is_seen
    touches_hidden = (design.sources != NONE) & (is_hidden[:, None] | is_hidden[design.sources])
    precision = np.where(touches_hidden, of_the_fit.clip(precision, _MOST_FOR_HIDDEN), precision)
    return replace(log_posterior, prior=FixedPrior(design, precision), holds_logs=likelihood.logs_rescale_couplings)


def _with_a_fair_rate(weak: LogPosterior, point: np.ndarray) -> np.ndarray:
    """Find a rate that trades against the self-couplings, which the weak prior then holds.

    The fit's own rate is too high, since smaller couplings please its prior. Under the weak prior alone it would sink
    until every spin is saturated, where large couplings can fit the noise.
    """
    precision = weak.prior.precision.copy()
    np.fill_diagonal(precision, _TO_FIND_THE_RATE)
    return replace(weak, prior=replace(weak.prior, precision=precision), holds_logs=False).mode_near(point, None)[0]


def under_a_weak_prior(optimum: Optimum, progress: bool = False) -> tuple[np.ndarray, Gaussian]:
    """The mode near a fit's point, and the Laplace approximation there."""
    log_posterior, point, path = optimum
    if isinstance(log_posterior.likelihood, Caveats):
        log_posterior.likelihood.refuse_edges()
    weak = _weakened(log_posterior)
    mode, path_at_the_mode = weak.mode_near(_with_a_fair_rate(weak, point) if weak.holds_logs else point, path)
    return mode, gaussian_at(weak, mode, path_at_the_mode, progress)


def _contrasts(design: Design) -> np.ndarray:
    """`(2, source, depth)`: what each weight adds to its pair's first lag, and to the sum over lags."""
    profiles = (
        term.lag_profiles if isinstance(term, PairFilter) else np.zeros((term.width, 1)) for term in design.terms
    )
    return design.by_pair(np.hstack([[each[:, 0], each.sum(1)] for each in profiles]))


def _of_contrasts(design: Design, point: np.ndarray) -> np.ndarray:
    """`(2, target, source)`."""
    return (design.by_pair(design.matrix(point)) * _contrasts(design)[:, None]).sum(-1)


class _Spreads(NamedTuple):
    """What a Gaussian says of each pair. All are `(target, source, ...)`, in the units of a point."""

    covariances: np.ndarray  # given the logarithms, if those rescale the couplings
    from_the_logs: np.ndarray  # the rest
    priors: np.ndarray
    from_the_prior: np.ndarray  # the part of the covariance that the prior decides, and not the data

    @classmethod
    def of(cls, gaussian: Gaussian, apart_from_logs: bool, progress: bool) -> "_Spreads":
        design = gaussian.prior.design
        n, width = design.shape

        def of_target(target: int) -> np.ndarray:
            whole = gaussian.covariance(target)
            ties = whole[:width, width:] * apart_from_logs
            from_the_logs = ties @ np.linalg.solve(whole[width:, width:], ties.T)
            covariance = whole[:width, :width] - from_the_logs
            prior = np.diag(gaussian.prior.precision[target])
            return design.pair_blocks(np.stack([covariance, from_the_logs, prior, covariance @ prior @ covariance]))

        with single_threaded_blas():
            return cls(*np.stack(list(progress_bar(thread_map(of_target, range(n)), "Edges", progress, n)), axis=1))


def _variances(design: Design, blocks: np.ndarray) -> np.ndarray:
    """`(2, target, source)`: those of the contrasts."""
    contrasts = _contrasts(design)
    return np.einsum("csk,tskl,csl->cts", contrasts, blocks, contrasts).clip(0)


def _profiles(design: Design, mode: np.ndarray, spreads: _Spreads, skew: np.ndarray) -> Profiles:
    """Of both contrasts, each without its own prior. Only a contrast that is a single weight has a skew."""
    is_free = design.by_pair(design.free)
    centre = _of_contrasts(design, mode)
    variance = _variances(design, spreads.covariances)
    prior_variance = _variances(design, _inverse(spreads.priors, is_free))
    precision, prior = (1 / np.where(each > 0, each, np.inf) for each in (variance, prior_variance))
    contrasts = _contrasts(design)[:, None] * is_free
    own_skew = np.where(np.count_nonzero(contrasts, axis=-1) == 1, (skew * (contrasts == 1)).sum(-1), 0)
    information = np.maximum(precision - prior, _LEAST_INFORMATION)
    is_cross = ~np.eye(design.n_spins, dtype=bool)
    slope = np.where(information > _SAYS_NOTHING * prior, prior * centre, 0)
    return Profiles(centre, slope, information, own_skew, _variances(design, spreads.from_the_logs), is_cross)


def _inverse(blocks: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Among the free weights of each pair."""
    both_free = is_free[..., None] & is_free[..., None, :]
    return np.linalg.inv(np.where(both_free, blocks, np.eye(is_free.shape[-1]))) * both_free


class Filters(NamedTuple):
    """The likelihood of all of each pair's weights, by its derivatives at those. All are `(target, source, ...)`."""

    weights: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    skew: np.ndarray

    @classmethod
    def of(cls, design: Design, mode: np.ndarray, spreads: _Spreads, skew: np.ndarray) -> "Filters":
        is_free = design.by_pair(design.free)
        weights = design.by_pair(design.matrix(mode))
        priors = spreads.priors * is_free[..., None] * is_free[..., None, :]
        slopes = (spreads.priors @ weights[..., None])[..., 0]
        return cls(weights, slopes, _inverse(spreads.covariances, is_free) - priors, skew)

    def statistic(self, values: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The chi-square of the weights having these values, and its degrees of freedom."""
        flat = (each.reshape(-1, *each.shape[2:]) for each in self._replace(weights=self.weights - values))
        statistic, n_directions = (each.reshape(self.weights.shape[:2]) for each in statistic_of_no_effect(*flat))
        return statistic, n_directions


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
        return table.assign(shrunk=self.shrunk.T.ravel(), identified=self.is_identified.T.ravel())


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


def edges_of(fit: FittedModel, progress: bool = False) -> Edges:
    """The estimates, intervals and tests of the likelihood. They mean the same whatever prior the fit had."""
    optimum = fit.optimum()
    likelihood, point = optimum.log_posterior.likelihood, optimum.point
    design = likelihood.design
    mode, gaussian = under_a_weak_prior(optimum, progress)
    if not fit.converged:
        warn("The fit did not converge, so its errors and tests are rough. Pass it as initial= to go on with it.")
    spreads = _Spreads.of(gaussian, likelihood.logs_rescale_couplings, progress)
    skew = design.by_pair(gaussian.information.skew)
    profiles = _profiles(design, mode, spreads, skew)
    sample = likelihood.small_sample(mode) if isinstance(likelihood, Caveats) else SmallSample()
    profiles = replace(
        profiles,
        centre=profiles.centre - sample.bias,
        slope=profiles.slope / sample.inflation,
        information=profiles.information / sample.inflation,
    )
    p_values = 2 * stats.t.sf(np.sqrt(profiles.statistic(0.0)[0]), sample.degrees_of_freedom)
    filters = Filters.of(design, mode, spreads, skew) if design.pair_columns.shape[1] > 1 else None
    if filters is not None:
        statistic, n_directions = filters.statistic(0.0)
        has_a_filter = np.count_nonzero(design.by_pair(design.free)[..., 1:], axis=-1) > 0
        p_values = np.where(has_a_filter, stats.chi2.sf(statistic, n_directions.clip(1)), p_values)

    variance, from_the_prior = (_variances(design, each)[0] for each in (spreads.covariances, spreads.from_the_prior))
    network = likelihood.network(point)
    found = support.judge(likelihood, network, profiles, from_the_prior / variance.clip(1e-300))
    for doubt in found.doubts:
        warn(doubt, DataWarning)
    return Edges(
        network=network,
        allowed=design.allowed,
        units=design.units,
        filters=filters,
        profiles=profiles,
        shrunk=_of_contrasts(design, point)[0] * design.units,
        p_values=np.where(design.allowed & ~found.is_withheld, p_values, np.nan),
        is_identified=found.is_identified,
        is_unbounded=found.is_withheld,
        degrees_of_freedom=sample.degrees_of_freedom,
    )
