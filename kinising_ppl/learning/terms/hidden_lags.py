"""The filters of hidden spins beyond the first lag, by which a hidden spin can be a cell."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms.abilities import Constrained, PairFilter, Recoverable
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.kernels import HasKernel, Kernel, Unknown
from kinising_ppl.learning.terms.term import NONE, Blocks, Specification, Term

_PRECISION = 4.0  # a weight of one standard deviation multiplies the odds by 7


@dataclass(frozen=True)
class HiddenLags(Term, Constrained, HasKernel, PairFilter, Recoverable):
    """A regressor for each hidden spin and each later lag, which is 2 if that spin's last +1 is so old.

    The likelihood knows them, from `States.regressors`. Among the seen spins alone, the weights are held at zero.
    """

    n_hidden: int
    hidden_lags: int

    name: ClassVar = "hidden_filters"
    has_a_fixed_prior: ClassVar = True

    @classmethod
    def of(cls, data: Binned, specification: Specification) -> Self | None:
        has_filters = specification.hidden_lags > 1 and len(data.hidden)
        return cls(data, len(data.hidden), specification.hidden_lags) if has_filters else None

    @property
    def width(self) -> int:
        return self.n_hidden * (self.hidden_lags - 1)

    @property
    def n_lags(self) -> int:
        return self.hidden_lags

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((len(rows), self.width))

    def kernel(self) -> Kernel:
        return Unknown()

    def precision(self, penalty: Penalty) -> float:
        return _PRECISION

    def hold_at_zero(self, free: np.ndarray, columns: slice, allowed: np.ndarray) -> None:
        free[:, columns] &= self.sources != NONE

    @property
    def sources(self) -> np.ndarray:
        return self.data.hidden.repeat(self.hidden_lags - 1) if len(self.data.hidden) else np.full(self.width, NONE)

    @property
    def lag_profiles(self) -> np.ndarray:
        return np.tile(np.eye(self.hidden_lags)[1:], (self.n_hidden, 1))

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        network.filters[:, self.data.hidden, 1 : self.hidden_lags] += weights.reshape(len(weights), self.n_hidden, -1)
        network.biases[:] += weights.sum(1)  # a network's filters also act at rest

    def weights_in(self, network: Blocks) -> np.ndarray:
        return network.filters[:, self.data.hidden, 1 : self.hidden_lags].reshape(-1, self.width)
