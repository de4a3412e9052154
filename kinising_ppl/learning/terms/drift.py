"""Drift: slow functions of the recording's clock, which add to the fields of the seen spins."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms.abilities import (
    Constrained,
    Sampled,
)
from kinising_ppl.learning.terms.bases import DriftBasis
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.kernels import HasKernel, Kernel, LookedUp
from kinising_ppl.learning.terms.term import Blocks, Specification, Term


@dataclass(frozen=True)
class Drift(Term, Constrained, HasKernel, Sampled):
    """Its prior comes with its functions, from `drift/search.py`."""

    basis: DriftBasis

    name: ClassVar = "drift_weights"
    has_a_fixed_prior: ClassVar = True
    keeps_its_prior: ClassVar = True

    @classmethod
    def of(cls, data: Binned, specification: Specification) -> Self | None:
        return None if specification.drift is None else cls(data, specification.drift)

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

    def kernel(self) -> Kernel:
        return LookedUp(self.basis.functions, self._cells)

    def precision(self, penalty: Penalty) -> np.ndarray:
        return np.where(self._scales > 0, self._scales, 1) ** -2

    def hold_at_zero(self, free: np.ndarray, columns: slice, allowed: np.ndarray) -> None:
        free[:, columns] &= self._scales > 0

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        """A network is that of the average drift, which is zero."""

    def scales(self, of_couplings: float, of_inputs: float | None) -> np.ndarray:
        return self.basis.scales.max(0)
