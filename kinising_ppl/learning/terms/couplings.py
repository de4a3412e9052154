"""The couplings J, which act from every spin's present state."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch

from kinising_ppl.core.data.encoding import count_seen, seen_part
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms.abilities import (
    LEAST_SPREAD,
    GroupedPrior,
    KnownSpread,
    PairFilter,
    Recoverable,
)
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.kernels import HasKernel, Kernel, LastBin
from kinising_ppl.learning.terms.term import Blocks, Specification, Term

CROSS, SELF, FROM_HIDDEN, ONTO_HIDDEN = range(4)  # the groups; every design lists this term first


@dataclass(frozen=True)
class Couplings(Term, GroupedPrior, HasKernel, KnownSpread, PairFilter, Recoverable):
    """Its regressors are the seen entries of the row before. A likelihood adds what the unseen ones give.

    Attributes:
        units: `(N, N)`, the size of the coupling whose weight is 1, if that is not 1.
    """

    units: np.ndarray | None = None

    name: ClassVar = "couplings"
    is_explicit: ClassVar = True

    @classmethod
    def of(cls, data: Binned, specification: Specification) -> Self:
        return cls(data)

    @property
    def width(self) -> int:
        return self.data.n_spins

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        return self.bins.acting(rows - 1)

    def kernel(self) -> Kernel | None:
        return LastBin(self.bins) if self.bins.is_sparse else None

    def means_and_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        values = self.bins.trials.values
        means = seen_part(values).sum(0) / np.maximum(count_seen(values, axis=0), 1)
        return means, np.sqrt(1 - means**2).clip(LEAST_SPREAD)

    def precision(self, penalty: Penalty) -> np.ndarray | float:
        if penalty.kind != "gaussian":
            return 0.0
        return penalty._on_pairs(self.data.is_seen) * (1 if self.units is None else self.units**2)

    def groups(self) -> tuple[np.ndarray, int]:
        groups = np.where(np.eye(self.width), SELF, CROSS)
        groups[self.data.hidden] = ONTO_HIDDEN
        groups[:, self.data.hidden] = FROM_HIDDEN
        return groups, 4

    def as_penalty(self, precisions: np.ndarray, penalty: Penalty) -> Penalty:
        if self.units is not None:
            return replace(penalty, couplings=torch.from_numpy(precisions[self.groups()[0]] / self.units**2))
        penalty = replace(penalty, couplings=precisions[CROSS], self_couplings=precisions[SELF])
        if not len(self.data.hidden):
            return penalty
        return replace(penalty, from_hidden=precisions[FROM_HIDDEN], onto_hidden=precisions[ONTO_HIDDEN])

    @property
    def sources(self) -> np.ndarray:
        return np.arange(self.width)

    @property
    def lag_profiles(self) -> np.ndarray:
        return np.ones((self.width, 1))

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        network.filters[..., 0] += weights

    def weights_in(self, network: Blocks) -> np.ndarray:
        return network.filters[..., 0]
