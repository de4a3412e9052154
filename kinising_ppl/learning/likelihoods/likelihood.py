"""What a fit, its errors and a sampler ask of a family. It is the log likelihood alone: they add the prior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal, NamedTuple, Protocol

import numpy as np
import torch

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import FAMILIES
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.optimisers.monitor import Stopping
from kinising_ppl.models.network import Network

# What the information is for: to steer an optimiser, to size a prior, or to give errors.
Purpose = Literal["steps", "evidence", "errors"]


class Convergence(NamedTuple):
    """A likelihood's defaults for `Stopping`. A tolerance is in nats for each of `n_units` units of data."""

    tolerance: float = 0.003
    n_units: float = 1.0
    flat: float = 1e-3
    max_iterations: int = 2000

    def stopping(self, tolerance: float | None, max_iterations: int | None) -> Stopping:
        """With these arguments of `fit`."""
        least_gain = (self.tolerance if tolerance is None else tolerance) * self.n_units
        return Stopping(least_gain, self.flat, max_iterations or self.max_iterations)


Evaluation = tuple[np.ndarray, float, np.ndarray]  # some weights, with their value and gradient


class Regressions(Protocol):
    """Logistic regressions on one design. `last` has each target's latest evaluation."""

    design: Design
    last: dict[int, Evaluation]

    def __call__(self, weights: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood of each of some targets, and its gradient in the weights onto them."""

    @property
    def at_the_spikes(self) -> np.ndarray:
        """`(target, width)`: each regressor's sum over the steps, with the factor 1 + x."""


class Objective(ABC):
    """log P(data | each trial's first state), as a function of a point of the design."""

    design: Design
    _last: Evaluation | None = None  # kept, since each climb starts where the last one ended

    @abstractmethod
    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient. The value is minus infinity at a refused point, such as an unstable one."""

    @abstractmethod
    def information(self, point: np.ndarray, purpose: Purpose, seed: int) -> Information:
        """Fisher's information on the weights onto each spin, if the unseen spins were known."""

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """`evaluate`, which is not repeated at the same point."""
        last = self._last
        if last is None or not np.array_equal(last[0], point):
            self._last = last = point.copy(), *self.evaluate(point)
        return last[1], last[2].copy()


class Parametrisation(ABC):
    """What a point means."""

    @abstractmethod
    def network(self, point: np.ndarray) -> Network: ...

    @abstractmethod
    def point_of(self, network: Network, kept: Mapping[str, torch.Tensor]) -> np.ndarray:
        """Undo `network`, given the design's `kept_weights`."""

    @abstractmethod
    def guess(self) -> np.ndarray:
        """A point without couplings between spins, which matches each spin's own statistics."""


class Likelihood(Objective, Parametrisation):
    """A subclass sets `design` and writes five methods. `abilities.py` has what it may offer beyond them.

    Attributes:
        e_step: `"exact"`, unless a fit must use an estimator.
        is_complete: whether every spin is always seen.
        is_regression: whether the `information` is the whole curvature, so that each spin is a concave problem.
        regressions: for complete spins in bins, each target's own likelihood, so that `by_unit` can climb them apart.
        is_separable: whether each target's weights have a term of their own, given the logarithms.
        is_thread_safe: whether several points may be evaluated at once.
        logs_rescale_couplings: whether they trade against the self-couplings, which multiplies the other couplings.
        hidden_spins_mix: whether a hidden spin that is barely identified can take up any mixture of the seen ones.
        first_precision: that from which the evidence starts to choose a prior.
        difference: the step, in standard errors, over which gradients give the curvature.
        positive: for a sampler, the name and the guess of each parameter whose logarithm a point holds.
        constant: what the first states add to the log evidence.
        notes: doubts about the data.
    """

    e_step = "exact"
    is_complete = True
    is_regression = False
    regressions: Regressions | None = None
    is_separable = False
    is_thread_safe = False
    logs_rescale_couplings = False
    hidden_spins_mix = False
    # Under a weak prior, a pair that never fires together runs far out, where the quadratic approximation is poor.
    first_precision = 20.0
    difference = 1e-5
    positive: Mapping[str, float] = {}
    constant = 0.0
    convergence = Convergence()

    @property
    def notes(self) -> tuple[str, ...]:
        return ()


def refuse_options(family: str, **options: object) -> None:
    """Refuse those of these options that were given, since they have no meaning for the family."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"For {FAMILIES[family]}, there is no option {listing(given)}. Leave it out.")
