"""How a seen unit's events y in a bin follow from its field g. An emission is one small class.

Each has the form log P(y) = y log o - cost(y, o) + constant(y), in the odds o = exp(gain g). For counts, the odds are
the mean. Arrays are `(row, seen unit)`. An entry with no events and no odds adds nothing, and so does a gap.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.families import SPINS

POISSON, NEGATIVE_BINOMIAL = "poisson", "negative_binomial"
EMISSIONS = (SPINS, POISSON, NEGATIVE_BINOMIAL)


class Emission(ABC):
    """A subclass writes four methods. Its `rest` is the value with which a unit acts when it has not fired."""

    gain: ClassVar[float] = 1.0
    rest: ClassVar[float] = 0.0

    @abstractmethod
    def cost(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray:
        """The derivative of the cost in log o."""

    @abstractmethod
    def information(self, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fisher's information on log o, and the derivative of its logarithm."""

    @abstractmethod
    def constant(self, events: np.ndarray) -> np.ndarray: ...

    def mean(self, odds: np.ndarray) -> np.ndarray:
        return odds

    def by_log_dispersion(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray:
        """The derivative of log P in the logarithm of each unit's dispersion. It has no column if there is none."""
        return odds[:, :0]

    def costs_by_state(self, events: np.ndarray, odds: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """`(row, state)`: the sum of the costs, if each state multiplies the odds by its `(state, unit)` factors."""
        return np.column_stack([self.cost(events, odds * each).sum(1) for each in factors])

    def mean_slopes(
        self, events: np.ndarray, odds: np.ndarray, factors: np.ndarray, laws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes weighted by `(row, state)` laws, and summed over the states, and over the rows."""
        by_row, by_state = np.zeros(odds.shape), np.zeros(factors.shape)
        for state, law in enumerate(laws.T):
            slopes = self.slope(events, odds * factors[state])
            by_row += law[:, None] * slopes
            by_state[state] = law @ slopes
        return by_row, by_state

    def mean_by_log_dispersion(
        self, events: np.ndarray, odds: np.ndarray, factors: np.ndarray, laws: np.ndarray
    ) -> np.ndarray:
        """`by_log_dispersion`, weighted by those laws and summed over all."""
        return np.zeros(0)

    def probability(self, events: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
        return np.exp(events * log_odds - self.cost(events, np.exp(log_odds)) + self.constant(events))


def _sums_below(terms: np.ndarray, events: np.ndarray) -> np.ndarray:
    """For each entry y, the sum of its unit's `(k, unit)` terms over k < y."""
    sums = np.zeros((len(terms) + 1, events.shape[1]))
    sums[1:] = np.cumsum(terms, axis=0)
    return sums.ravel().take(events.astype(np.intp) * events.shape[1] + np.arange(events.shape[1]))


def _below_the_largest(events: np.ndarray) -> np.ndarray:
    return np.arange(events.max(initial=0))[:, None]


class Poisson(Emission):
    """P(y) = o^y exp(-o) / y!. A sum over states is a product of matrices."""

    def cost(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray:
        return odds

    def slope(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray:
        return odds

    def information(self, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return odds, np.ones(odds.shape)

    def constant(self, events: np.ndarray) -> np.ndarray:
        return _sums_below(-np.log1p(_below_the_largest(events)), events)

    def costs_by_state(self, events: np.ndarray, odds: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return odds @ factors.T

    def mean_slopes(
        self, events: np.ndarray, odds: np.ndarray, factors: np.ndarray, laws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return odds * (laws @ factors), factors * (laws.T @ odds)


@dataclass(frozen=True)
class NegativeBinomial(Emission):
    """A Poisson count whose rate has a gamma factor of its own in each bin. Its variance is o + dispersion o^2."""

    dispersion: np.ndarray

    def cost(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray:
        return (events + 1 / self.dispersion) * np.log1p(self.dispersion * odds)

    def slope(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray:
        return (1 + self.dispersion * events) * odds / (1 + self.dispersion * odds)

    def information(self, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        damping = 1 / (1 + self.dispersion * odds)
        return odds * damping, damping

    def constant(self, events: np.ndarray) -> np.ndarray:
        k = _below_the_largest(events)
        return _sums_below(np.log1p(k * self.dispersion) - np.log1p(k), events)

    def by_log_dispersion(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray:
        scaled = _below_the_largest(events) * self.dispersion
        of_the_constant = _sums_below(scaled / (1 + scaled), events)
        return of_the_constant + np.log1p(self.dispersion * odds) / self.dispersion - self.slope(events, odds)

    def mean_by_log_dispersion(
        self, events: np.ndarray, odds: np.ndarray, factors: np.ndarray, laws: np.ndarray
    ) -> np.ndarray:
        of_states = (
            law @ self.by_log_dispersion(events, odds * each) for law, each in zip(laws.T, factors, strict=True)
        )
        return sum(of_states, np.zeros(odds.shape[1]))


@compiled()
def _logs_of_products(odds: np.ndarray, factors: np.ndarray) -> np.ndarray:
    costs = np.empty((len(odds), len(factors)))
    for t in range(len(odds)):
        for s in range(len(factors)):
            product = 1.0
            for i in range(odds.shape[1]):
                product *= 1 + odds[t, i] * factors[s, i]
            costs[t, s] = np.log(product) if product < np.inf else np.log1p(odds[t] * factors[s]).sum()
    return costs


@compiled()
def _mean_chances(odds: np.ndarray, factors: np.ndarray, laws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    by_row, by_state = np.zeros(odds.shape), np.zeros(factors.shape)
    for t in range(len(odds)):
        for s in range(len(factors)):
            law = laws[t, s]
            for i in range(odds.shape[1]):
                chance = law * odds[t, i] * factors[s, i] / (1 + odds[t, i] * factors[s, i])
                by_row[t, i] += chance
                by_state[s, i] += chance
    return by_row, by_state


class Spins(Emission):
    """The paper's spin: P(+1) = sigmoid(2 g)."""

    gain: ClassVar = 2.0
    rest: ClassVar = -1.0

    def cost(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray:
        return np.log1p(odds)

    def slope(self, events: np.ndarray, odds: np.ndarray) -> np.ndarray:
        return self.mean(odds)

    def information(self, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return odds / (1 + odds) ** 2, (1 - odds) / (1 + odds)

    def constant(self, events: np.ndarray) -> np.ndarray:
        return np.zeros(events.shape)

    def mean(self, odds: np.ndarray) -> np.ndarray:
        return odds / (1 + odds)

    def costs_by_state(self, events: np.ndarray, odds: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return _logs_of_products(odds, factors)

    def mean_slopes(
        self, events: np.ndarray, odds: np.ndarray, factors: np.ndarray, laws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return _mean_chances(odds, factors, laws)


def emission_named(name: str, dispersion: np.ndarray) -> Emission:
    """Only the negative binomial reads the dispersion."""
    return {SPINS: Spins(), POISSON: Poisson(), NEGATIVE_BINOMIAL: NegativeBinomial(dispersion)}[name]
