"""What a term may offer beyond its five methods. It inherits from each class that applies."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.term import Blocks

LEAST_SPREAD = 0.5  # of a regressor; rare spikes would otherwise get huge steps from an optimiser


class PairFilter(ABC):
    """Its weights are part of the filters of pairs, and so are masked, shrunk and tested with those."""

    @property
    @abstractmethod
    def sources(self) -> np.ndarray:
        """`(width,)`: the spin whose past each regressor is."""

    @property
    @abstractmethod
    def lag_profiles(self) -> np.ndarray:
        """`(width, lag)`: what a weight of 1 adds to its pair's filter."""


class GroupedPrior(ABC):
    """The evidence chooses several precisions for it, and `fit.penalty` reports them. Any other term has one."""

    @abstractmethod
    def groups(self) -> tuple[np.ndarray, int]:
        """For each weight, which precision it has; and their number."""

    @abstractmethod
    def as_penalty(self, precisions: np.ndarray, penalty: Penalty) -> Penalty:
        """The penalty, with these precisions in this term's fields."""


class Constrained(ABC):
    @abstractmethod
    def hold_at_zero(self, free: np.ndarray, columns: slice, allowed: np.ndarray) -> None:
        """Clear entries of the design's `(target, width)` mask, given its own columns and the pairs that may act."""


class Recoverable(ABC):
    @abstractmethod
    def weights_in(self, network: Blocks) -> np.ndarray:
        """Undo `place` as nearly as can be, to start a fit from a network. Any other term starts at zero."""


class Rebound(ABC):
    @abstractmethod
    def on(self, data: Binned) -> Self:
        """The term for a part of the data, if that takes more than to replace its `data`."""


class KnownSpread(ABC):
    @abstractmethod
    def means_and_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each regressor, to size the steps of stochastic EM. Any other term's come from a sample of rows."""


class Sampled(ABC):
    """The samplers take it. They refuse any other term but the couplings and the biases."""

    @abstractmethod
    def scales(self, of_couplings: float, of_inputs: float | None) -> np.ndarray:
        """`(width,)`: the standard deviation of each weight's prior."""
