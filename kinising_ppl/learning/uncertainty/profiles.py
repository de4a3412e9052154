"""The likelihood of each coupling, with the others profiled out. Its estimate, interval and test all come from it."""

from dataclasses import dataclass, field

import numpy as np

from kinising_ppl.learning.likelihood_ratio import statistic_at

_FEWEST_EVENTS = 0.5  # a count that rounds to none
_FARTHEST = 1e4  # standard errors; a bound beyond is infinite
_BISECTIONS = 60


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
    of_the_scale: np.ndarray = field(default_factory=lambda: np.zeros(()))
    is_rescaled: np.ndarray = field(default_factory=lambda: np.zeros((), dtype=bool))

    @classmethod
    def gaussian(cls, mean: np.ndarray, variance: np.ndarray) -> "Profiles":
        """Those whose intervals are the mean plus or minus so many standard deviations."""
        return cls(mean, 0 * mean, 1 / np.where(variance > 0, variance, 1e-300), 0 * mean)

    @property
    def _growth(self) -> np.ndarray:
        """The information at the maximum, over that at the centre."""
        return 1 + self.skew * self.slope / self.information

    @property
    def has_no_maximum(self) -> np.ndarray:
        """Where the likelihood rises for ever, as for a pair that never fires together, or always does."""
        return (self._growth < 0.5) & (self._growth * self.information < _FEWEST_EVENTS * self.skew**2)

    @property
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

    def bound(self, threshold: float, side: int) -> np.ndarray:
        """The value below (-1) or above (+1) the estimate at which the statistic reaches the threshold."""
        estimate = self.estimate
        near = np.zeros(estimate.shape)
        far = _FARTHEST * self.standard_error
        is_open = (self.has_no_maximum & (side * self.skew < 0)) | (self.statistic(estimate + side * far) < threshold)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            is_inside = self.statistic(estimate + side * middle) < threshold
            near, far = np.where(is_inside, middle, near), np.where(is_inside, far, middle)
        return np.where(is_open, side * np.inf, estimate + side * near)
