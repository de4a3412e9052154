"""Does a gap from the theory come from N being finite?

Corrections to the theory are of order 1/N. So the same ensemble is run at a second size with the same lambda, and each
gap is extrapolated in 1/N to an infinite network. It is a finite-size gap if less than half of it is left there.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.families import PARALLEL
from kinising_ppl.core.seeds import child_seed
from kinising_ppl.core.statistics import mean_and_error
from kinising_ppl.ensembles.design import Design
from kinising_ppl.ensembles.study import Study, run_samples
from kinising_ppl.ensembles.theories import is_the_papers
from kinising_ppl.inference.engines import engine_named
from kinising_ppl.replica.theory import solve

_SHARE_LEFT = 0.5
# Below about ten spins, terms in 1/N^2 rival those in 1/N: at lambda = 0.2 and k = 2, a line through N = 5 and N = 10
# keeps half of a gap that does vanish.
_FEWEST_SPINS = 10
# The cavity method is exact as N grows. At this size a network takes a tenth of a second, and its own error is some
# ten times smaller than a gap at N = 40.
_LARGE = 400
# What the check may spend: about ten seconds of exact inference at each size, or a minute of the cavity method.
_MOST_EXACT_OPERATIONS = 4e11
_MOST_EXACT_SAMPLES = 40_000
_MOST_LARGE_ENTRIES = 2.5e6
_FIRST_LARGE_SAMPLES = 16
_FEW_REDRAWN = 1e-3  # more unstable networks would shift the mean of the control variate
_FOR_ANY_SAMPLE = 7e7
_FEW_HIDDEN = 5  # twice as many are still cheap


class Gap(NamedTuple):
    """A quantity whose estimate is not the theory's value. For the law of m, it is P(m <= `threshold`)."""

    expected: float
    estimate: float
    error_of_the_theory: float = 0.0
    threshold: float = math.nan


class Extrapolation(NamedTuple):
    """The gap that is least shown to vanish, and what is left of it in an infinite network."""

    quantity: str
    gap: float
    left: float
    error: float
    n_spins: int
    method: str

    @property
    def allowed(self) -> float:
        return _SHARE_LEFT * abs(self.gap)

    @property
    def vanishes(self) -> bool:
        """Whether the gap mostly vanishes, and was measured well enough to say so."""
        return max(abs(self.left), self.error) < self.allowed

    @property
    def is_clear(self) -> bool:
        """Whether more samples are unlikely to change that."""
        return abs(abs(self.left) - self.allowed) > 2 * self.error


@dataclass
class _Size:
    """The samples drawn so far at one size."""

    design: Design
    method: str
    most: int
    studies: list[Study]

    @property
    def n_samples(self) -> int:
        return sum(study.n_samples for study in self.studies)

    def grow(self, first: int) -> bool:
        """Double the samples, if that is allowed."""
        target = min(max(2 * self.n_samples, first), self.most)
        if target <= self.n_samples:
            return False
        self.studies.append(run_samples(self.design, range(self.n_samples, target), self.method, {}))
        return True

    def gap(self, name: str, gap: Gap, t: int) -> tuple[float, float]:
        """The mean gap and its standard error."""
        mean, error = mean_and_error(np.concatenate([_by_network(study, name, gap, t) for study in self.studies]))
        return float(mean) - gap.expected, float(error)


def _by_network(study: Study, name: str, gap: Gap, t: int) -> np.ndarray:
    if name == "distance":
        return (study.magnetization[:, t].numpy() <= gap.threshold).mean(1)
    # With the true couplings both errors have the same mean, and the one expected from m is far less noisy.
    values = study.by_network()["error_expected" if name == "error_counted" and not study.has_wrong_couplings else name]
    if name != "overlap" and study.chance_in_variance is not None and study.share_unstable < _FEW_REDRAWN:
        return values[:, t] - study.chance_in_variance.numpy()
    return values[:, t] if values.ndim == 2 else values


def operations_for_a_sample(design: Design) -> float:
    """What exact inference costs. Continuous time has a fixed cost too, and is counted in the same time."""
    if design.model == PARALLEL:
        return engine_named("exact").operations(design.blank_sample())
    if design.model == "soft":
        return _FOR_ANY_SAMPLE + 1000.0 * design.n_spins**3
    return _FOR_ANY_SAMPLE + 10.0 * design.times[-1] * design.n_spins**2 * 2.0 ** min(design.n_hidden, 100)


def _exact_size(design: Design, studies: list[Study]) -> _Size:
    most = min(_MOST_EXACT_SAMPLES, int(_MOST_EXACT_OPERATIONS / operations_for_a_sample(design)))
    return _Size(design, "exact", max(most, 2), studies)


def _second_sizes(design: Design) -> Iterator[_Size]:
    """Sizes with the same lambda, the cheaper first: a smaller one for exact inference, then a large one."""
    n_units = math.gcd(design.n_observed, design.n_hidden)
    spins_in_a_unit = design.n_spins // n_units

    def scaled(units: int) -> Design:
        return replace(
            design,
            n_observed=design.n_observed // n_units * units,
            n_hidden=design.n_hidden // n_units * units,
            seed=child_seed(design.seed, "second size", units),
        )

    if design.model == "soft":
        yield _exact_size(scaled(max(2 * n_units, math.ceil(2 * _FEWEST_SPINS / spins_in_a_unit))), [])
        return
    if design.in_degree is not None:
        large = scaled(max(2 * n_units, math.ceil(_LARGE / spins_in_a_unit)))
        yield _Size(large, "belief", max(int(_MOST_LARGE_ENTRIES / (large.n_spins * (large.n_steps + 1))), 4), [])
        return
    cavity_is_optimal = is_the_papers(design)
    cavity_is_optimal = (
        cavity_is_optimal
        and not solve(design.observed_fraction, design.coupling_strength, design.n_steps).two_solutions
    )
    if n_units > 1 and (n_units // 2 * spins_in_a_unit >= _FEWEST_SPINS or not cavity_is_optimal):
        yield _exact_size(scaled(n_units // 2), [])
    if (
        not cavity_is_optimal
        and design.n_hidden <= _FEW_HIDDEN
        and operations_for_a_sample(scaled(2 * n_units)) < _MOST_EXACT_OPERATIONS / 1000
    ):
        yield _exact_size(scaled(2 * n_units), [])
    if cavity_is_optimal:
        large = scaled(max(2 * n_units, math.ceil(_LARGE / spins_in_a_unit)))
        most = int(_MOST_LARGE_ENTRIES / (large.n_spins * (large.n_steps + 1)))
        yield _Size(large, "cavity", max(most, 4), [])


def _weakest(first: _Size, second: _Size, gaps: Mapping[str, Gap], t: int) -> Extrapolation:
    """gap(N) = left + c / N, through the two sizes."""
    n_first = first.design.n_spins
    n_second = second.design.n_spins
    found = []
    for name, gap in gaps.items():
        first_gap, first_error = first.gap(name, gap, t)
        second_gap, second_error = second.gap(name, gap, t)
        left = (n_first * first_gap - n_second * second_gap) / (n_first - n_second)
        error = math.hypot(n_first * first_error, n_second * second_error) / abs(n_first - n_second)
        error = math.hypot(error, gap.error_of_the_theory)
        found.append(Extrapolation(name, gap.estimate - gap.expected, left, error, n_second, second.method))
    return min(found, key=lambda each: (each.allowed - abs(each.left)) / max(each.error, 1e-12))


def extrapolate(study: Study, gaps: Mapping[str, Gap], t: int) -> Extrapolation | None:
    """Draw samples at a second size until the answer is clear. Returns None if no second size can be run.

    `study` must come from exact inference.
    """
    if (design := study.resizable_design()) is None:
        return None
    first = _exact_size(design, [study])
    weakest = None
    for second in _second_sizes(design):
        is_exact = second.method == "exact"
        while second.grow(study.n_samples if is_exact else _FIRST_LARGE_SAMPLES):
            if is_exact and second.n_samples > first.n_samples:
                first.grow(0)  # seen from a smaller size, this one's error counts double
            weakest = _weakest(first, second, gaps, t)
            if weakest.is_clear:
                break
        if weakest is not None and weakest.vanishes:
            break
    return weakest
