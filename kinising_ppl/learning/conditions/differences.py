"""The difference of each coupling between two fits, from the two likelihoods. No prior enters, so a short recording's
couplings are not shrunk more than a long one's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from kinising_ppl.learning.uncertainty.edges import Edges, Filters
from kinising_ppl.learning.uncertainty.profiles import Profiles, crossing

_GOLDEN = (np.sqrt(5) - 1) / 2
_SECTIONS = 16
_BISECTIONS = 30
_RIDGE = 1.0  # keeps a common filter near both where the data says nothing of it
_TRUSTS = 4.0 ** np.arange(-3, 4)  # of one filter against the other, in the search for a common one


@dataclass(frozen=True)
class _Difference:
    """The profile likelihood of the second coupling less the first. Both are in the networks' units."""

    first: Profiles
    second: Profiles

    @property
    def estimate(self) -> np.ndarray:
        return self.second.estimate - self.first.estimate

    @property
    def standard_error(self) -> np.ndarray:
        return np.hypot(self.first.standard_error, self.second.standard_error)

    def statistic(self, value: np.ndarray | float) -> np.ndarray:
        """The least chi-square of two couplings that differ by so much. The first lies between the two estimates."""

        def at(first: np.ndarray) -> np.ndarray:
            return self.first.statistic(first) + self.second.statistic(first + value)

        near, far = self.first.estimate, self.second.estimate - value
        at_the_ends = np.minimum(at(near), at(far))
        for _ in range(_SECTIONS):
            nearer, further = far - _GOLDEN * (far - near), near + _GOLDEN * (far - near)
            is_nearer = at(nearer) < at(further)
            near, far = np.where(is_nearer, near, nearer), np.where(is_nearer, further, far)
        return np.minimum(at((near + far) / 2), at_the_ends)

    def bound(self, threshold: float, side: int) -> np.ndarray:
        is_open = self.second.is_open(side) | self.first.is_open(-side)
        found = crossing(self.statistic, self.estimate, side * self.standard_error, threshold, _BISECTIONS)
        return np.where(is_open, side * np.inf, found)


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
    difference = _Difference(first.of_the_likelihood.times(first.units), second.of_the_likelihood.times(second.units))
    degrees_of_freedom = min(first.degrees_of_freedom, second.degrees_of_freedom)
    threshold = stats.t.ppf((1 + level) / 2, degrees_of_freedom) ** 2
    is_tested = np.isfinite(first.p_values + second.p_values) & ~is_constant & ~is_constant[:, None]
    bounds = [np.where(is_tested, difference.bound(threshold, side), side * np.inf) for side in (-1, 1)]
    first_lag, total = np.stack([difference.estimate, difference.standard_error, *bounds], axis=1)
    columns = {"first": difference.first.estimate[0], "second": difference.second.estimate[0]}
    columns |= zip(("difference", "standard_error", "lower", "upper"), first_lag, strict=True)
    if first.filters is None or second.filters is None:
        p_values = 2 * stats.t.sf(np.sqrt(difference.statistic(0.0)[0]), degrees_of_freedom)
    else:
        columns |= zip(("total_difference", "total_error", "total_lower", "total_upper"), total, strict=True)
        p_values = _of_whole_filters(first.filters, second.filters)
    is_identified = first.is_identified & second.is_identified & is_tested
    return columns | {"identified": is_identified.astype(float), "p_value": np.where(is_tested, p_values, np.nan)}
