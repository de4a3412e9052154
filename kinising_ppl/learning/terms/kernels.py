"""Ways to compute a term's share of the fields, `(row, target)`, and of the gradient, on a stretch of rows.

Each is linear in a *table*, which holds the weights in the form that it reads fastest. In the fields and in the
table, columns of zeros make the targets fill whole lanes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from kinising_ppl.learning.terms import spike_kernels
from kinising_ppl.learning.terms.binned import Binned, Stretch
from kinising_ppl.learning.terms.term import Term


class Kernel(ABC):
    def table(self, weights: np.ndarray) -> np.ndarray:
        """`(table row, target)`."""
        return weights.T

    def from_table(self, by_entry: np.ndarray) -> np.ndarray:
        """The gradient in the weights, from that in the table."""
        return by_entry.T

    @abstractmethod
    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None: ...

    @abstractmethod
    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        """The transpose of `add_field`."""


class HasKernel(ABC):
    """An ability of a term."""

    @abstractmethod
    def kernel(self) -> Kernel | None:
        """One that is faster than to write the regressors out, if this data allows it."""


@dataclass(frozen=True)
class WrittenOut(Kernel):
    """The product with a term's regressors."""

    term: Term

    def _regressors(self, stretch: Stretch) -> np.ndarray:
        if self.term.name not in stretch.regressors:
            stretch.regressors[self.term.name] = self.term.regressors(np.arange(stretch.rows.start, stretch.rows.stop))
        return stretch.regressors[self.term.name]

    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        fields += self._regressors(stretch) @ table

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        by_entry += self._regressors(stretch).T @ by_field


@dataclass(frozen=True)
class LookedUp(Kernel):
    """Row t has the regressors `values[index[t]]`. The table holds the field of each row of the values."""

    values: np.ndarray
    index: np.ndarray

    def table(self, weights: np.ndarray) -> np.ndarray:
        return self.values @ weights.T

    def from_table(self, by_entry: np.ndarray) -> np.ndarray:
        return by_entry.T @ self.values

    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        spike_kernels.exchange_with_a_table(table, self.index[stretch.rows], fields, False)

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        spike_kernels.exchange_with_a_table(by_entry, self.index[stretch.rows], by_field, True)


class Unknown(Kernel):
    """For regressors that depend on hidden spins. The likelihood adds their share."""

    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        """The known part of a field has none."""

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        """Nor has its gradient."""


class Constant(Kernel):
    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        spike_kernels.exchange_with_every_row(table[0], fields, False)

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        spike_kernels.exchange_with_every_row(by_entry[0], by_field, True)


@dataclass(frozen=True)
class LastBin(Kernel):
    """The couplings from sparse spikes. The table has a row for each seen source, and then the field at rest."""

    data: Binned

    def table(self, weights: np.ndarray) -> np.ndarray:
        from_the_seen = weights.T[self.data.seen]
        return np.vstack([from_the_seen, self.data.rest * from_the_seen.sum(0)])

    def from_table(self, by_entry: np.ndarray) -> np.ndarray:
        gradient = np.zeros((by_entry.shape[1], self.data.n_spins))
        gradient[:, self.data.seen] = (by_entry[:-1] + self.data.rest * by_entry[-1]).T
        return gradient

    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        spike_kernels.exchange_with_last_bin(self.data.spikes, table, stretch.rows.start, fields, False)

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        spike_kernels.exchange_with_last_bin(self.data.spikes, by_entry, stretch.rows.start, by_field, True)


@dataclass(frozen=True)
class Exponentials(Kernel):
    """Filters of sparse spikes that fall by the factors `decays` from each lag to the next."""

    data: Binned
    decays: np.ndarray
    n_lags: int

    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        spike_kernels.add_field(self.data.spikes, table, self.decays, self.n_lags, stretch.rows.start, fields)

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        spike_kernels.add_gradient(self.data.spikes, by_entry, self.decays, self.n_lags, stretch.rows.start, by_field)
