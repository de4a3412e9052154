"""A term is some regressors. Every spin has a weight on each, and its field is the sum over all terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.errors import InputError
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms.bases import DriftBasis, ModulationBasis
from kinising_ppl.learning.terms.binned import Binned, Columns, Stretch
from kinising_ppl.models.network import Network

NONE = -1  # in place of a source or a group
LEAST_SPREAD = 0.5  # of a regressor; rare spikes would otherwise get huge steps from an optimiser
_ROWS_FOR_SPREADS = 10_000


@dataclass(frozen=True)
class Specification:
    """The model that was asked for. These are the arguments of `fit`, of which each family takes some.

    Attributes:
        basis: that of the history, from `lag_basis`.
        like: a network, from which soft spins take the settings that are not given.
        rescales: whether a term may measure its weights in units of its own. A sampler's prior needs the user's.
        drift: the functions that the search for drift found.
        modulation: those along which the couplings vary.
    """

    basis: np.ndarray | None = None
    mask: Numbers | None = None
    e_step: str = "auto"
    leak: float | None = None
    activation: str | None = None
    reading_noise: bool | None = None
    like: Network | None = None
    rescales: bool = True
    drift: DriftBasis | None = None
    modulation: ModulationBasis | None = None


@dataclass(frozen=True)
class Blocks:
    """A network's arrays. `filters` is `(target, source, lag)`, and its first lag holds the couplings."""

    filters: np.ndarray
    biases: np.ndarray
    input_weights: np.ndarray


@dataclass(frozen=True)
class Term:
    """A subclass gives `of`, `width`, `regressors`, `precision` and `place`. The other methods have defaults.

    Weights are `(target, width)`.
    """

    data: Columns

    name: ClassVar[str]
    is_explicit: ClassVar[bool] = False  # whether a network holds the weights as they are; if not, a fit keeps them
    follows_inputs: ClassVar[bool] = False  # whether rows with the same inputs have the same regressors
    keeps_its_prior: ClassVar[bool] = False  # in the second fit of `edges`, where the others get a weak one

    @classmethod
    def of(cls, data: Binned, asked: Specification) -> Self | None:
        """The term for this data, or None if the model has no such term."""
        raise NotImplementedError

    def on(self, data: Binned) -> Self:
        """The same term for a part of the data."""
        return replace(self, data=data)

    @property
    def bins(self) -> Binned:
        assert isinstance(self.data, Binned)
        return self.data

    @property
    def width(self) -> int:
        """The number of regressors."""
        raise NotImplementedError

    @property
    def notes(self) -> tuple[str, ...]:
        """Doubts about the term's data."""
        return ()

    # The term's share of the field and of the gradient.

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        """`(row, width)`: what acts on each of these rows."""
        raise NotImplementedError

    @property
    def n_table_rows(self) -> int:
        return self.width

    def table(self, weights: np.ndarray) -> np.ndarray:
        """`(table row, target)`: the weights in the form in which `add_field` reads them fastest."""
        return np.ascontiguousarray(weights.T)

    def from_table(self, by_entry: np.ndarray) -> np.ndarray:
        """The gradient in the weights, from that in the table."""
        return by_entry.T

    def add_field(self, stretch: Stretch, table: np.ndarray, fields: np.ndarray) -> None:
        fields += self._written_out(stretch) @ table

    def add_gradient(self, stretch: Stretch, by_field: np.ndarray, by_entry: np.ndarray) -> None:
        by_entry += self._written_out(stretch).T @ by_field

    def _written_out(self, stretch: Stretch) -> np.ndarray:
        if self.name not in stretch.regressors:
            stretch.regressors[self.name] = self.regressors(np.arange(stretch.rows.start, stretch.rows.stop))
        return stretch.regressors[self.name]

    def means_and_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each regressor, roughly."""
        n_rows = self.bins.trials.n_rows
        sample = self.regressors(np.arange(0, n_rows, 1 + n_rows // _ROWS_FOR_SPREADS))
        return sample.mean(0), sample.std(0).clip(LEAST_SPREAD)

    # Its prior.

    def precision(self, penalty: Penalty) -> np.ndarray | float:
        """That of each weight's Gaussian prior, under a penalty that the user gave."""
        raise NotImplementedError

    @property
    def roughness(self) -> np.ndarray | None:
        """A matrix R if the prior ties weights together. With P the precisions, it is then sqrt(P) R sqrt(P)."""
        return None

    @property
    def n_groups(self) -> int:
        """The number of precisions that the evidence chooses."""
        return 1

    def groups(self) -> np.ndarray | int:
        """For each weight, which of them it has."""
        return 0

    def spelled(self, precisions: np.ndarray, penalty: Penalty) -> Penalty:
        """The penalty, with the precisions that the evidence chose for this term's groups."""
        return penalty

    # The weights that belong to a pair of spins.

    @property
    def sources(self) -> np.ndarray:
        """For each regressor, the spin whose past it is."""
        return np.full(self.width, NONE)

    @property
    def lag_profiles(self) -> np.ndarray:
        """`(width, lag)`: what a weight of 1 adds to its pair's filter. The network gets as many lags."""
        return np.zeros((self.width, 1))

    def free(self, allowed: np.ndarray) -> np.ndarray | bool:
        """`(target, width)`: false for its own weights that are held at zero, given the pairs that may be coupled."""
        return True

    def restrict(self, free: np.ndarray) -> None:
        """Hold at zero those entries of the design's `(target, width)` mask that this term makes redundant."""

    # Its place in a network.

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        """Add to the network what gives it this term's field."""
        raise NotImplementedError

    def weights_in(self, network: Blocks) -> np.ndarray | float:
        """Undo `place` as nearly as can be, to start a fit from a network."""
        return 0.0

    # In a sampler.

    def scales(self, of_couplings: float, of_inputs: float) -> np.ndarray:
        """The standard deviation of each weight's prior, for a term other than the couplings and the biases."""
        raise InputError(f"The samplers do not know the term {self.name!r}. Use fit and its edges.")

    def report(self, weights: np.ndarray, draws: dict[str, np.ndarray]) -> None:
        """Add draws of the weights, `(chain, draw, target, width)`, to those that ArviZ will get."""
        draws[self.name] = weights.copy()
