"""What a likelihood may offer beyond its five methods. It inherits from each class that applies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.optimisers.adam import Part
from kinising_ppl.learning.optimisers.centring import Centring
from kinising_ppl.models.network import Network


class SmallSample(NamedTuple):
    """How the estimates of the couplings differ from their Laplace approximation in a short recording."""

    bias: np.ndarray | float = 0.0
    inflation: float = 1.0  # of their variances
    degrees_of_freedom: float = np.inf  # of Student's t


class Estimator(Protocol):
    """An estimate of the likelihood, from a state that persists while the point moves."""

    description: ClassVar[str]  # of what a fit's history then measures

    @property
    def path(self) -> np.ndarray:
        """`(row, N)`: spins that are likely at the last point."""

    @property
    def centring(self) -> Centring: ...

    def sweep(self, current: Callable[[], np.ndarray]) -> Iterator[Part]: ...

    def posterior(self, point: np.ndarray, seed: int) -> tuple[Posterior, list[str]]: ...


class Imputer(Protocol):
    """The likelihood of the data together with one path of the unseen spins."""

    n_entries: int

    def redraw(self, point: np.ndarray, generator: np.random.Generator) -> None:
        """A step that leaves the posterior of the path at this point as it is."""

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]: ...

    def fresh_gradient(self, point: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """The gradient after a `redraw`, whose path it need not keep."""

    def information(self, point: np.ndarray) -> Information: ...


class Starts(ABC):
    """It can start with hidden spins, and from a user's network."""

    @abstractmethod
    def warm_start(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """The point of a network that the user gave, and the hidden spins that it lacks."""

    @abstractmethod
    def with_hidden(self, point: np.ndarray, new: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Give new hidden spins couplings. At zero they would sit on a saddle."""


class LatentPaths(ABC):
    """It can draw the unseen spins. A path is `(row, N)`."""

    @abstractmethod
    def estimator(self, start: np.ndarray, seed: int, path: np.ndarray | None = None) -> Estimator | None:
        """None if the E-step is exact."""

    @abstractmethod
    def imputer(self, point: np.ndarray, path: np.ndarray | None) -> Imputer:
        """It starts from the path, or else from the likeliest value of each entry."""

    @abstractmethod
    def affords_the_whole_curvature(self) -> bool:
        """Whether a gradient for each weight costs less than imputations would."""


class ShortCuts(ABC):
    """It has cheaper problems, on which a fit finds its prior and its start."""

    @abstractmethod
    def seen_alone(self, generator: np.random.Generator | None = None) -> Likelihood | None:
        """A regression that ignores the hidden spins. It needs a generator to fill any gaps with noise."""

    @abstractmethod
    def part(self) -> tuple[Likelihood, float] | None:
        """That of a part of a long recording, and its share of the whole."""

    @abstractmethod
    def isolating(self, spins: np.ndarray) -> Likelihood:
        """That of the model in which these spins have no couplings."""


class Innovations(ABC):
    """It can say what the model did not expect of each step, in which `edges` looks for an unseen drive."""

    @abstractmethod
    def innovations(self, point: np.ndarray, path: np.ndarray | None, seed: int) -> Iterator[np.ndarray]:
        """`(row, seen spin)` in order, given one draw of all that is unseen. Under the model, none are correlated."""


class Caveats(ABC):
    """It knows where its Laplace approximation fails."""

    @abstractmethod
    def refuse_edges(self) -> None:
        """Raise if the data cannot fix any coupling."""

    @abstractmethod
    def beyond_the_data(self) -> tuple[np.ndarray, list[str]]:
        """`(target, source)`: the couplings that this data cannot test, and the reasons."""

    @abstractmethod
    def small_sample(self, point: np.ndarray) -> SmallSample: ...


def estimator_of(likelihood: Likelihood, start: np.ndarray, seed: int, path: np.ndarray | None) -> Estimator | None:
    return likelihood.estimator(start, seed, path) if isinstance(likelihood, LatentPaths) else None


def part_of(likelihood: Likelihood) -> tuple[Likelihood, float]:
    """A part if it has one, and otherwise the whole."""
    return (likelihood.part() if isinstance(likelihood, ShortCuts) else None) or (likelihood, 1.0)
