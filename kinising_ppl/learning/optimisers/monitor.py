"""The record of one run of an optimiser, the rule by which it stops, and what it asks of a prior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a value and its gradient
_WINDOW = 10  # iterations over which the gain is averaged, since a single one may gain nothing by chance


class Stopping(NamedTuple):
    """A run ends when it gains less than `least_gain` nats, or no slope is above `flat` standard errors."""

    least_gain: float
    flat: float
    max_iterations: int


class Shrinkage(Protocol):
    """A prior, whose methods `FixedPrior` describes."""

    @property
    def corners(self) -> np.ndarray: ...
    def pull(self, point: np.ndarray) -> np.ndarray: ...
    def penalty(self, point: np.ndarray) -> float: ...
    def corner_penalty(self, point: np.ndarray) -> float: ...
    def shrink(self, moved: np.ndarray, sizes: np.ndarray) -> np.ndarray: ...


@dataclass
class Monitor:
    """`point` always holds the fit to return if the run ends now. `watch` is called after each iteration."""

    point: np.ndarray
    watch: Callable[["Monitor"], None] | None = None
    history: list[float] = field(default_factory=list)
    converged: bool = False

    def record(self, point: np.ndarray, objective: float) -> None:
        """Note one iteration."""
        self.point = point
        self.history.append(objective)
        if self.watch is not None:
            self.watch(self)

    def has_settled(self, least_gain: float) -> bool:
        """Whether the last iterations gained less than so many nats each."""
        return len(self.history) > _WINDOW and self.history[-1] - self.history[-1 - _WINDOW] < _WINDOW * least_gain
