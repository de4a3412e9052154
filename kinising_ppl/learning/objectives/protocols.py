"""What optimisers and samplers ask of an objective. It is the log likelihood alone: they add the prior."""

from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.learning.task import Task


class Part(NamedTuple):
    """An estimate from some of the data."""

    share: float  # of the data
    value: float
    gradient: Parameters


class Objective(Protocol):
    """The log likelihood of a task, as one engine computes or estimates it."""

    description: ClassVar[str]  # of what a fit's history then measures

    def __init__(self, task: Task, start: Parameters, seed: int) -> None: ...

    @staticmethod
    def check(task: Task, *, with_posterior: bool) -> None:
        """Refuse a task that is out of reach, before any work is done."""

    def posterior(self, parameters: Parameters, seed: int) -> tuple[Posterior, list[str]]:
        """The unseen spins under these parameters, and any reasons to doubt them."""


@runtime_checkable
class SmoothObjective(Protocol):
    """One that is computed exactly, so that a line search and a sampler can rely on it."""

    def value_and_gradient(self, parameters: Parameters) -> tuple[float, Parameters]:
        """The log likelihood given each trial's first row."""

    def magnetization(self, parameters: Parameters) -> np.ndarray:
        """`(row, N)`: the expected spins, from which an optimiser estimates the curvature."""


@runtime_checkable
class NoisyObjective(Protocol):
    """One that is estimated from a state that persists while the parameters move."""

    def sweep(self, current: Callable[[], Parameters]) -> Iterator[Part]:
        """Pass once over the data. Each part uses the parameters that are current when it starts."""
