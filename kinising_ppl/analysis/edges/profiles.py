"""The likelihood of each coupling, with the others profiled out. Its estimate, interval and test all come from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize.elementwise import find_root

from kinising_ppl.core.likelihood_ratio import statistic_at

_FEWEST_EVENTS = 0.5  # a count that rounds to none
_FARTHEST = 1e4  # standard errors; a bound beyond is infinite


def crossing(
    statistic: Callable[[np.ndarray, np.ndarray], np.ndarray], start: np.ndarray, step: np.ndarray, threshold: float
) -> np.ndarray:
    """Where `statistic(values, flat positions)`, which grows from `start` along `step`, reaches the threshold."""

    def excess(distance: np.ndarray, entries: np.ndarray) -> np.ndarray:
        found = statistic(start.flat[entries] + step.flat[entries] * np.sinh(distance), entries)
        return np.arcsinh(np.sqrt(found)) - np.arcsinh(np.sqrt(threshold))  # nearly linear in the distance

    entries = np.arange(start.size).reshape(start.shape)
    root = find_root(excess, (0.0, np.arcsinh(_FARTHEST)), args=(entries,), tolerances={"xatol": 1e-9})
    return start + step * np.where(root.success, np.sinh(root.x), np.where(root.f_bracket[0] >= 0, 0, np.inf))


@dataclass(frozen=True)
class Profiles:
    """A log likelihood for each entry, given by its slope, information and skew at `centre`.

    Attributes:
        of_the_scale: a further variance, from a factor that all couplings share and that the data barely fixes.
        is_rescaled: where that factor multiplies the coupling, so that its variance falls to nothing at zero.
    """

    centre: np.ndarray
    slope: np.ndarray
    information: np.ndarray
    skew: np.ndarray
    of_the_scale: np.ndarray
    is_rescaled: np.ndarray

    def at(self, entries: np.ndarray) -> "Profiles":
        """Those at some flat positions."""
        parts = self.centre, self.slope, self.information, self.skew, self.of_the_scale, self.is_rescaled
        return Profiles(*(np.broadcast_to(part, self.centre.shape).flat[entries] for part in parts))

    def allowing_for(self, shift: np.ndarray | float, inflation: np.ndarray | float) -> "Profiles":
        """Those of the couplings less a shift, with their variances multiplied by the inflation."""
        return replace(
            self, centre=self.centre - shift, slope=self.slope / inflation, information=self.information / inflation
        )

    def times(self, units: np.ndarray) -> "Profiles":
        """Those of the couplings times these factors."""
        scaled = self.centre * units, self.slope / units, self.information / units**2, self.skew / units
        return Profiles(*scaled, self.of_the_scale * units**2, self.is_rescaled)

    @property
    def _growth(self) -> np.ndarray:
        """The information at the maximum, over that at the centre."""
        return 1 + self.skew * self.slope / self.information

    @cached_property
    def has_no_maximum(self) -> np.ndarray:
        """Where the likelihood rises for ever, as for a pair that never fires together, or always does."""
        return (self._growth < 0.5) & (self._growth * self.information < _FEWEST_EVENTS * self.skew**2)

    @cached_property
    def estimate(self) -> np.ndarray:
        """The maximum; or, where there is none, the centre."""
        growth = np.where(self.has_no_maximum, 1, self._growth)
        is_quadratic = np.abs(growth - 1) < 1e-9
        factor = np.where(is_quadratic, 1, np.log(growth) / np.where(is_quadratic, 1, growth - 1))
        return self.centre + ~self.has_no_maximum * factor * self.slope / self.information

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(1 / (self.information * np.where(self.has_no_maximum, 1, self._growth)) + self.of_the_scale)

    def statistic(self, value: np.ndarray | float) -> np.ndarray:
        """The chi-square of the hypothesis that the coupling has this value."""
        to_no_events = -self.information / np.where(self.has_no_maximum, self.skew, 1)
        slope = np.where(self.has_no_maximum, to_no_events, self.slope)
        estimate = self.estimate
        share = np.where(self.is_rescaled, np.clip(value / np.where(estimate != 0, estimate, np.inf), 0, 1), 1)
        plain = statistic_at(value - self.centre, slope, self.information, self.skew)
        return plain / (1 + self.information * self.of_the_scale * share**2)

    def is_open(self, side: int) -> np.ndarray:
        """Where the likelihood rises for ever below (-1) or above (+1) the estimate."""
        return self.has_no_maximum & (side * self.skew < 0)

    def bound(self, threshold: float, side: int) -> np.ndarray:
        """The value below (-1) or above (+1) the estimate at which the statistic reaches the threshold."""
        found = crossing(
            lambda values, entries: self.at(entries).statistic(values),
            self.estimate,
            side * self.standard_error,
            threshold,
        )
        return np.where(self.is_open(side), side * np.inf, found)
