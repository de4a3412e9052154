"""The difference of each coupling between two fits, from the two likelihoods. No prior enters, so a short recording's
couplings are not shrunk more than a long one's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.optimize.elementwise import find_minimum

from kinising_ppl.analysis.edges.profiles import Profiles, crossing
from kinising_ppl.analysis.edges.table import Edges, Filters

_RIDGE = 1.0  # keeps a common filter near both where the data says nothing of it
_TRUSTS = 4.0 ** np.arange(-3, 4)  # of one filter against the other, in the search for a common one


@dataclass(frozen=True)
class _Difference:
    """The profile likelihood of the second coupling less the first. Both are in the networks' units."""

    first: Profiles
    second: Profiles

    @cached_property
    def estimate(self) -> np.ndarray:
        return self.second.estimate - self.first.estimate

    @cached_property
    def standard_error(self) -> np.ndarray:
        return np.hypot(self.first.standard_error, self.second.standard_error)

    def statistic(self, values: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """The least chi-square of two couplings that differ by these values, at some flat positions."""

        def at(share: np.ndarray, values: np.ndarray, entries: np.ndarray) -> np.ndarray:
            """Where the first coupling has moved by this share of what the two must."""
            first = self.first.estimate.flat[entries] + share * (self.estimate.flat[entries] - values)
            return self.first.at(entries).statistic(first) + self.second.at(entries).statistic(first + values)

        by_variance = (self.first.standard_error.flat[entries] / self.standard_error.flat[entries]) ** 2
        least = find_minimum(at, (0.0, by_variance, 1.0), args=(values, entries), tolerances={"xatol": 1e-3})
        return np.fmin.reduce(least.f_bracket)

    def bound(self, threshold: float, side: int) -> np.ndarray:
        is_open = self.second.is_open(side) | self.first.is_open(-side)
        return np.where(
            is_open, side * np.inf, crossing(self.statistic, self.estimate, side * self.standard_error, threshold)
        )


def _of_whole_filters(first: Filters, second: Filters) -> np.ndarray:
    """The p-value of two filters being the same: the least chi-square of some weighted means of the two."""
    gap = (second.weights - first.weights)[..., None]
    ours, theirs = (each.curvatures + _RIDGE * np.eye(gap.shape[-2]) for each in (first, second))
    (at_its_own, n_first), (at_the_other, n_second) = (each.statistic(each.weights) for each in (first, second))
    least = np.full(n_first.shape, np.inf)
    for trust in _TRUSTS:
        common = first.weights + np.linalg.solve(ours + trust * theirs, trust * theirs @ gap)[..., 0]
        least = np.minimum(least, first.statistic(common)[0] + second.statistic(common)[0])
    return stats.chi2.sf(least - at_its_own - at_the_other, np.maximum(n_first, n_second).clip(1))


def differences(first: Edges, second: Edges, is_constant: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The columns of a contrast's table, each as `(target, source)`. A spin that `is_constant` is not tested."""
    difference = _Difference(first.profiles.times(first.units), second.profiles.times(second.units))
    degrees_of_freedom = min(first.degrees_of_freedom, second.degrees_of_freedom)
    threshold = stats.t.ppf((1 + level) / 2, degrees_of_freedom) ** 2
    is_tested = np.isfinite(first.p_values + second.p_values) & ~is_constant & ~is_constant[:, None]
    bounds = [np.where(is_tested, difference.bound(threshold, side), side * np.inf) for side in (-1, 1)]
    first_lag, total = np.stack([difference.estimate, difference.standard_error, *bounds], axis=1)
    columns = {"first": difference.first.estimate[0], "second": difference.second.estimate[0]}
    columns |= zip(("difference", "standard_error", "lower", "upper"), first_lag, strict=True)
    if first.filters is None or second.filters is None:
        first_lags = np.arange(is_tested.size).reshape(is_tested.shape)
        p_values = 2 * stats.t.sf(
            np.sqrt(difference.statistic(np.zeros(is_tested.shape), first_lags)), degrees_of_freedom
        )
    else:
        columns |= zip(("total_difference", "total_error", "total_lower", "total_upper"), total, strict=True)
        p_values = _of_whole_filters(first.filters, second.filters)
    is_identified = first.is_identified & second.is_identified & is_tested
    return columns | {"identified": is_identified.astype(float), "p_value": np.where(is_tested, p_values, np.nan)}
