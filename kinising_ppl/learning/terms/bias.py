"""The biases h."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms.abilities import (
    KnownSpread,
    Rebound,
    Recoverable,
)
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.kernels import Constant, HasKernel, Kernel
from kinising_ppl.learning.terms.term import Blocks, Specification, Term

# A standard deviation of about 3. It keeps the bias of a unit that never changes finite, and moves no other.
_WEAKEST_PENALTY = 0.1


@dataclass(frozen=True)
class Bias(Term, HasKernel, KnownSpread, Rebound, Recoverable):
    """One regressor, which is 1. `least_precision` has, for each spin, the weakest prior that it may get."""

    least_precision: np.ndarray

    name: ClassVar = "biases"
    is_explicit: ClassVar = True
    follows_inputs: ClassVar = True
    has_a_fixed_prior: ClassVar = True

    @classmethod
    def of(cls, data: Binned, specification: Specification) -> Self:
        targets = data.trials.values[data.is_a_step]
        changes = (targets.max(0) == 1) & (targets.min(0) == -1)
        return cls(data, np.where(changes, 0.0, _WEAKEST_PENALTY))

    def on(self, data: Binned) -> Self:
        return self.of(data, Specification())

    @property
    def width(self) -> int:
        return 1

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        return np.ones((len(rows), 1))

    def kernel(self) -> Kernel:
        return Constant()

    def means_and_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """The other regressors are centred by means of this one, so it stays as it is."""
        return np.zeros(1), np.ones(1)

    def precision(self, penalty: Penalty) -> np.ndarray:
        return np.maximum(self.least_precision, penalty.biases)[:, None]

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        network.biases[:] += weights[:, 0]

    def weights_in(self, network: Blocks) -> np.ndarray:
        """Lags that no other term has taken count as they do when their sources rest."""
        rests = np.where(self.data.is_seen, self.bins.rest, -1.0)
        return (network.biases + network.filters[..., 1:].sum(-1) @ rests)[:, None]
