"""The weights W of a stimulus or of covariates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch

from kinising_ppl.core.compiled.vector import add_rows
from kinising_ppl.learning.penalty import Penalty, spread_out
from kinising_ppl.learning.terms.binned import Binned, Stretch
from kinising_ppl.learning.terms.term import Blocks, Specification, Term

_MOST_APART = 32  # more inputs are a basis, whose functions share a prior
_RANGE_IN_SPREADS = 3  # a brief input would otherwise get huge steps from an optimiser


def _half_ranges(values: np.ndarray) -> np.ndarray:
    """Half of each input's range, which is a fair size for a brief event too. A constant one keeps its size."""
    scales = np.ptp(values, axis=0) / 2
    scales = np.where(scales > 0, scales, np.abs(values[0]))
    return np.where(scales > 0, scales, 1.0)


@dataclass(frozen=True)
class InputWeights(Term):
    """Each input is divided by its entry of `sizes`, so that its unit does not matter."""

    sizes: np.ndarray

    name: ClassVar = "input_weights"
    is_explicit: ClassVar = True
    follows_inputs: ClassVar = True

    @classmethod
    def of(cls, data: Binned, asked: Specification) -> Self | None:
        if data.trials.inputs is None or not data.trials.n_inputs:
            return None
        values = data.trials.inputs.detach().numpy()
        return cls(data, _half_ranges(values) if asked.rescales else np.ones(values.shape[1]))

    @property
    def width(self) -> int:
        return len(self.sizes)

    @cached_property
    def values(self) -> np.ndarray:
        """`(input row, input)`."""
        assert self.bins.trials.inputs is not None
        return self.bins.trials.inputs.detach().numpy() / self.sizes

    @property
    def _repeats(self) -> bool:
        """Whether trials share the inputs. The table then holds the field of each input row."""
        return 2 * len(self.values) <= self.bins.trials.n_rows

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        return self.values[self.bins.input_rows[rows]]

    @property
    def n_table_rows(self) -> int:
        return len(self.values) if self._repeats else self.width

    def table(self, weights: np.ndarray) -> np.ndarray:
        return self.values @ weights.T if self._repeats else super().table(weights)

    def from_table(self, by_entry: np.ndarray) -> np.ndarray:
        return by_entry.T @ self.values if self._repeats else by_entry.T

    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        if self._repeats:
            fields += table[self.bins.input_rows[stretch.rows]]
        else:
            super().add_field(stretch, table, fields)

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        if self._repeats:
            add_rows(by_entry, self.bins.input_rows[stretch.rows], by_field)
        else:
            super().add_gradient(stretch, by_field, by_entry)

    def means_and_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        shares = np.bincount(self.bins.input_rows, minlength=len(self.values)) / self.bins.trials.n_rows
        means = shares @ self.values
        spreads = np.sqrt(np.maximum(shares @ self.values**2 - means**2, 0))
        spreads = np.maximum(spreads, np.abs(self.values).max(0) / _RANGE_IN_SPREADS)
        return means, np.where(spreads > 0, spreads, 1)

    def precision(self, penalty: Penalty) -> np.ndarray:
        return spread_out(penalty.input_weights, (self.width,), "input_weights") / self.sizes**2

    @property
    def n_groups(self) -> int:
        return self.width if self.width <= _MOST_APART else 1

    def groups(self) -> np.ndarray:
        return np.arange(self.width) % self.n_groups

    def spelled(self, precisions: np.ndarray, penalty: Penalty) -> Penalty:
        return replace(penalty, input_weights=torch.from_numpy(precisions[self.groups()] * self.sizes**2))

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        network.input_weights[:] += weights / self.sizes

    def weights_in(self, network: Blocks) -> np.ndarray:
        return network.input_weights * self.sizes

    def scales(self, of_couplings: float, of_inputs: float) -> np.ndarray:
        return np.full(self.width, of_inputs)
