"""What a fit, its errors and a sampler ask of a family. It is the log likelihood alone: they add the prior."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np
import torch

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import FAMILIES, PARALLEL, family_of, function_for
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.learning.curvature import Information
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.optimisers.adam import Part
from kinising_ppl.learning.optimisers.centring import Centring
from kinising_ppl.learning.optimisers.monitor import Stopping
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.network import Network

# What the information is for: to steer an optimiser, to size a prior, or to give errors.
Purpose = Literal["steps", "evidence", "errors"]
Ending = tuple[Network, Posterior | SoftPosterior, list[str]]  # the list holds reasons to doubt the posterior
MAX_ITERATIONS = 2000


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

    def information(self, point: np.ndarray) -> Information: ...


class Likelihood:
    """The log evidence of some data given each trial's first state, as a function of a point of its design.

    Attributes:
        e_step: `"exact"`, unless a fit must use an `estimator`.
        is_complete: whether every spin is always seen.
        is_regression: whether the `information` is the whole curvature, so that each spin is a concave problem.
        is_separable: whether each target's weights have a term of their own, given the logarithms.
        logs_rescale_couplings: whether they trade against the self-couplings, which multiplies the other couplings.
        hidden_spins_mix: whether a hidden spin that is barely identified can take up any mixture of the seen ones.
        first_precision: that from which the evidence starts to choose a prior.
        difference: the step, in standard errors, over which gradients give the curvature.
        positive: for a sampler, the name and the guess of each parameter whose logarithm a point holds.
        constant: what the first states add to the log evidence.
    """

    design: Design
    e_step = "exact"
    is_complete: bool
    is_regression = False
    is_separable = False
    logs_rescale_couplings = False
    hidden_spins_mix = False
    first_precision: float
    difference = 1e-5
    positive: Mapping[str, float] = {}
    constant = 0.0
    start_stream: ClassVar[str] = "fit"  # salts the random starts
    _last: tuple[np.ndarray, float, np.ndarray] | None = None  # kept, since each climb starts where the last one ended

    @property
    def notes(self) -> tuple[str, ...]:
        """Doubts about the data."""
        return ()

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value is minus infinity at a point that is refused, such as an unstable one."""
        last = self._last
        if last is None or not np.array_equal(last[0], point):
            self._last = last = point.copy(), *self._evaluate(point)
        return last[1], last[2].copy()

    def _evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        raise NotImplementedError

    def gradients_at(self, points: Sequence[int], point_at: Callable[[int], np.ndarray]) -> Iterator[np.ndarray]:
        """The gradient at each of many points, which are made as they are needed."""
        return (self.value_and_gradient(point_at(number))[1] for number in points)

    def information(self, point: np.ndarray, purpose: Purpose, seed: int) -> Information:
        raise NotImplementedError

    def stopping(self, tolerance: float | None, max_iterations: int | None) -> Stopping:
        """The arguments of `fit`, with this family's defaults and in its unit of data."""
        raise NotImplementedError

    def network(self, point: np.ndarray) -> Network:
        raise NotImplementedError

    def point_of(self, network: Network, kept: Mapping[str, torch.Tensor]) -> np.ndarray:
        """Undo `network`, given the design's `kept_weights`."""
        raise NotImplementedError

    def guess(self) -> np.ndarray:
        """A point without couplings between spins, which matches each spin's own statistics."""
        raise NotImplementedError

    def warm_start(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """The point of a network that the user gave, and the hidden spins that it lacks."""
        raise NotImplementedError

    def with_hidden(self, point: np.ndarray, new: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Give new hidden spins couplings. At zero they would sit on a saddle."""
        raise NotImplementedError

    def ending(self, point: np.ndarray, estimator: Estimator | None, seed: int) -> Ending:
        """What a fit returns."""
        raise NotImplementedError

    def require_ending(self) -> None:
        """Refuse now a fit whose posterior would be out of reach."""

    def refuse_edges(self) -> None:
        """Raise if the data cannot fix the couplings."""

    def beyond_the_data(self) -> tuple[np.ndarray, list[str]]:
        """`(target, source)`: the couplings that this data cannot test, and the reasons."""
        return np.zeros(self.design.allowed.shape, dtype=bool), []

    def small_sample(self, point: np.ndarray) -> SmallSample:
        return SmallSample()

    # Short cuts, which a family may offer.

    def seen_alone(self, generator: np.random.Generator | None = None) -> Likelihood | None:
        """A regression that ignores the hidden spins. With a generator it fills any gaps with noise."""
        return None

    def share_seen(self) -> float:
        """The share of the seen spins' entries that `seen_alone` need not fill."""
        return 1.0

    def part(self, *, for_a_search: bool) -> tuple[Likelihood, float] | None:
        """That of a part of a long recording, and its share of the whole. A search for the prior takes one sooner."""
        return None

    def estimator(self, start: np.ndarray, seed: int, path: np.ndarray | None = None) -> Estimator | None:
        """None if the E-step is exact."""
        return None

    def imputer(self, point: np.ndarray, path: np.ndarray | None) -> Imputer | None:
        """It starts from the path, or else from the likeliest value of each entry."""
        return None

    def likely_path(self, posterior: Posterior | SoftPosterior) -> np.ndarray | None:
        """A start for the `estimator` and the `imputer`, from a fit's posterior."""
        return None

    def affords_the_whole_curvature(self) -> bool:
        """Whether a gradient for each weight costs less than imputations would."""
        return True


def likelihood_of(data: Trials | TimedData, n_hidden: int | None, asked: Specification) -> Likelihood:
    """That of the data's family. By default, the hidden spins are the columns that are never seen."""
    return function_for(family_of(data) or PARALLEL, "likelihood")(data, n_hidden, asked)


def refuse_options(family: str, **options: object) -> None:
    """Refuse those of these options that were given, since they have no meaning for the family."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"For {FAMILIES[family].title}, there is no option {listing(given)}. Leave it out.")
