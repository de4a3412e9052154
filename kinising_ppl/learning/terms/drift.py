"""Drift: slow functions of the recording's clock, which add to the fields of the seen spins."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from kinising_ppl.core.compiled.vector import add_looked_up, add_rows
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms.bases import DriftBasis
from kinising_ppl.learning.terms.binned import Binned, Stretch
from kinising_ppl.learning.terms.term import NONE, Blocks, Specification, Term


@dataclass(frozen=True)
class Drift(Term):
    """Its prior comes with its functions, from `drift/search.py`."""

    basis: DriftBasis

    name: ClassVar = "drift_weights"
    keeps_its_prior: ClassVar = True

    @classmethod
    def of(cls, data: Binned, asked: Specification) -> Self | None:
        return None if asked.drift is None else cls(data, asked.drift)

    @property
    def width(self) -> int:
        return self.basis.functions.shape[1]

    @cached_property
    def _cells(self) -> np.ndarray:
        return self.basis.cells_of(self.bins.trials)

    @cached_property
    def _scales(self) -> np.ndarray:
        scales = np.zeros((self.data.n_spins, self.width))
        scales[self.data.seen] = self.basis.scales
        return scales

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        return self.basis.functions[self._cells[rows]]

    @property
    def n_table_rows(self) -> int:
        return len(self.basis.functions)

    def table(self, weights: np.ndarray) -> np.ndarray:
        return self.basis.functions @ weights.T

    def from_table(self, by_entry: np.ndarray) -> np.ndarray:
        return by_entry.T @ self.basis.functions

    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        add_looked_up(table, self._cells[stretch.rows], fields)

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        add_rows(by_entry, self._cells[stretch.rows], by_field)

    def precision(self, penalty: Penalty) -> np.ndarray:
        return np.where(self._scales > 0, self._scales, 1) ** -2

    @property
    def n_groups(self) -> int:
        return 0

    def groups(self) -> int:
        return NONE

    def free(self, allowed: np.ndarray) -> np.ndarray:
        return self._scales > 0

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        """A network is that of the average drift, which is zero."""

    def scales(self, of_couplings: float, of_inputs: float) -> np.ndarray:
        return self.basis.scales.max(0)
