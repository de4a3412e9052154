"""A term is some regressors. Every spin has a weight on each, and its field is the sum over all terms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.families import SPINS
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms.bases import DriftBasis, ModulationBasis
from kinising_ppl.learning.terms.binned import Binned, Columns
from kinising_ppl.models.network import Network

NONE = -1  # in place of a source or a group
COPIES_OF_THE_WEIGHTS = 20  # what the leanest optimiser and its E-step hold


@dataclass(frozen=True)
class Specification:
    """The model to fit. These are the arguments of `fit`, of which each family takes some.

    Attributes:
        basis: that of the history, from `lag_basis`.
        like: a network, from which soft spins take the settings that are not given.
        input_units: each input's `"own"` size and offset; or, as a sampler's prior needs the user's zero, a `"round"`
            size alone; or the units that were `"given"`.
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
    input_units: Literal["own", "round", "given"] = "own"
    drift: DriftBasis | None = None
    modulation: ModulationBasis | None = None
    emission: str = SPINS
    hidden_lags: int = 1


@dataclass(frozen=True)
class Blocks:
    """A network's arrays. `filters` is `(target, source, lag)`, and its first lag holds the couplings."""

    filters: np.ndarray
    biases: np.ndarray
    input_weights: np.ndarray


@dataclass(frozen=True)
class Term(ABC):
    """Regressors z(t), which add sum_k w_ik z_k(t) to the field on spin i. The weights are `(target, width)`.

    A subclass writes the five abstract methods. `abilities.py` has what it may offer beyond them.

    Attributes:
        name: under which a fit keeps the weights.
        is_explicit: whether a network holds the weights as they are. If not, a fit keeps them.
        follows_inputs: whether rows with the same inputs have the same regressors.
        has_a_fixed_prior: whether the evidence leaves its precisions alone.
        keeps_its_prior: in the second fit of `edges`, where the other terms get a weak one.
    """

    data: Columns

    name: ClassVar[str]
    is_explicit: ClassVar[bool] = False
    follows_inputs: ClassVar[bool] = False
    has_a_fixed_prior: ClassVar[bool] = False
    keeps_its_prior: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def of(cls, data: Binned, specification: Specification) -> Self | None:
        """The term for this data, or None if the model has no such term."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of regressors."""

    @abstractmethod
    def regressors(self, rows: np.ndarray) -> np.ndarray:
        """`(row, width)`: what acts on each of these rows."""

    @abstractmethod
    def precision(self, penalty: Penalty) -> np.ndarray | float:
        """That of each weight's Gaussian prior, under a penalty that the user gave."""

    @abstractmethod
    def place(self, weights: np.ndarray, network: Blocks) -> None:
        """Add to the network what gives it this term's field."""

    @property
    def n_lags(self) -> int:
        """The lags that a network needs to hold this term."""
        return 1

    @property
    def bins(self) -> Binned:
        assert isinstance(self.data, Binned)
        return self.data
