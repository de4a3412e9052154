"""The couplings J, which act from every spin's present state."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch

from kinising_ppl.core.data.encoding import count_seen, seen_part
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms import spike_kernels
from kinising_ppl.learning.terms.binned import Binned, Stretch
from kinising_ppl.learning.terms.term import LEAST_SPREAD, Blocks, Specification, Term

CROSS, SELF, FROM_HIDDEN, ONTO_HIDDEN = range(4)  # the groups; every design lists this term first


@dataclass(frozen=True)
class Couplings(Term):
    """Its regressors are the seen entries of the row before. A likelihood adds what the unseen ones give.

    Attributes:
        units: `(N, N)`, the size of the coupling whose weight is 1, if that is not 1.
    """

    units: np.ndarray | None = None

    name: ClassVar = "couplings"
    is_explicit: ClassVar = True

    @classmethod
    def of(cls, data: Binned, asked: Specification) -> Self:
        return cls(data)

    @property
    def width(self) -> int:
        return self.data.n_spins

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        return seen_part(self.bins.trials.values.take(rows - 1, axis=0)).astype(np.float64)

    @property
    def n_table_rows(self) -> int:
        return len(self.data.seen) + 1 if self.bins.is_sparse else self.width

    def table(self, weights: np.ndarray) -> np.ndarray:
        """For sparse spikes: a row for each seen source, and then the field when all of them rest."""
        if not self.bins.is_sparse:
            return super().table(weights)
        from_the_seen = weights.T[self.data.seen]
        return np.ascontiguousarray(np.vstack([from_the_seen, -from_the_seen.sum(0)]))

    def from_table(self, by_entry: np.ndarray) -> np.ndarray:
        if not self.bins.is_sparse:
            return by_entry.T
        gradient = np.zeros((by_entry.shape[1], self.width))
        gradient[:, self.data.seen] = (by_entry[:-1] - by_entry[-1]).T
        return gradient

    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        if self.bins.is_sparse:
            spike_kernels.exchange_with_last_bin(self.bins.spikes, table, stretch.rows.start, fields, False)
        else:
            super().add_field(stretch, table, fields)

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        if self.bins.is_sparse:
            spike_kernels.exchange_with_last_bin(self.bins.spikes, by_entry, stretch.rows.start, by_field, True)
        else:
            super().add_gradient(stretch, by_field, by_entry)

    def means_and_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        values = self.bins.trials.values
        means = seen_part(values).sum(0) / np.maximum(count_seen(values, axis=0), 1)
        return means, np.sqrt(1 - means**2).clip(LEAST_SPREAD)

    def precision(self, penalty: Penalty) -> np.ndarray | float:
        if penalty.kind != "gaussian":
            return 0.0
        return penalty._on_pairs(self.data.is_seen) * (1 if self.units is None else self.units**2)

    @property
    def n_groups(self) -> int:
        return 4

    def groups(self) -> np.ndarray:
        groups = np.where(np.eye(self.width), SELF, CROSS)
        groups[self.data.hidden] = ONTO_HIDDEN
        groups[:, self.data.hidden] = FROM_HIDDEN
        return groups

    def spelled(self, precisions: np.ndarray, penalty: Penalty) -> Penalty:
        if self.units is not None:
            return replace(penalty, couplings=torch.from_numpy(precisions[self.groups()] / self.units**2))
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
